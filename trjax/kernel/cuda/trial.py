"""A small solve with a known answer, which each kind of card must get right before any other."""

import concurrent.futures
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler import Program, compile_kernel
from .target import CUDA

_PROBLEMS, _POINTS, _THREADS = 500, 40, 128  # so that the queue and the scratch memory are used


def failure_of(target: CUDA) -> str | None:
    """What went wrong, if anything did."""
    kinds = {device.device_kind: device for device in reversed(target.devices())}
    # A new thread is outside the caller's traces, meshes and settings.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        for kind, device in kinds.items():
            try:
                pool.submit(_try, target, device).result()
            except Exception as error:
                return f"{kind}, {type(error).__name__}: {' '.join(str(error).split())[:300]}"
    return None


def _try(target: CUDA, device: Any) -> None:
    """Newton's iteration for the root of a weighted mean, which differs widely between lanes."""
    roots = np.arange(1, _PROBLEMS + 1, dtype=np.float32)
    weights = np.linspace(0, 2 / _POINTS, _POINTS, dtype=np.float32)
    data = np.outer(roots**2, np.ones_like(weights))
    mean = lambda data, weights: jnp.sum(data * weights)
    parts = (
        lambda data, weights, x: (x, x > 9),
        lambda data, weights: jnp.float32(1),
        lambda data, weights, x: jnp.abs(x * x / mean(data, weights) - 1) > 1e-4,
        lambda data, weights, x: (x + mean(data, weights) / x) / 2,
    )
    lane = data[0], weights, roots[0]
    program = Program(*(jax.make_jaxpr(f)(*lane[: f.__code__.co_argcount]) for f in parts))
    small = dataclasses.replace(target, most_threads=_THREADS)
    kernel = compile_kernel(program, [(True,), (False,)], [0, 1], small)
    solve = jax.jit(lambda *inputs: kernel((_PROBLEMS,), inputs))
    found, flags = jax.device_get(solve(*jax.device_put((data, weights), device)))
    if not (np.allclose(found, roots, rtol=1e-4) and np.array_equal(flags, found > 9)):
        raise ArithmeticError("its answers are wrong")
