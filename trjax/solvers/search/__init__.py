"""Generating set search (Kolda, Lewis and Torczon 2006)."""

from .solver import GeneratingSetSearch

__all__ = ["GeneratingSetSearch"]
