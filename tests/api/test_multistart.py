"""The best of many starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax import Status

from ..helpers import close

thorough = pytest.mark.thorough


def wells(x, tilt):
    """Not finite beyond 5. The lower of its two minima is on the side that `tilt` is not."""
    return (x**2 - 1) ** 2 + tilt * x + 0 * jnp.sqrt(25 - x**2)


def lower_minimum(tilt):
    roots = np.roots([4, 0, -4, tilt]).real
    return roots.min() if tilt > 0 else roots.max()


@pytest.mark.parametrize("diff", [pytest.param("implicit", marks=thorough), "strict"])
def test_each_lane_gets_its_own_winner_and_that_ones_derivative(diff):
    def best(tilt):
        starts = np.array([9.0, -2, 0.5, 2])
        found = trjax.multistart(trjax.Problem(wells, tilt), starts, diff=diff)
        return found.x, found.success

    tilts, function = np.array([-0.5, 0.1, 0.7]), jax.vmap(jax.value_and_grad(best, has_aux=True))
    (x, success), slopes = jax.jit(function)(tilts)
    expected = np.array(list(map(lower_minimum, tilts)))
    assert success.all()
    close((x, slopes), (expected, -1 / (12 * expected**2 - 4)))
    (entry,) = trjax.explain(function, tilts)
    assert entry.route == "kernel" and "3 x 4" in entry.reason


def test_a_success_beats_a_lower_failure_and_a_finite_failure_beats_the_rest():
    problem, high = trjax.Problem(wells, 0.5), np.roots([4, 0, -4, 0.5]).real.max()
    found = trjax.multistart(problem, [-1.2, high, 9.0], tol=1e-9, max_steps=0)
    assert found.success and found.x == high and found.value > wells(-1.2, 0.5)
    found = trjax.multistart(problem, [9.0, 2.0, -1.2], tol=1e-9, max_steps=0)
    assert found.status == Status.MAX_STEPS and found.x == -1.2
    close(trjax.solve(problem, found.state).x, lower_minimum(0.5))
    with pytest.raises(RuntimeError, match="NONFINITE"):
        trjax.multistart(problem, [9.0, 8.0, 7.0], tol=1e-9, throw=True)


@thorough
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_sample_of_traced_bounds_finds_a_frequency(dtype):
    times = np.linspace(0, 4, 60, dtype=dtype)

    def fit(frequency):
        wave = lambda p: p["height"] * jnp.sin(p["frequency"] * times) - jnp.sin(frequency * times)
        box = trjax.sets.Box(upper={"frequency": 3 * frequency})
        problem = trjax.Problem.least_squares(wave, lower={"frequency": 0}, constraints=box)
        like = {"height": np.asarray(0.5, dtype), "frequency": np.asarray(0.3, dtype)}
        return trjax.multistart(problem, 50, like=like).x

    found = jax.jit(jax.vmap(fit))(frequencies := np.array([5, 9, 13], dtype))
    assert found["height"].dtype == dtype
    close((found["frequency"], found["height"]), (frequencies, np.ones(3)), 1e-4)


@thorough
def test_with_constraints_a_feasible_failure_beats_a_lower_infeasible_one():
    circle = trjax.Equality(lambda x: x["a"] @ x["a"] + x["b"] ** 2 - 1)
    problem = trjax.Problem(lambda x: jnp.sum(x["a"]) + x["b"], constraints=circle)
    starts = {"a": np.array([[-5.0, -5], [1, 0], [-2, 0]]), "b": np.array([-5.0, 0, 0])}
    close(trjax.multistart(problem, starts).x["a"], -(3**-0.5))
    close(trjax.multistart(problem, starts, max_steps=0).x["a"], [1, 0])
    starts["b"][1] = 3
    close(trjax.multistart(problem, starts, max_steps=0).x["a"], [-2, 0])


@pytest.mark.parametrize(
    ("starts", "keywords", "message"),
    [
        (8, {}, "with like=x0"),
        ([1.0, 2.0], {"like": 1.0}, "the starts alone"),
        (8, {"like": 1.0}, "no variable has both"),
        (0, {"like": 1.0}, "at least one start"),
        (1.0, {}, "first axis"),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, r"first axis.*\(2,\), \(3,\)"),
        ([1.0], {"diff": "unrolled"}, "diff must be"),
    ],
)
def test_mistakes_are_named(starts, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trjax.multistart(trjax.Problem(wells, 0.5, lower=0), starts, **keywords)
