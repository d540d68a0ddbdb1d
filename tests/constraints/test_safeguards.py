"""What SQP's safeguards are for, where CUTEst does not show it."""

import jax
import jax.numpy as jnp
import numpy as np

import trjax

from ..helpers import close


def test_a_distant_start_does_not_loosen_the_stopping_test():
    wall = trjax.Inequality(jnp.sum, upper=0)
    solve = lambda x: trjax.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x, constraints=wall)
    solution = jax.vmap(solve)(np.array([[3.0, 2], [40, -30], [-100, 3]]))
    assert solution.success.all()
    close(solution.x, 0, 1e-7)


def test_a_curved_constraint_does_not_shorten_the_barriers_steps():
    """The example of Maratos. With a merit function that is not smooth, it takes 80 steps."""
    limits = {"constraints": trjax.Equality(lambda x: x @ x - 1), "lower": -2}
    solve = lambda x: trjax.minimize(lambda x: 20 * (x @ x - 1) - x[0], x, **limits)
    angles = np.linspace(0.1, 3, 20)
    solution = jax.vmap(solve)(np.c_[np.cos(angles), np.sin(angles)])
    assert solution.success.all() and solution.steps.mean() < 20
    close(solution.x[:, 0], 1)


def test_a_start_on_a_plateau_does_not_fix_the_objectives_unit():
    limits = {"constraints": trjax.Equality(lambda x: x @ x - 1), "lower": -9}
    solve = lambda x: trjax.minimize(lambda x: -jnp.exp(-jnp.sum((x + 1) ** 2)), x, **limits)
    solution = jax.vmap(solve)(np.random.default_rng(0).uniform(5.6, 8, (20, 3)))
    assert solution.success.all()
    close(solution.x, -(3**-0.5), 1e-7)
