"""The augmented Lagrangian."""

from .solver import AugmentedLagrangian

__all__ = ["AugmentedLagrangian"]
