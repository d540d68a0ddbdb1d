"""Factorisations, iterative solves and the forms of curvature. Private."""
