"""Implicit derivatives of ill-conditioned problems, and `diff="strict"`."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import trjax

from ..helpers import close

COSTS = np.array([[0, 0.9, 0.6], [0.8, 0.1, 0.3], [0.7, 0.25, 0.05]])


@pytest.mark.parametrize(
    ("size", "solver"),
    [
        pytest.param(200, None, id="dense"),
        pytest.param(400, trjax.TrustRegion(step=trjax.steps.CG()), id="matrix-free"),
        pytest.param(400, None, id="sparse", marks=pytest.mark.thorough),
    ],
)
def test_a_stiff_smoother_in_float32_is_right_or_nan(size, solver):
    data, pull = np.random.default_rng(0).uniform(0, 2, (2, size)).astype("float32")

    def loss(data, weight):
        energy = lambda z: jnp.sum((z - data) ** 2) + weight * jnp.sum(jnp.diff(z) ** 2)
        return trjax.minimize(energy, data, solver=solver, diff="strict").x @ pull

    gradient, steps = jax.jit(jax.grad(loss)), np.diff(np.eye(size), axis=0)
    for weight in (10, 3e3, 1e5, 1e6, 1e8):
        found = gradient(data, np.float32(weight))
        exact = np.linalg.solve(np.eye(size) + weight * steps.T @ steps, pull)
        if weight <= 1e5 or not np.isnan(found).all():
            close(found, exact, np.clip(4 * weight * np.finfo("float32").eps, 2e-5, 0.05))


def transport_slope(entropy):
    """Of the plan's entry (1, 1) by its own cost, from Sinkhorn's scaling in 80 digits."""

    def entry(change):
        cost = lambda i, j: mpmath.mpf(COSTS[i, j]) + change * (i == j == 1)
        plan = lambda i, j, *duals: mpmath.exp((duals[i] + duals[3 + j] - cost(i, j)) / entropy)
        gaps = lambda *duals: [
            *(sum(plan(i, j, *duals, 0) for j in range(3)) - 1 for i in range(3)),
            *(sum(plan(i, j, *duals, 0) for i in range(3)) - 1 for j in range(2)),
        ]
        duals = mpmath.findroot(gaps, (0.05, 0.125, 0.05, -0.05, -0.025), maxsteps=200)
        return plan(1, 1, *duals, 0)

    with mpmath.workdps(80):
        return float((entry(mpmath.mpf("1e-20")) - entry(0)) * 10**20)


@pytest.mark.thorough
def test_entries_of_very_different_size():
    margins = trjax.Equality(lambda plan: jnp.append(plan.sum(0), plan.sum(1)) - 1)

    def entry(costs, entropy):
        total = lambda plan: jnp.sum(plan * (costs + entropy * jnp.log(plan)))
        keywords = {"lower": 0, "constraints": margins, "diff": "strict"}
        return trjax.minimize(total, np.full((3, 3), 1 / 3), **keywords).x[1, 1]

    slope = jax.jit(jax.grad(entry))
    for entropy in (0.1, 0.03, 0.015):
        np.testing.assert_allclose(slope(COSTS, entropy)[1, 1], transport_slope(entropy), 1e-6)


def test_constraints_that_are_nearly_parallel():
    """They hold at (1, 0, anything), whatever their angle."""

    def answer(p, angle):
        rows = trjax.Equality(lambda x: jnp.stack([x[0] - 1, x[0] - 1 + angle * (x[1] - p)]))
        return trjax.minimize(lambda x: jnp.sum((x - p) ** 2), np.ones(3), constraints=rows).x

    slopes = jax.jit(jax.vmap(jax.jacrev(answer), (None, 0)))(0.3, np.array([1e-2, 1e-6, 1e-9]))
    close(slopes, np.tile([0, 1, 1], (3, 1)), 1e-5)


def lanes(shared, own, diff="strict"):
    """The last three are unbounded, not finite and stalled at a kink."""

    def lane(curvature, kink):
        function = lambda x: shared * curvature * x**2 / 2 - x + kink * jnp.abs(x - 0.3)
        solution = trjax.minimize(function, 2.0, diff=diff)
        return solution.x, solution.success

    return jax.vmap(lane)(own, np.array([0, 0, 0, 0, 5.0]))


def test_strict_marks_the_failed_lanes_and_no_others():
    own = np.array([1, 2, -1, np.nan, 1])

    def loss(shared, own, masks):
        x, success = lanes(shared, own)
        return jnp.sum(jnp.where(success | ~masks, x, 0))

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    shared, each = gradient(1.0, own, False)
    assert np.isnan(shared)
    np.testing.assert_allclose(each, [-1, -0.25, np.nan, np.nan, np.nan])
    shared, each = gradient(1.0, own, True)
    close(shared, -1.5)
    close(each, [-1, -0.25, 0, 0, 0])

    forward = jax.jit(jax.jacfwd(lambda shared: lanes(shared, own)[0]))(1.0)
    np.testing.assert_allclose(forward, [-1, -0.5, np.nan, np.nan, np.nan])


def test_strict_has_higher_derivatives_and_makes_no_nan_of_its_own():
    answer = lambda p: trjax.minimize(lambda x: jnp.exp(x) - p * x, 0.0, upper=9, diff="strict").x
    with jax.debug_nans(True):
        close(jax.jit(jax.hessian(answer))(2.0), -0.25)


def test_strict_takes_a_singular_system_only_if_it_has_a_solution():
    def answer(p):
        return trjax.minimize(lambda x: (x[0] + x[1] - p) ** 2, np.zeros(2), diff="strict").x

    pull = jax.jit(lambda cotangent: jax.vjp(answer, 1.0)[1](cotangent)[0])
    close(pull(np.array([1.0, 1.0])), 1)
    assert np.isnan(pull(np.array([1.0, 0.0])))


@pytest.mark.thorough
def test_a_lasso_written_with_abs_has_no_strict_gradient():
    random = np.random.default_rng(0)
    features, targets = random.normal(size=(6, 30, 8)), random.normal(size=(6, 30))

    def loss(weight, features, targets):
        lasso = lambda w: jnp.sum((features @ w - targets) ** 2) / 2 + weight * jnp.abs(w).sum()
        solution = trjax.minimize(lasso, np.ones(8), diff="strict")
        return jnp.sum(solution.x**2), solution.success

    slopes, success = jax.vmap(jax.grad(loss, has_aux=True), (None, 0, 0))(5.0, features, targets)
    assert not np.any(success) and np.isnan(slopes).all()
