"""The trust-region method with one radius."""

from .solver import TrustRegion

__all__ = ["TrustRegion"]
