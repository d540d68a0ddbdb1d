"""Solvers of the trust-region subproblem."""

from .cg import CG
from .exact import Exact

__all__ = ["CG", "Exact"]
