"""What objectives call in JAX's libraries, with the derivatives that a solver takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

from .compare import check

pytestmark = pytest.mark.thorough

GRID = np.linspace(0, 1, 40)


def _ode(x):
    return lax.fori_loop(0, 50, lambda _, z: z + 0.01 * jnp.sin(z[::-1] * x), x)


def _root(x):
    newton = lambda f, y: lax.fori_loop(0, 30, lambda _, y: y - f(y) / jax.grad(f)(y), y)
    return lax.custom_root(lambda y: y**3 + y - x[0], 0.0, newton, lambda g, y: y / g(1.0))


@jax.custom_vjp
def _cube(x):
    return x**3


_cube.defvjp(lambda x: (x**3, x), lambda x, change: (3 * x**2 * change,))

# Each takes three numbers between 0.1 and 0.9.
FUNCTIONS = {
    "activations": lambda x: [
        *(f(x - 0.5) for f in (nn.softplus, nn.gelu, nn.relu, nn.elu, nn.silu, nn.log_sigmoid)),
        *(nn.softmax(x), nn.logsumexp(x), nn.standardize(x), nn.one_hot(jnp.argmax(x), 3) * x),
    ],
    "numpy": lambda x: [
        *(
            jnp.sinc(x),
            jnp.hypot(x, x[0]),
            jnp.log10(x),
            jnp.log2(x),
            jnp.exp2(x),
            x ** x[0],
            x % 0.3,
        ),
        *(jnp.polyval(x, GRID), jnp.cross(x, x**2), jnp.kron(x, x), jnp.std(x), jnp.cumprod(x)),
        *(jnp.einsum("i,j,i->j", x, GRID, x), jnp.trapezoid(x), jnp.prod(x), jnp.ldexp(x, 2)),
    ],
    "look-ups": lambda x: [
        *(jnp.interp(x, GRID, GRID**2), jnp.interp(GRID, jnp.cumsum(x), x), jnp.quantile(x, 0.3)),
        jax.ops.segment_sum(x[0] * GRID, np.arange(40) % 4, 4),
        jax.scipy.ndimage.map_coordinates(jnp.outer(x, GRID), [2 * x, 30 * x], 1),
        jnp.piecewise(x, [x < 0.5], [jnp.sin, jnp.exp]),
        x[jnp.nonzero(x > 0.5, size=2)],
    ],
    "special": lambda x: [
        *(special.ndtri(x), special.log_ndtr(-40 * x), special.betaln(x, 9 * x[0]), special.i0(x)),
        *(special.xlogy(x, x), special.logit(x), special.entr(x), special.gamma(x - 2)),
    ],
    "densities": lambda x: [
        *(stats.t.logpdf(GRID, 9 * x[0], x[1], x[2]), stats.gamma.logpdf(GRID + 1, x[0])),
        *(stats.beta.logpdf(*x), stats.poisson.logpmf(3, x), stats.norm.cdf(x)),
        stats.multivariate_normal.logpdf(x, jnp.zeros(3), jnp.eye(3) + jnp.outer(x, x)),
    ],
    "matrices": lambda x: [
        f(jnp.eye(4) + jnp.diag(x, 1) + x[0])
        for f in (jnp.linalg.inv, jnp.linalg.det, jnp.linalg.norm, jnp.trace)
    ],
    "control": lambda x: [
        *(_ode(x), _root(x), _cube(x), jax.checkpoint(jnp.tanh)(x)),
        *(lax.associative_scan(jnp.multiply, x), lax.map(jnp.sin, x[0] * GRID)),
    ],
    "impedance": lambda x: [abs(x[0] + x[1] / (1 + (1j * (GRID + 1)) ** x[2]))],
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_gradients_and_hessians(name):
    def function(x):
        total = lambda x: sum(jnp.mean(jnp.sin(each)) for each in FUNCTIONS[name](x))
        return FUNCTIONS[name](x), jax.grad(total)(x), jax.hessian(total)(x)

    check(function, np.random.default_rng(0).uniform(0.1, 0.9, (7, 3)), ulps=1e5, scale=1.0)
