import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close

pytestmark = pytest.mark.thorough

ROOT = Path(__file__).parents[2]


def agree(*argument_lists):
    command = [sys.executable, "-m", "tests.ecosystem.spread"]
    options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([*command, *each], **options) for each in argument_lists]
    try:
        for process in processes:
            output = process.communicate(timeout=300)[0]
            assert process.returncode == 0 and "agreed" in output, output
    finally:
        for process in processes:
            process.kill()


def test_two_devices():
    agree([])


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    agree([address, "0"], [address, "1"])


def mixed(pair, matrix, power, *, offset):
    return {"sum": (pair["a"] @ matrix) ** power + pair["b"] + offset, "constant": 1.0}


@pytest.mark.parametrize("chunk_size", [None, 1, 3, 100])
@pytest.mark.parametrize("size", [0, 7])
def test_it_is_vmap(size, chunk_size):
    random = np.random.default_rng(0)
    args = ({"a": random.normal(size=(2, size)), "b": 0.5}, random.normal(size=(2, 3)), 2)
    axes, offset = ({"a": -1, "b": None}, None, None), jnp.arange(size)
    found = trjax.batch(mixed, axes, chunk_size=chunk_size)(*args, offset=offset)
    jax.tree.map(close, found, jax.vmap(mixed, axes)(*args, offset=offset))
    assert isinstance(found["sum"], np.ndarray) == bool(chunk_size and size)


def test_chunks_have_derivatives_even_by_a_closure_beside_numpy_inputs():
    p = np.linspace(1, 2, 7)

    def total(scale):
        lane = lambda p: trjax.minimize(lambda x: jnp.exp(x) - scale * p * x, 0.0).x
        return jnp.sum(trjax.batch(lane, chunk_size=3)(p))

    close(jax.value_and_grad(total)(2.0), (np.log(2 * p).sum(), 3.5))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: trjax.batch(jnp.add)(np.ones(2), np.ones(3)), r"\[2, 3\]"),
        (lambda: trjax.batch(jnp.add)(np.ones(2), 1.0), "give None"),
        (lambda: trjax.batch(jnp.add, (0, 0, 0))(np.ones(2), np.ones(2)), "in_axes"),
        (lambda: trjax.batch(jnp.sin, chunk_size=0), "chunk_size"),
        (lambda: trjax.batch(jnp.sin, devices=[]), "devices"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
