import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Status, TrustRegion, models, steps

from ..helpers import central_difference, close, rosenbrock

pytestmark = pytest.mark.thorough

SOLVERS = {"default": None, "secant": TrustRegion(models.BFGS(), steps.CG())}


@pytest.mark.parametrize("name", SOLVERS)
def test_unrolled_derivative_is_that_of_the_steps(name):
    def cut_short(inputs):
        function = lambda x: rosenbrock(x, inputs[2]) - 0.1 * jnp.log(x[1])
        keywords = {"solver": SOLVERS[name], "max_steps": 4, "diff": "unrolled", "history": True}
        solution = trjax.minimize(function, inputs[:2], **keywords)
        return solution.x @ jnp.array([1.0, 0.7]) + solution.value, solution

    both = jax.jit(jax.value_and_grad(cut_short, has_aux=True))
    for inputs in np.array([[-1.2, 1, 1], [0.1, 3, 0.2]]):
        (_, solution), gradient = both(inputs)
        assert solution.status == Status.MAX_STEPS and np.all(solution.history.valid)
        assert np.all(gradient != 0)
        close(gradient, central_difference(lambda inputs: both(inputs)[0][0], inputs), 1e-5)
    assert not np.any(both(np.array([1.0, -1, 1]))[1]), "a failed lane has zero derivative"


def test_the_gradient_of_a_batch_is_that_of_its_lanes():
    options = {"diff": "unrolled", "max_steps": 20}
    answer = lambda p: trjax.minimize(lambda x: jnp.exp(x) - p * x, 0.0, **options).x
    p = jnp.array([2.0, 3.0])
    close(jax.jit(jax.grad(lambda p: jax.vmap(answer)(p).sum()))(p), 1 / p, 1e-6)
