"""Quadratic models of the objective."""

from .newton import GaussNewton, Newton

__all__ = ["GaussNewton", "Newton"]
