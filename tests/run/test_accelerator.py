"""The program that an accelerator gets: its shape, and its answers when a CPU runs it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import trjax
from trjax.run import lanes, operation
from trjax.run.flat import LARGEST, Flattener

from ..helpers import close, rosenbrock

TIMES = np.linspace(0, 2, 70)  # too many to be cells


def valley(start, target):
    return trjax.minimize(lambda x: rosenbrock(x - target + 1), start)


def boxed(start, target):
    """The minimiser is the target, clipped."""
    return trjax.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), start, lower=0.8, upper=1.2)


def decay(start, target):
    curve = lambda p: p[0] * jnp.exp(-p[1] * TIMES)
    return trjax.least_squares(lambda p: curve(p) - curve(target), start)


def guarded(start, target):
    checked = lambda x: eqx.error_if(x, jnp.any(x > 100), "too large")
    return trjax.minimize(lambda x: jnp.sum(jnp.cosh(checked(x) - target)), start)


@pytest.mark.parametrize("solve", [valley, boxed, decay])
def test_a_small_batch_is_one_loop_without_branches(solve):
    points = jax.ShapeDtypeStruct((100, 2), jnp.float32 if solve is valley else float)
    batch = jax.jit(jax.vmap(lambda *inputs: solve(*inputs).x))
    text = jax.export.export(batch, platforms=["cuda"])(points, points).mlir_module()
    assert text.count("stablehlo.while") == 1
    assert "stablehlo.case" not in text and "stablehlo.if" not in text


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solve", "size", "width"),
    [(valley, 2, 16), (boxed, 2, 64), (decay, 2, 64), (valley, 9, 64), (guarded, 2, 64)],
)
def test_answers(solve, size, width, monkeypatch):
    monkeypatch.setenv("TRJAX_NATIVE", "0")
    monkeypatch.setattr(operation, "in_xla", lambda _, *rest: lanes.in_xla(False, *rest))
    monkeypatch.setattr(lanes, "_ACCELERATOR_LIMITS", (width, 2**26))
    starts, targets = np.random.default_rng(0).uniform(0.6, 1.4, (2, 50, size))
    starts[7] = np.nan
    solution = jax.jit(jax.vmap(lambda *inputs: solve(*inputs)))(starts, targets)
    sound = np.arange(50) != 7
    np.testing.assert_array_equal(solution.success, sound)
    close(solution.x[sound], (targets.clip(0.8, 1.2) if solve is boxed else targets)[sound], 1e-9)


FUNCTIONS = {
    "products": lambda a, b: (a @ b, b @ a.T, jnp.einsum("ij,ij->i", a, a), jnp.outer(b, b)),
    "widening": lambda a, b: jnp.dot(
        a.astype("float32"), b.astype("float32"), preferred_element_type=float
    ),
    "reductions": lambda a, b: (a.sum(0), a.max(), a.min(1), (a > 0).any(1), (b > 0).all()),
    "positions": lambda a, b: (
        jnp.argmin(a, 1),
        jnp.argmin(jnp.log(b)),
        jnp.argmax(b),
        jnp.sort(b),
    ),
    "running sums": lambda a, b: (jnp.cumsum(a, 1), lax.cumsum(b, reverse=True)),
    "rearranging": lambda a, b: (a.T.ravel(), a[::-1, ::2], jnp.vstack([a, b]), *jnp.split(b, [1])),
    "stacks": lambda a, b: (jnp.stack([b, 2 * b], 1), *jnp.unstack(a, axis=1), a[:1].squeeze()),
    "padding": lambda a, b: lax.pad(a, b[0], [(1, -1, 1), (-1, 2, 0)]),
    "indexing": lambda a, b: (a[jnp.argmax(b) % 2], b.at[np.array([0, 0, 2])].add(a[0])),
    "constants": lambda a, b: (jnp.eye(3) @ b, jnp.tril(a), jnp.arange(3) / 2, 0 * jnp.log(b)),
    "derivatives": lambda a, b: jax.hessian(lambda b: jnp.sum(jnp.tanh(a @ b) ** 3))(b),
    "branches": lambda a, b: lax.cond(b[0] > 0, lambda: a + 1, lambda: a * b),
    "switches": lambda a, b: lax.switch(jnp.argmin(b), [jnp.sin, jnp.cos, jnp.exp], a),
    "platforms": lambda a, b: lax.platform_dependent(a, cpu=jnp.sin, default=jnp.cos),
    "loops": lambda a, b: lax.scan(lambda carry, row: (carry * row, carry.sum()), b, a),
    "counted loops": lambda a, b: lax.fori_loop(-1, 4, lambda k, c: c * b[k] + a[k], b),
    "large arrays": lambda a, b: jnp.sin(b[:, None] * TIMES) @ TIMES,
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_cells_compute_what_vmap_does(function):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(5, 2, 3)), random.normal(size=(5, 3))
    program = jax.make_jaxpr(function)(*(each[0] for each in inputs))

    @jax.jit
    def flat(*inputs):
        flattener = Flattener(5, LARGEST)
        outputs = flattener.run(program, [flattener.value(each, 0) for each in inputs])
        return [flattener.whole(each, True).array for each in outputs]

    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(*inputs))
    for found, right in zip(flat(*inputs), expected, strict=True):
        assert found.dtype == right.dtype
        np.testing.assert_allclose(found, right, rtol=1e-12, atol=1e-14)
