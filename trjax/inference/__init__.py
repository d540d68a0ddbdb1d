"""Errors and intervals of an answer."""
