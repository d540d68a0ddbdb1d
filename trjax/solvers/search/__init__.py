"""Generating set search (Kolda, Lewis and Torczon 2003)."""

from .solver import GeneratingSetSearch

__all__ = ["GeneratingSetSearch"]
