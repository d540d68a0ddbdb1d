"""What each of JAX's primitives does to arrays of nodes. Importing a file registers its rules."""

from . import (  # noqa: F401
    elementwise,
    fourier,
    indexing,
    libraries,
    linear,
    nested,
    orthogonal,
    products,
    random,
    rearranging,
    reductions,
    sorting,
    spectral,
)
from .translate import evaluate

__all__ = ["evaluate"]
