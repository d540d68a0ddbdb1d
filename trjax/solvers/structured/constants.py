"""The constants of `StructuredTrustRegion` that are not among its options."""

LARGEST_RADIUS, WIDEST = 0.8, 0.4  # as powers of the largest number, unscaled and scaled
TIGHTER = 0.1  # a loose step leaves elements near their Cauchy points, where radii cannot grow
EDGE = 0.01  # a step within this share of a region's edge is on it
