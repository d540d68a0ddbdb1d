"""Small numerical kernels and control flow. Private."""
