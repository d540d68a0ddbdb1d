"""Quadratic models of the objective."""

from .base import AbstractModel, Move
from .given import Hessian, HessianProduct
from .newton import GaussNewton, Newton
from .secant import BFGS, LBFGS, SR1

__all__ = [
    "BFGS",
    "LBFGS",
    "SR1",
    "AbstractModel",
    "GaussNewton",
    "Hessian",
    "HessianProduct",
    "Move",
    "Newton",
]
