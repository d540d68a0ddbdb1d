"""From users' pytrees and functions to flat vectors, and back."""
