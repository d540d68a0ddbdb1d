import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies

from trjax.tracing.closures import Closed

generators = strategies.integers(0, 2**31).map(np.random.default_rng)


def rosenbrock(x, a=1.0):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (a - x[:-1]) ** 2)


def close(found, expected, tolerance=1e-8):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def central_difference(function, point, step=1e-6):
    """The Jacobian, with the inputs along its last axis."""
    point = np.asarray(point, float)
    columns = [
        (np.asarray(function(point + move)) - np.asarray(function(point - move))) / (2 * step)
        for move in step * np.eye(point.size).reshape(-1, *point.shape)
    ]
    return np.stack(columns, -1).reshape(columns[0].shape + point.shape)


def equations_of(function, *arguments):
    return list(Closed(jax.jit(function), *arguments).equations())


def random_symmetric(random, size, lowest=-1.0):
    """Eigenvalues between `lowest` and 3."""
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    return basis * random.uniform(lowest, 3, size) @ basis.T
