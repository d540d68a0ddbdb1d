"""What `errors=True` adds to a solve."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..control import cut_derivatives
from ..diff.answer import Answer, Context
from ..linalg.arithmetic import Vector, diagonal_of, finite_part, root
from ..options import LARGEST_DENSE_WITH_ROWS, check_dense_size
from ..problem.poisson import Deviance
from ..problem.problem import FlatProblem
from ..run.uncertainty import Uncertainty
from .covariance import Noise, check_errors, is_sparse, spread_at


class Errors(eqx.Module):
    noise: Noise = eqx.field(default_factory=Noise)
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    is_dense: bool = eqx.field(static=True, default=False)  # even if the fit is sparse

    @classmethod
    def read(cls, errors: bool) -> "Errors | None":
        if not isinstance(errors, bool | np.bool_):
            raise TypeError(
                f"errors must be True or False, not {errors!r}. For the errors of the data, divide "
                "the residuals by them, or give them to trjax.curve_fit as sigma."
            )
        return cls() if errors else None

    def check(self, problem: FlatProblem, size: int) -> None:
        name = "curve_fit's covariance" if self.is_dense else "errors=True"
        check_errors(problem, name)
        if not self._is_diagonal(problem, size):
            advice = "Only a plain sparse least_squares, with at most bounds, can be larger."
            check_dense_size(size, name, advice)

    def at(self, problem: FlatProblem, answer: Answer, context: Context) -> Uncertainty:
        x, is_diagonal = answer.x, self._is_diagonal(problem, len(answer.x))
        places = np.arange(len(x))[:, None] if is_diagonal else None
        if context.charts is not None:  # the tangent space is the answer's, and moves with it
            inputs = problem.layout.in_charts(context.charts), x
            layout, x = cut_derivatives(~context.has_derivative, inputs)
            problem = problem.in_charts(layout.moved_to(x, exactly=True).charts)
        found = spread_at(problem, x, answer.row_multipliers, self.noise, places)
        # A lane without an answer has determined nothing.
        matrix = found.covariance
        matrix = jnp.where(context.has_derivative | ~problem.valid, matrix, jnp.inf)
        errors = _roots(matrix[:, 0, 0] if is_diagonal else diagonal_of(matrix))
        whole, side = None if is_diagonal else matrix, lax.stop_gradient(context.side)
        labels = self.names, isinstance(problem.objective, Deviance)
        return Uncertainty(errors, whole, found.reduced_chi_square, side, *labels)

    def _is_diagonal(self, problem: FlatProblem, size: int) -> bool:
        return not self.is_dense and size > LARGEST_DENSE_WITH_ROWS and is_sparse(problem)


def _roots(variances: Vector) -> Vector:
    """With a finite derivative where they are zero or infinite."""
    return jnp.where(jnp.isfinite(variances), root(finite_part(variances)), variances)
