"""`equinox.error_if` raises for a live lane, with its own message, and for no other."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import trjax
from trjax.run.operation import on_arrays

from .compare import check, in_kernel

GOOD = np.linspace(1.0, 2.0, 11)  # they leave some places of a vector empty


def positive(x):
    return eqx.error_if(x, x <= 0, "must be positive")


@jax.jit
def halvings(x):
    return lax.while_loop(lambda c: c[0] > 0.1, lambda c: (positive(c[0]) / 2, c[1] + 1), (x, 0))[1]


@jax.jit
def doubled(x):
    """It would never end for a negative number."""
    return lax.while_loop(lambda x: x < 10, lambda x: 2 * x, x)


@jax.jit
def checked_and_doubled(x):
    return doubled(positive(x))


def long_branch(x):
    return jnp.sum(jnp.sin(positive(x) * jnp.arange(30.0)))


RAISING = {
    "plain": positive,
    "short branch": lambda x: lax.cond(x < 5, positive, jnp.negative, x),
    "last short branch": lambda x: lax.cond(x > 5, jnp.negative, positive, x),
    "long branch": lambda x: lax.cond(x < 5, long_branch, jnp.negative, x),
    "early in a scan": lambda x: lax.scan(
        lambda total, k: (total + positive(x + k), None), 0.0, jnp.arange(100.0)
    )[0],
    "in an endless loop": lambda x: lax.while_loop(lambda x: x < 10, lambda x: 2 * positive(x), x),
    "before an endless routine": lambda x: doubled(positive(x)) + doubled(positive(x) / 2),
    "in a routine": lambda x: checked_and_doubled(x + 5) + checked_and_doubled(x),
    "under vmap": lambda x: jax.vmap(positive)(x + jnp.arange(3.0)),
    "first of two": lambda x: eqx.error_if(positive(x), x < 0, "the second"),
    "one of several": lambda x: eqx.branched_error_if(
        x, x < 0, jnp.int32(x < 0), ["another", "must be positive"]
    ),
}
SILENT = {
    "branch not taken": lambda x: lax.cond(x > 0, positive, jnp.negative, x),
    "long branch not taken": lambda x: lax.cond(x > 0, long_branch, jnp.negative, x),
    "loop that has ended": lambda x: halvings(x) + halvings(x / 2),
    "dead value": lambda x: jax.jit(lambda x: (positive(x), 2 * x))(x)[1],
    "dead value in a loop": lambda x: lax.while_loop(
        lambda y: y < 5, lambda y: jax.jit(lambda y: (positive(y), y + 1))(y)[1], x
    ),
}


@pytest.mark.parametrize("name", RAISING)
def test_a_check_raises_if_one_lane_fails_it(name):
    function = RAISING[name]
    check(function, GOOD, ulps=8, scale=30.0)
    with pytest.raises(Exception, match="must be positive"):
        in_kernel(function, np.append(GOOD, [-1.0, 1.0]))


@pytest.mark.parametrize("name", SILENT)
def test_a_check_that_is_not_reached_is_silent(name):
    check(SILENT[name], np.append(GOOD, [-1.0, 1.0]), ulps=8, scale=30.0)


def test_a_solve_raises_only_for_a_point_that_it_evaluates(route):
    """After no step, a lane holds a next point that fails the check, while the others go on."""

    def solve(goal, steps):
        loss = lambda x: jnp.cosh(eqx.error_if(x, x < 1, "too small") - goal)
        return trjax.minimize(loss, 1.0, max_steps=steps).x

    batch, goals = eqx.filter_jit(jax.vmap(solve)), np.array([-3.0, 3.0, 4.0])
    assert trjax.explain(batch, goals, np.arange(3))[0].route == route
    np.testing.assert_allclose(batch(goals, np.array([0, 50, 50])), [1, 3, 4], atol=1e-6)
    with pytest.raises(eqx.EquinoxRuntimeError, match="too small"):
        batch(goals, np.array([50, 50, 50]))


def test_a_call_on_arrays_raises():
    x, output = -np.ones(1), np.zeros(1)
    call = on_arrays(lambda inputs: positive(inputs[0]), (x,))(x, output)
    with pytest.raises(Exception, match="must be positive"):
        call()
