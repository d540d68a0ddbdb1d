"""Convex sets, for `constraints`. They hold at every evaluation."""

from .box import Box
from .custom import Oracle, Projection
from .norms import Ball, L1Ball, Simplex
from .ordered import Ordered
from .polyhedron import Polyhedron

__all__ = ["Ball", "Box", "L1Ball", "Oracle", "Ordered", "Polyhedron", "Projection", "Simplex"]
