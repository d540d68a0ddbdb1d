"""`trjax.Manifold`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import central_difference, close
from .problems import distance, on_sphere, unit

thorough = pytest.mark.thorough
# The other hemisphere, the antipode, and points where the basis jumps.
TARGETS = np.array([[-2.0, 1, 2], [-3, 0, 0], [0, 0, 3], [0, -1.8, 2.4]])


@pytest.mark.parametrize("model", [None, pytest.param(trjax.models.BFGS(), marks=thorough)])
def test_a_unit_vector_reaches_any_point(model):
    start = [2, 0, 0] if model is None else [2, 0.1, 0]  # a secant model sees no maximum
    for target in TARGETS:
        solution = trjax.minimize(distance, unit(start), target, solver=trjax.TrustRegion(model))
        assert solution.success
        close(solution.x.point, target / 3)


@thorough
def test_a_batch_of_orthogonal_frames():
    def retract(frame, step):
        skew = jnp.cross(jnp.eye(3), step) / 2
        return frame @ jnp.linalg.solve(jnp.eye(3) - skew, jnp.eye(3) + skew)

    targets = np.random.default_rng(0).normal(size=(2, 3, 3))
    targets *= np.sign(np.linalg.det(targets))[:, None, None]
    start = trjax.Manifold(np.tile(np.eye(3), (2, 1, 1)), retract, 3, ndim=2)
    solution, (left, _, right) = trjax.minimize(distance, start, targets), np.linalg.svd(targets)
    assert solution.success
    close(solution.x.point, left @ right)


@thorough
def test_derivatives_by_the_retraction_s_data_beside_a_failed_lane():
    def answer(radius, target, start):
        sphere = trjax.Manifold(start, functools.partial(on_sphere, radius=radius), 2)
        return trjax.minimize(distance, sphere, target).x.point

    starts = np.array([[1.0, 0, 0], [np.nan, 0, 0]])
    total = lambda *data: jnp.sum(jax.vmap(answer, (None, None, 0))(*data, starts) @ np.arange(3.0))
    exact = lambda radius, target: radius * target @ np.arange(3.0) / jnp.linalg.norm(target)
    found, expected = (jax.jit(jax.grad(x, (0, 1)))(2.0, TARGETS[0]) for x in (total, exact))
    close(np.hstack(found), np.hstack(expected))


@thorough
def test_l1_on_another_variable():
    both = lambda x: distance(x["u"], TARGETS[0]) + jnp.sum((x["w"] - x["u"].point) ** 2) / 2
    solution = trjax.minimize(both, {"u": unit([1, 0, 0]), "w": np.ones(3)}, l1={"w": 2.0})
    assert solution.success and not solution.x["w"].any()
    close(solution.x["u"].point, TARGETS[0] / 3)
    with pytest.raises(ValueError, match="l1 applies to a variable on a manifold"):
        trjax.minimize(distance, unit([1, 0, 0]), TARGETS[0], l1=2.0)


@thorough
def test_units_and_a_retraction_that_changes():
    settings = {}
    retract = lambda point, step: on_sphere(point, step / settings["step"], settings["radius"])
    for radius, step in np.array([[1e-10, 1], [1e10, 1], [1, 1e-10], [1, 1e10]]):
        settings.update(radius=np.array(radius), step=np.array(step))
        start = trjax.Manifold([1.0, 0, 0], retract, 2)
        solution = trjax.minimize(distance, start, radius * TARGETS[0])
        assert solution.success
        close(solution.x.point / radius, TARGETS[0] / 3)


@thorough
def test_a_unit_vector_s_covariance_has_a_basis_that_moves_with_the_answer():
    weights = np.array([1.0, 3, 9])

    def fit(t):
        target = jnp.array([-2, 1 + t, 2]) / jnp.sqrt(8 + (1 + t) ** 2)
        likelihood = lambda x: jnp.sum((weights * (x.point - target)) ** 2) / 2
        return trjax.minimize(likelihood, unit([-1, 0, 1]), errors=True).covariance

    def exact(t):
        target = np.array([-2, 1 + t, 2]) / np.sqrt(8 + (1 + t) ** 2)
        rows = weights[:, None] * jax.jacfwd(on_sphere, 1)(jnp.asarray(target), jnp.zeros(2))
        return np.linalg.inv(rows.T @ rows)

    found, change = jax.jit(lambda t: jax.jvp(fit, (t,), (1.0,)))(0.0)
    close(found, exact(0.0))
    close(change, central_difference(exact, 0.0), 1e-7)
    with pytest.raises(ValueError, match="one chart"):
        trjax.profile(trjax.Problem(lambda x: x.point[0]), unit([-1, 0, 0]))


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (trjax.Manifold([1.0, 0, 0], lambda point, step: step, 2), "like the point"),
        (trjax.Manifold(np.eye(2), on_sphere, 3), "pass ndim"),
        (trjax.Manifold(1.0, on_sphere, 1), "ndim=1"),
    ],
)
def test_mistakes(start, words):
    with pytest.raises(ValueError, match=words):
        trjax.minimize(distance, start, 0.0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lower": 0.0}, "lower applies to a variable on a manifold"),
        ({"constraints": trjax.sets.Ball(1.0)}, r"\(Ball\) cannot be used .* \(Manifold\)"),
        ({"solver": trjax.TrustRegion(trjax.models.Hessian(jnp.eye))}, "of your own"),
    ],
)
def test_what_needs_entries_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        trjax.minimize(distance, unit([1, 0, 0]), 0.0, **options)


def test_optax_refuses_a_manifold():
    with pytest.raises(ValueError, match="Optax"):
        trjax.optax.trust_region().init(unit([1, 0, 0]))
