"""Patterns of nonzeros: finding them, colouring them, and factorising their matrices."""
