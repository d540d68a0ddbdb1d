"""Electron mobility in a semiconductor against the logarithm of its density.

The measurements are by R. Thurber of NIST. They and the certified values are from NIST's
Statistical Reference Datasets (nonlinear regression, "Thurber"), and are in the public domain.
"""

import numpy as np
from jaxtyping import Array, ArrayLike

# fmt: off
LOG_DENSITY = np.array([
    -3.067, -2.981, -2.921, -2.912, -2.840, -2.797, -2.702, -2.699, -2.633, -2.481, -2.363,
    -2.322, -1.501, -1.460, -1.274, -1.212, -1.100, -1.046, -0.915, -0.714, -0.566, -0.545,
    -0.400, -0.309, -0.109, -0.103, 0.010, 0.119, 0.377, 0.790, 0.963, 1.006, 1.115, 1.572,
    1.841, 2.047, 2.200,
])
MOBILITY = np.array([
    80.574, 84.248, 87.264, 87.195, 89.076, 89.608, 89.868, 90.101, 92.405, 95.854, 100.696,
    101.060, 401.672, 390.724, 567.534, 635.316, 733.054, 759.087, 894.206, 990.785, 1090.109,
    1080.914, 1122.643, 1178.351, 1260.531, 1273.514, 1288.339, 1327.543, 1353.863, 1414.509,
    1425.208, 1421.384, 1442.962, 1464.350, 1468.705, 1447.894, 1457.628,
])
START = np.array([1000, 1000, 400, 40, 0.7, 0.3, 0.03])
CERTIFIED = np.array([
    1.2881396800e+03, 1.4910792535e+03, 5.8323836877e+02, 7.5416644291e+01,
    9.6629502864e-01, 3.9797285797e-01, 4.9727297349e-02,
])
CERTIFIED_ERRORS = np.array([
    4.6647963344e+00, 3.9571156086e+01, 2.8698696102e+01, 5.5675370270e+00,
    3.1333340687e-02, 1.4984928198e-02, 6.5842344623e-03,
])
# fmt: on


def residuals(b: Array, mobility: ArrayLike) -> Array:
    """Those of a cubic over a cubic."""
    x = LOG_DENSITY
    above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3) - mobility
