"""What `root_find` and `fixed_point` call a success, and what they say of a failure."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import trjax
from benchmarks import equation_problems as systems
from trjax import Status

thorough = pytest.mark.thorough
both = pytest.mark.parametrize("entry_point", [trjax.root_find, trjax.fixed_point])

# Each is a function, a start, and its root or else how the search must end.
SCALARS = [
    (lambda x: x**3 - 2 * x + 2, -3.0, -1.7692923542386314),
    (lambda x: x**3 - 2 * x + 2, 1.0, Status.INFEASIBLE),
    (lambda x: x**2 - 4, 1e-10, 2.0),
    (lambda x: x - 2, 1e-20, 2.0),
    (lambda x: x**2 - 4, 1e6, 2.0),
    (lambda x: x**2, 1.0, 0.0),
    (lambda x: (x - 3) ** 3, 1.0, 3.0),
    (lambda x: x**2 - 1e-24, 1.0, 1e-12),
    (lambda x: x**2 + 1e-24, 1.0, Status.INFEASIBLE),
    (jnp.arctan, 100.0, 0.0),
    (jnp.cbrt, 1.0, 0.0),
    (lambda x: jnp.log(x) + 3, 10.0, np.exp(-3)),
    (lambda x: jnp.log(x), -1.0, Status.NONFINITE),
    (lambda x: jnp.exp(-x), 70.0, Status.UNBOUNDED),
    (lambda x: jnp.exp(-x), 800.0, Status.UNBOUNDED),
    (lambda x: jnp.sqrt(x**2 + 1) - x, 1.0, Status.UNBOUNDED),
    (lambda x: jnp.sin(x) + 2, 1e17, Status.INFEASIBLE),
    (lambda x: jnp.sign(x - 1) + x - 0.5, 3.0, Status.INFEASIBLE),
]


def on_scalars(dtype, units):
    functions, starts, _ = zip(*SCALARS, strict=True)

    def solve(number, start, unit, weight):
        fn = lambda x: weight * jax.lax.switch(number, functions, x / unit)
        solution = trjax.root_find(fn, start * unit)
        return solution.x / unit, solution.status

    over_units = jax.vmap(jax.vmap(solve, (0, 0, None, None)), (None, None, 0, 0))
    return over_units(np.arange(len(starts)), np.array(starts, dtype), *np.array(units, dtype).T)


def check_scalars(found, statuses, rtol):
    for number, (*_, truth) in enumerate(SCALARS):
        ending = truth if isinstance(truth, Status) else Status.CONVERGED
        assert np.all(statuses[:, number] == ending), (number, statuses[:, number])
        if ending == Status.CONVERGED:
            np.testing.assert_allclose(found[:, number], truth, rtol=rtol)


def test_success_means_a_root_in_any_units():
    check_scalars(*on_scalars(float, [(1, 1), (1e-10, 1e10), (1e10, 1e10), (1, 1e-3)]), 1e-13)


@thorough
def test_success_means_a_root_in_float32():
    check_scalars(*on_scalars(np.float32, [(1, 1), (1e-5, 1e5)]), 1e-5)


@thorough
@pytest.mark.parametrize(
    "fn, truth, error",
    [
        (lambda x: jnp.exp(x) - 1 - 1e-10, 1e-10, 1e-15),
        (lambda x: jnp.polyval(np.array([1, -2.6, 1.69]), x), 1.3, 1e-7),
        (lambda x: jnp.linalg.solve(jnp.eye(2) + x, jnp.ones(2))[0] - 0.3, 7 / 6, 1e-14),
    ],
    ids=["cancellation", "a double root, in a scan", "an operation without a rule"],
)
def test_rounding_is_judged_by_the_terms(fn, truth, error):
    solution = jax.vmap(lambda x: trjax.root_find(fn, x))(np.linspace(0.1, 2, 16))
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, truth, rtol=0, atol=error)


def test_messages_bounds_and_tol():
    def solve(square, upper=9.0, **options):
        return trjax.root_find(lambda x, c: x**2 - c, 1.0, square, lower=0, upper=upper, **options)

    assert solve(2.0).x == pytest.approx(2**0.5, rel=1e-15) and "root" in solve(2.0).message
    assert solve(4.0, upper=2.0).success
    outside = solve(4.0, upper=1.5)
    assert outside.status == Status.INFEASIBLE and outside.x == 1.5
    assert outside.optimality == 1.75 and outside.value == 1.75**2 / 2
    assert "outside the bounds" in outside.message
    with pytest.raises(RuntimeError, match="local minimum"):
        solve(-1.0, throw=True)
    rough = solve(2.0, tol=1e-2)
    assert rough.success and 1e-10 < abs(rough.x**2 - 2) <= 1e-2
    assert solve(2.0, tol=1e-20).status == Status.STALLED
    assert solve(2.0, max_steps=1).status == Status.MAX_STEPS


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"returned 3 for 2.*least_squares"):
        trjax.root_find(lambda x: jnp.append(x, 0), np.ones(2))
    with pytest.raises(ValueError, match="like x0"):
        trjax.fixed_point(jnp.sum, np.ones(2))
    with pytest.raises(TypeError, match="complex"):
        trjax.fixed_point(lambda x: 1j * x, 1.0)
    with pytest.raises(ValueError, match="manifold"):
        trjax.fixed_point(lambda x: x, trjax.Manifold(jnp.ones(2), jnp.add, 2))
    with pytest.raises(TypeError, match="NumPy"):
        trjax.root_find(np.cos, 1.0)


@thorough
@pytest.mark.parametrize(
    "fn, usual",
    [each for each in systems.SYSTEMS if each[0].__name__ in "wood powell_singular helical_valley"]
    + [(systems.broyden_tridiagonal, -np.ones(12)), (systems.chebyquad, systems.grid(5))],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_far_starts_in_odd_units(fn, usual):
    def solve(start, units, weights):
        solution = trjax.root_find(lambda x: weights * fn(x / units), start * units)
        return solution.x / units, solution.success

    scales = 10 ** np.random.default_rng(0).uniform(-10, 10, (2, 9, len(usual)))
    found, success = jax.vmap(solve)(np.repeat(systems.starts(usual), 3, axis=0), *scales)
    assert success.all() and np.abs(jax.vmap(fn)(found)).max() < 1e-11


@thorough
def test_equations_that_contradict_or_repeat_each_other():
    fn = lambda x, last: jnp.array([x[0] + x[1] - 1, (0.1 + 0.2) * x[0] + 0.3 * x[1] - last])
    assert trjax.root_find(fn, [0, 0], 2.0).status == Status.INFEASIBLE
    assert trjax.root_find(fn, [0, 0], 0.3).success


@thorough
def test_a_large_system_is_matrix_free():
    size = 1000
    solve = lambda x: trjax.root_find(systems.boundary_value, x)
    solution, t = solve(np.zeros(size)), systems.grid(size)
    assert solution.success and solution.steps < 10
    np.testing.assert_allclose(solution.x, 2 / (2 - t) - t - 1, atol=1e-6)
    assert f"{size},{size}" not in str(jax.make_jaxpr(jax.grad(lambda x: solve(x).x[0]))(t))


@thorough
def test_an_answer_whose_tail_underflows():
    def fn(x):
        padded = jnp.pad(x, 1)
        return 6 * x - padded[2:] - padded[:-2] - (jnp.arange(len(x)) == 0)

    solution = trjax.root_find(fn, np.zeros(600))
    assert solution.success
    np.testing.assert_allclose(solution.x[:300], (3 - 8**0.5) ** np.arange(1, 301), rtol=1e-10)


def test_iteration_and_its_fallback_lane_by_lane():
    maps = [
        jnp.cos,
        lambda x: jnp.tanh(2 * x),  # it leaves the unstable fixed point that is nearer
        lambda x: 3 * x + 1,
        lambda x: 0.9 * jnp.sin(x),
        lambda x: x + 1,
        lambda x: jnp.sqrt(x**2 + 1),
        lambda x: x * jnp.nan,
    ]
    solve = lambda k: trjax.fixed_point(lambda x: jax.lax.switch(k, maps, x), 0.1)
    solution = jax.vmap(solve)(np.arange(len(maps)))
    failures = [Status.INFEASIBLE, Status.UNBOUNDED, Status.NONFINITE]
    assert solution.status.tolist() == [Status.CONVERGED] * 4 + failures
    roots = [scipy.optimize.brentq(lambda x, g=g: g(x) - x, 0.5, 1, xtol=1e-15) for g in maps[:2]]
    np.testing.assert_allclose(solution.x[:4], [*roots, -0.5, 0], rtol=1e-14)
    assert solution.steps[0] < 10


@thorough
def test_a_large_map_in_odd_units_that_need_not_contract():
    random, size = np.random.default_rng(0), 40
    matrix, shift = random.normal(size=(size, size)) / size**0.5, random.normal(size=size)
    gains, spread = np.array([0.5, 0.5, 3, 3]), np.array([[0], [1], [0], [1]])
    units = 10 ** (spread * random.uniform(-10, 10, size))

    def solve(shift, gain, units):
        fn = lambda x: units * (gain * matrix @ (x / units) + shift)
        solution = trjax.fixed_point(fn, np.zeros(size))
        return jnp.sum(solution.x / units), (solution.x / units, solution.success)

    batch = jax.vmap(jax.grad(solve, has_aux=True), (None, 0, 0))
    slopes, (found, success) = batch(shift, gains, units)
    inverses = np.linalg.inv(np.eye(size) - gains[:, None, None] * matrix)
    assert success.all()
    np.testing.assert_allclose(found, inverses @ shift, rtol=1e-10)
    np.testing.assert_allclose(slopes, inverses.sum(axis=1), rtol=1e-7)


@thorough
def test_bellmans_equation_with_little_discount():
    random = np.random.default_rng(0)
    moves, rewards = random.dirichlet(np.full(30, 0.01), (8, 4, 30)), random.random((8, 4, 30))

    def solve(moves, rewards):
        best = lambda values: jnp.max(rewards + 0.9999 * moves @ values, axis=0)
        solution = trjax.fixed_point(best, np.zeros(30))
        return solution.success, best(solution.x) / solution.x

    success, ratios = jax.vmap(solve)(moves, rewards)
    assert success.all()
    np.testing.assert_allclose(ratios, 1, rtol=1e-13)


class Pair(eqx.Module):
    wave: jax.Array
    level: jax.Array
    label: str


@thorough
@both
def test_pytrees_complex_numbers_and_aux(entry_point):
    def fn(pair):
        image = Pair(0.5j * pair.wave + pair.level, jnp.cos(pair.level), pair.label)
        residuals = {"a": image.wave - pair.wave, "b": image.level - pair.level}
        return image if entry_point is trjax.fixed_point else residuals, 2 * pair.level

    with jax.debug_nans(True):
        solution = entry_point(fn, Pair(jnp.zeros(2, complex), jnp.zeros(()), "a"), has_aux=True)
    assert solution.success and solution.x.label == "a" and solution.aux == 2 * solution.x.level
    np.testing.assert_allclose(solution.x.wave, 0.7390851332151607 / (1 - 0.5j), rtol=1e-14)


@thorough
@both
def test_a_run_goes_on_from_its_state(entry_point, tmp_path):
    sign = float(entry_point is trjax.fixed_point)
    solve = functools.partial(entry_point, lambda x, c: systems.wood(x) + c - 1 + sign * x)
    start = np.array([-30.0, -10, -30, -10])
    whole, part = solve(start, 1.0), solve(start, 1.0, max_steps=7)
    trjax.save(tmp_path / "state.npz", part.state)
    rest = solve(trjax.load(tmp_path / "state.npz", part.state), 1.0)
    assert whole.success and rest.success and part.status == Status.MAX_STEPS
    assert rest.steps == whole.steps
    np.testing.assert_allclose(rest.x, whole.x, rtol=1e-12)
    assert solve(whole.state, 1 + 1e-6).steps < 12


@thorough
@both
def test_bounds_hold_at_every_evaluation_of_a_black_box(entry_point):
    seen, sign = [], float(entry_point is trjax.fixed_point)
    fn = lambda x: seen.append(x.copy()) or np.log(x) + [3, 1] + sign * x
    box = trjax.blackbox(fn, differences="3-point")
    solution = entry_point(box, [5, 5], lower=0.01, upper=6)
    assert solution.success and np.min(seen) >= 0.01 and np.max(seen) <= 6
    np.testing.assert_allclose(solution.x, np.exp([-3, -1]), rtol=1e-12)
