import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax.run import ticker

from ..helpers import close, equations_of


@pytest.fixture
def bars(monkeypatch):
    made = []

    class Bar(ticker.make_bar()):
        def __init__(self, **options):
            super().__init__(**options)
            made.append(self)

    monkeypatch.setattr(ticker, "make_bar", lambda: Bar)
    yield made
    assert len(made) == 1 and made[0].disable, "one bar, and it is closed"


def small(x, p):
    return jnp.exp(x) - p * x


def wide(x, p):
    return jnp.mean(jnp.exp(x) - p * x + jnp.linspace(0, 1, 40))


@pytest.mark.parametrize(("function", "history"), [(small, False), (wide, False), (small, True)])
def test_a_solve_counts_steps(bars, function, history):
    solution = trjax.minimize(function, 5.0, 2.0, progress=True, history=history, max_steps=50)
    close(solution.x, np.log(2))
    assert bars[0].n == solution.steps > 3


@pytest.mark.parametrize("function", [small, wide])
def test_a_differentiated_batch_counts_lanes(bars, function):
    lane = lambda p: trjax.minimize(function, 0.0, p, progress=True).x
    p = np.linspace(1, 2, 1001)
    close(jax.jit(jax.vmap(jax.grad(lane)))(p), 1 / p)
    assert bars[0].n == bars[0].total == 1001


@pytest.mark.parametrize("library", [np, jnp])
def test_batch_counts_lanes(bars, library):
    x = library.arange(10.0)
    close(trjax.batch(jnp.sin, chunk_size=3, progress=True)(x), np.sin(x))
    assert bars[0].n == bars[0].total == 10


def test_without_it_there_is_no_callback():
    batched = trjax.batch(lambda p: trjax.minimize(wide, 0.0, p).x, chunk_size=2)
    assert not any("callback" in row.primitive.name for row in equations_of(batched, jnp.ones(5)))
