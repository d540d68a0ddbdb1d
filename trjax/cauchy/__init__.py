"""Searches for a generalised Cauchy point (Sartenaer 1993)."""

from .projected import Armijo

__all__ = ["Armijo"]
