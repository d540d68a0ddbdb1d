"""Searches for a generalised Cauchy point (Sartenaer 1993)."""

from ..sets.views import View as FeasibleSteps
from .base import AbstractCauchy
from .breakpoints import Breakpoints
from .inexact import InexactArmijo, InexactBisection
from .projected import Armijo, Goldstein

__all__ = [
    "AbstractCauchy",
    "Armijo",
    "Breakpoints",
    "FeasibleSteps",
    "Goldstein",
    "InexactArmijo",
    "InexactBisection",
]
