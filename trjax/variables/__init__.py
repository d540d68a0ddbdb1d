"""From users' pytrees to flat vectors, and back. Private."""
