"""Trust-region SQP."""

from .solver import SQP

__all__ = ["SQP"]
