"""Rules for the next trust-region radius."""

from .base import AbstractRadius, Trial
from .classic import Classic
from .history import Recursive, Window

__all__ = ["AbstractRadius", "Classic", "Recursive", "Trial", "Window"]
