"""Solvers of the trust-region subproblem."""

from ..linalg.quadratic import Quadratic
from .base import AbstractStep
from .cg import CG
from .dogleg import Dogleg
from .exact import Exact
from .lanczos import Lanczos
from .switching import Switching

__all__ = ["CG", "AbstractStep", "Dogleg", "Exact", "Lanczos", "Quadratic", "Switching"]
