"""Derivatives of a solution. Private."""
