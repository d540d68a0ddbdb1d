"""The solver of `root_find` and `fixed_point`."""

from .solver import EquationSolver

__all__ = ["EquationSolver"]
