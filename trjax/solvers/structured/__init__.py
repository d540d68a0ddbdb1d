"""One trust region for each element of a sum."""

from .solver import StructuredTrustRegion

__all__ = ["StructuredTrustRegion"]
