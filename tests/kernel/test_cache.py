"""Machine code in the folder of JAX's persistent cache."""

import os
import subprocess
import sys

import jax
import pytest

from trjax.kernel.cache import cached

SCRIPT = """
import sys, jax, jax.numpy as jnp, trjax
if sys.argv[1] == "again":
    trjax.kernel.machine.machine_code = None
solve = jax.vmap(lambda p: trjax.minimize(lambda x: jnp.exp(x) - p * x, 0.0).x)
p = jnp.arange(1.0, 9.0)
assert trjax.explain(solve, p)[0].route == "kernel"
assert jnp.allclose(solve(p), jnp.log(p), atol=1e-4)
"""


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "trjax"
    jax.config.update("jax_compilation_cache_dir", before)


def test_code_is_made_once_for_each_key(folder):
    found = [
        cached(key, lambda code=code: code)
        for key, code in zip("aba", (b"1", b"2", b"3"), strict=True)
    ]
    assert found == [b"1", b"2", b"1"] and len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-1], lambda old: old + b"!"])
def test_a_damaged_file_is_replaced(folder, damage):
    cached("key", lambda: b"old")
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert cached("key", lambda: b"new") == cached("key", lambda: b"newer") == b"new"


def test_a_folder_that_cannot_be_written_does_no_harm(folder):
    folder.touch()
    assert cached("key", lambda: b"code") == b"code"


@pytest.mark.thorough
def test_another_process_does_not_compile(tmp_path):
    for run, seed in (("first", "1"), ("again", "2")):
        settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, "-c", SCRIPT, run], env=os.environ | settings, check=True)
