"""What may be passed as a start, as bounds and as data."""

import collections

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax.variables.layout import read_start

from ..helpers import close, rosenbrock

Pair = collections.namedtuple("Pair", "a b")


@pytest.mark.parametrize(
    ("start", "shapes", "dtypes"),
    [
        (3, [()], ["f8"]),
        ([5, 5], [(2,)], ["f8"]),
        ((1, 2.5), [(2,)], ["f8"]),
        ([[1, 2], [3, 4]], [(2, 2)], ["f8"]),
        (np.arange(3), [(3,)], ["f8"]),
        (0j, [()], ["c16"]),
        (Pair(1, 2), [(), ()], ["f8", "f8"]),
        ({"a": np.ones(2, "f4"), "b": 1.0, "c": [1, 2]}, [(2,), (), (2,)], ["f4"] * 3),
        ((np.float32(1), np.ones(2)), [(), (2,)], ["f4", "f8"]),
        ({"z": np.ones(2, "c8") * 1j, "empty": np.ones(0, "f4")}, [(0,), (2,)], ["f4", "c8"]),
    ],
)
def test_starts_survive_flattening(start, shapes, dtypes):
    read = read_start(start)
    leaves = jax.tree.leaves(read.layout.unflatten(read.vector()))
    assert [leaf.shape for leaf in leaves] == shapes
    assert [leaf.dtype for leaf in leaves] == list(map(np.dtype, dtypes))
    flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    np.testing.assert_array_equal(flat(leaves), flat(start))


def test_a_mixed_pytree_comes_back_whole():
    start = {"vector": [0, 0], "scalar": 5, "function": jnp.sin, "none": None, "z": 0j}

    def function(x, target):
        real = jnp.sum((x["vector"] - target) ** 2) + (x["scalar"] - x["function"](1.0)) ** 2
        return real + jnp.abs(x["z"] - (1 + 2j)) ** 2, {"label": "text", "sum": x["vector"].sum()}

    upper = {"vector": [None, 1], "scalar": None, "function": None, "none": None, "z": None}
    solution = trjax.minimize(
        function, start, np.array([3, 4]), lower=-9, upper=upper, has_aux=True
    )
    assert solution.success and solution.x["function"] is jnp.sin and solution.x["none"] is None
    close(solution.x["vector"], (3, 1))
    close([solution.x["scalar"], solution.x["z"]], [np.sin(1), 1 + 2j])
    close(solution.bound_multipliers["vector"], (0, 6))
    assert solution.aux == {"label": "text", "sum": pytest.approx(4)}


class Line(eqx.Module):
    slope: jax.Array
    powers: jax.Array
    offset: float

    def __call__(self, t):
        return self.slope @ t ** self.powers[:, None] + self.offset


def test_a_module_as_the_variable_under_vmap_and_grad():
    t, start = jnp.linspace(0, 1, 5), Line(jnp.zeros(2), jnp.array([1, 2]), 0.5)

    @eqx.filter_jit
    @eqx.filter_vmap
    @eqx.filter_grad(has_aux=True)
    def fit(scale):
        measured = scale * (t + 2 * t**2) + 0.5
        line = trjax.least_squares(lambda line: line(t) - measured, start).x
        return line.slope[1], line

    gradient, line = fit(jnp.array([1.0, 3.0]))
    close(line.slope, [(1, 2), (3, 6)])
    close(gradient, 2)
    assert line.offset == 0.5 and line.powers.dtype.kind == "i"


def test_a_wrong_number_of_arguments_names_the_function():
    row = trjax.Equality(lambda x: x - 1)
    with pytest.raises(TypeError, match=r"constraints\[0\].*with 1 in args"):
        trjax.minimize(lambda x, a: a * x**2, 0.0, 2.0, constraints=row)


def test_float32_without_x64_under_strict_promotion():
    def lane(a):
        solution = trjax.minimize(rosenbrock, np.array([-1.2, 1]), a, upper=np.array([2, 1e300]))
        return solution.x[1], solution

    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        gradient, solution = jax.jit(jax.vmap(jax.grad(lane, has_aux=True)))(np.ones(2))
    assert np.all(solution.success) and solution.x.dtype == np.float32
    close(solution.x, 1, 1e-4)
    close(gradient, 2, 1e-3)
