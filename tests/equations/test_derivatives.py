"""Derivatives of roots and fixed points, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

thorough = pytest.mark.thorough


def test_two_orders_and_failed_lanes():
    def total(shared, own):
        solve = lambda own: trjax.root_find(lambda x: x**2 - shared * own, 1.0).x
        return jnp.sum(jax.vmap(solve)(own))

    own = np.array([4.0, 9.0, -1.0, np.nan])
    slope = jax.grad(total)
    assert jax.jit(lambda: jax.jvp(slope, (1.0, own), (1.0, 0 * own)))() == pytest.approx(
        (2.5, -1.25)
    )


def layer(size, entry_point, **options):
    """The layer's output, and that of 200 plain iterations."""
    random = np.random.default_rng(0)
    weights, drive = random.normal(size=(size, size)) / size**0.5 / 2, random.normal(size=size)
    image = lambda z, p: jnp.tanh(p[0] * weights.astype(p.dtype) @ z + p[1] * drive.astype(p.dtype))
    fn = image if entry_point is trjax.fixed_point else lambda z, p: image(z, p) - z
    start = lambda p: jnp.zeros(size, p.dtype)
    iterated = lambda p: jax.lax.scan(lambda z, _: (image(z, p), None), start(p), length=200)[0]
    solved = lambda p: entry_point(fn, start(p), p, **options).x
    return (lambda p, each=each: jnp.sum(jnp.sin(each(p))) for each in (solved, iterated))


@thorough
@pytest.mark.parametrize("size, entry_point", [(3, trjax.root_find), (20, trjax.fixed_point)])
def test_second_derivatives_in_a_batch(size, entry_point):
    points = np.array([[1.0, 1.0], [0.5, 2.0]])
    found, truth = (jax.jit(jax.vmap(jax.hessian(f)))(points) for f in layer(size, entry_point))
    np.testing.assert_allclose(found, truth, rtol=1e-9)


@thorough
@pytest.mark.parametrize("size, entry_point", [(12, trjax.root_find), (128, trjax.fixed_point)])
def test_float32_in_the_kernel(size, entry_point):
    solved, iterated = (jax.vmap(jax.grad(f)) for f in layer(size, entry_point, diff="strict"))
    points = np.array([[1.0, 1.0], [0.5, 2.0]])
    found = jax.jit(solved)(np.float32(points))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, jax.jit(iterated)(points), rtol=2e-4)
    assert [each.route for each in trjax.explain(solved, points)] == ["kernel"]


@thorough
def test_unrolled_steps():
    pair = layer(1, trjax.fixed_point, diff="unrolled", max_steps=20)
    np.testing.assert_allclose(*(jax.jit(jax.grad(f))(np.ones(2)) for f in pair), rtol=1e-7)


@thorough
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_units(dtype):
    def slopes(units, weights):
        fn = lambda x, c: jnp.array([x[0] * x[1] - c, x[1] - x[0] - 1, x[2] + x[0] ** 2 - c / 2])
        scaled = lambda x, c: weights * fn(x / units, c)
        return jax.jacrev(lambda c: trjax.root_find(scaled, 2 * units, c).x / units)(dtype(2))

    scales = 10 ** np.random.default_rng(0).uniform(-10, 10, (2, 32, 3))
    found = jax.jit(jax.vmap(slopes))(*scales.astype(dtype))
    truth = np.tile([1 / 3, 1 / 3, -1 / 6], (32, 1))
    np.testing.assert_allclose(found, truth, rtol=1000 * np.finfo(dtype).eps)


@thorough
def test_the_condition_number_is_not_squared():
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=(4, 4)))
    matrix = left * np.logspace(0, -11, 4) @ right
    solve = lambda b: trjax.root_find(lambda x: matrix @ x - b, np.zeros(4)).x
    found = jax.jit(jax.jacfwd(solve))(matrix @ np.ones(4))
    np.testing.assert_allclose(found, np.linalg.inv(matrix), rtol=1e-3)


@thorough
def test_a_function_with_one_derivative_in_one_direction():
    @jax.custom_vjp
    def cube(x):
        return x**3

    def slope(x):
        return jax.pure_callback(lambda x: 3 * x**2, x, x, vmap_method="expand_dims")

    cube.defvjp(lambda x: (x**3, slope(x)), lambda slope, cotangent: (slope * cotangent,))
    solve = lambda c: trjax.root_find(lambda x: cube(x) - c, 1.0).x
    assert jax.jit(jax.grad(solve))(8.0) == pytest.approx(1 / 12)


@thorough
def test_a_fixed_variable_takes_the_place_of_a_surplus_equation():
    def stationary(rate, first):
        flows = lambda p: jnp.array([rate * p[1] - p[0], p[0] - rate * p[1]])
        lower, upper = jnp.array([first, 0]), jnp.array([first, np.inf])
        return trjax.root_find(flows, np.ones(2), lower=lower, upper=upper).x

    found = jax.jit(jax.jacrev(stationary, (0, 1)))(2.0, 3.0)
    np.testing.assert_allclose(found, [[0, -0.75], [1, 0.5]], atol=1e-14)


@thorough
def test_strict_marks_a_failure_and_a_multiple_root():
    solve = lambda c: trjax.root_find(lambda x: x**2 - c, 1.0, diff="strict").x
    found = jax.jit(jax.vmap(jax.grad(solve)))(np.array([4.0, 0.0, -1.0]))
    np.testing.assert_allclose(found, [0.25, np.nan, np.nan])
