"""NVIDIA's assembler and XLA's GPU compiler for the tests, which skip if `.ci/cuda` hasn't run.

With TRJAX_REQUIRE_CUDA_TOOLS=1 they fail instead.
"""

import functools
import multiprocessing
import os
import unittest.mock
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import jax
import pytest

from benchmarks import cuda_tools


def require():
    if reason := cuda_tools.absence():
        (pytest.fail if os.environ.get("TRJAX_REQUIRE_CUDA_TOOLS") == "1" else pytest.skip)(reason)


def architectures():
    require()
    return cuda_tools.architectures()


def assemble(ptx, architecture):
    require()
    return cuda_tools.assemble(ptx, architecture)


def with_compiler(function, *arguments):
    """Call a function in a process in which `cuda_tools.compiled` works, and return its result.

    The plugin would change JAX for every later test in this one. The function, its arguments and
    its result must pickle. It sees this process's x64 mode and TRJAX_ variables, and no patches.
    """
    require()
    variables = {name: value for name, value in os.environ.items() if name.startswith("TRJAX_")}
    settings = jax.config.jax_enable_x64, variables
    try:
        return _worker().submit(_call, *settings, function, arguments).result()
    except BrokenProcessPool:  # XLA aborts on some mistakes, which should fail only one test
        _worker.cache_clear()
        raise


def launches(function, *arguments):
    """The `Launches` of `jit(function)` on an A100. The arguments may be shapes."""
    return with_compiler(_launches, function, arguments)


@functools.cache
def _worker():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin)


def _begin():
    for name in [name for name in os.environ if name.startswith("TRJAX_")]:
        del os.environ[name]  # each call brings its own
    cuda_tools.prepare()


def _call(is_x64, variables, function, arguments):
    jax.config.update("jax_enable_x64", is_x64)
    jax.clear_caches()  # a program lowered under other variables would be reused
    with unittest.mock.patch.dict(os.environ, variables):
        return function(*arguments)


def _launches(function, arguments):
    return cuda_tools.count_launches(cuda_tools.compiled(function, *arguments).as_text())
