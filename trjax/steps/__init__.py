"""Solvers of the trust-region subproblem."""

from .cg import CG
from .dogleg import Dogleg
from .exact import Exact
from .lanczos import Lanczos

__all__ = ["CG", "Dogleg", "Exact", "Lanczos"]
