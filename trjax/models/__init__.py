"""Quadratic models of the objective."""

from .newton import GaussNewton, Newton
from .secant import BFGS, LBFGS, SR1

__all__ = ["BFGS", "LBFGS", "SR1", "GaussNewton", "Newton"]
