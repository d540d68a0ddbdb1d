"""Searches for a generalised Cauchy point (Sartenaer 1993)."""

from .breakpoints import Breakpoints
from .inexact import InexactArmijo, InexactBisection
from .projected import Armijo, Goldstein

__all__ = ["Armijo", "Breakpoints", "Goldstein", "InexactArmijo", "InexactBisection"]
