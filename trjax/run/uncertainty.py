"""What a solution keeps of its errors."""

import equinox as eqx

from ..linalg.arithmetic import Matrix, Scalar, Vector


class Uncertainty(eqx.Module):
    """Over the flattened variables."""

    errors: Vector
    covariance: Matrix | None  # None for a large sparse fit
    reduced_chi_square: Scalar | None  # None unless it is a fit
    side: Vector  # -1 at an active lower bound, 1 at an active upper one, 0 elsewhere
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)  # of a vector's entries
    is_of_counts: bool = eqx.field(static=True, default=False)
