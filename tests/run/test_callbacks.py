"""A callback on data alone runs once. Any other keeps a batch from the kernel, with a warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

DATA = np.arange(12.0).reshape(2, 3, 2)


def solver_with(callback, wrap=lambda function: function):
    def loss(x, y, shared):
        callback(x, y, shared)
        return jnp.sum((x - y - shared) ** 2)

    return lambda y, shared: trjax.minimize(wrap(loss), jnp.zeros(2), (y, shared)).x


def test_a_callback_on_data_runs_once_for_each_lane():
    seen = []
    note = lambda y, shared, label: seen.append((y.tolist(), float(shared), label))
    look = lambda x, y, shared: jax.debug.callback(note, 2 * y, shared, label="data")
    solve = solver_with(look, jax.jit)
    batch = jax.vmap(jax.vmap(solve, (0, None)), (1, 0))
    inputs = DATA, np.arange(3.0)
    assert trjax.explain(batch, *inputs)[0].route == "kernel" and not seen
    expected = [((2 * DATA[j, i]).tolist(), i, "data") for i in range(3) for j in range(2)]
    found = jax.jit(batch)(*inputs)
    jax.effects_barrier()
    assert seen == expected
    np.testing.assert_allclose(found, DATA.swapaxes(0, 1) + inputs[1][:, None, None], atol=1e-9)


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit, jax.jacobian])
def test_a_callback_on_data_still_raises(transform):
    def refuse(y):
        if y[0] < 0:
            raise ValueError("a negative datum")

    solve = transform(solver_with(lambda x, y, shared: jax.debug.callback(refuse, y)))
    with pytest.raises(Exception, match="a negative datum"):
        jax.block_until_ready(solve(-np.ones(2), 0.0))


STAYING = {
    "no operand": lambda x, y, shared: jax.debug.callback(print),
    "a constant": lambda x, y, shared: jax.debug.callback(print, 1),
    "the variables": lambda x, y, shared: jax.debug.callback(print, x + y),
    "ordered": lambda x, y, shared: jax.debug.callback(print, y, ordered=True),
    "a print": lambda x, y, shared: jax.debug.print("{}", y),
}


@pytest.mark.parametrize("name", STAYING)
def test_other_callbacks_stay(name):
    assert "debug_" in trjax.explain(solver_with(STAYING[name]), DATA[0, 0], 0.0)[0].reason


def test_a_large_batch_warns_once_of_the_operation_that_the_kernel_lacks():
    loss = lambda x, a: (x - jnp.linalg.eigvals(a).real.max()) ** 2
    batch = jax.jit(jax.vmap(lambda a: trjax.minimize(loss, 0.0, a).x))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        batch.lower(np.ones((8, 2, 2)))
        assert not caught
        batch.lower(np.ones((100, 2, 2)))
        batch.lower(np.ones((200, 2, 2)))
    assert [(each.category, each.filename) for each in caught] == [
        (trjax.FallbackWarning, __file__)
    ]
    assert "operation eig." in str(caught[0].message)
