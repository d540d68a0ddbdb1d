"""The loops that run any solver, and their result. Private."""
