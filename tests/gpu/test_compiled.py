"""The kernel through NVIDIA's assembler, and its launch through XLA's GPU compiler."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from trjax.kernel import CUDA
from trjax.run import route

from ..kernel.compare import kernel_of
from ..kernel.test_machine import everything
from . import toolchain

thorough = pytest.mark.thorough


def decay(curve, start=None):
    times = np.linspace(0, 1, len(curve), dtype=curve.dtype)
    start = curve[:2] if start is None else start
    return trjax.least_squares(lambda x: x[0] * jnp.exp(-x[1] * times) - curve, start).x


def on_a_circle(target):
    circle = trjax.Equality(lambda x: x @ x - 1)
    cost = lambda x: jnp.sum((x - target) ** 2)
    return trjax.minimize(cost, target, lower=-0.5, constraints=circle).x


def decays(curves, start):
    return jax.vmap(decay, (0, None))(curves, start)


@dataclasses.dataclass(frozen=True)
class Recorded(CUDA):
    texts: list = dataclasses.field(default_factory=list, hash=False)

    def call(self, ptx, *rest):
        self.texts.append(ptx)
        return super().call(ptx, *rest)


def ptx_of(function, size, dtype, monkeypatch):
    monkeypatch.setitem(route.TARGETS, "cuda", target := Recorded())
    traced = jax.jit(jax.vmap(function)).trace(jax.ShapeDtypeStruct((2**16, size), dtype))
    traced.lower(lowering_platforms=("cuda",))
    (ptx,) = target.texts
    return ptx


def test_a_batch_is_one_launch():
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(2**20, 50), (2,)])
    counts = toolchain.launches(decays, *shapes)
    assert (counts.ptx_calls, counts.loops) == (1, 0)
    assert counts.other_kernels <= 1  # the copy that starts the queue


@pytest.mark.parametrize("points", [50, pytest.param(5000, marks=thorough)])
def test_long_arrays_take_no_local_memory(points, monkeypatch):
    ptx = ptx_of(decay, points, "float32", monkeypatch)
    assert ".local" not in ptx and toolchain.assemble(ptx, "sm_80").local_bytes <= 512


@thorough
def test_every_architecture_assembles_it(monkeypatch):
    inputs = np.ones((1, 40, 3)), np.ones((1, 2), "i4")
    texts = [
        kernel_of(everything, inputs, target=CUDA())[0].loaded,
        ptx_of(decay, 50, "float64", monkeypatch),
        ptx_of(on_a_circle, 3, "float32", monkeypatch),
    ]
    for ptx in texts:
        assert ".extern" not in ptx  # the driver would have no library to link
        for architecture in toolchain.architectures():
            assert toolchain.assemble(ptx, architecture).registers > 0
