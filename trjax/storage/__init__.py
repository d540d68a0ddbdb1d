"""Saving and loading states, in today's format and earlier ones. Private."""
