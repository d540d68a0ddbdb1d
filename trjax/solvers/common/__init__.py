"""What the solvers share: the ratio, rounding noise, scaling and stopping."""
