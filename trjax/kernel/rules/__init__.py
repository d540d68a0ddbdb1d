"""What each of JAX's primitives does to arrays of nodes. Importing a file registers its rules."""

from . import elementwise, indexing, linear, products, rearranging, reductions, sorting  # noqa: F401

# isort: split
from . import libraries, nested, random  # noqa: F401
from .translate import evaluate

__all__ = ["evaluate"]
