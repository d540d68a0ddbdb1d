"""The CUDA target with its launch in the simulator, so that a CPU runs what a GPU would."""

import dataclasses
import itertools

import jax
import numpy as np

from trjax.kernel import CUDA
from trjax.run import route

from . import simulator

ORDERS = ("forward", "backward", 1, 2)


@dataclasses.dataclass(frozen=True)
class Simulated(CUDA):
    most_threads: int = 64  # so that even a small batch uses the queue
    order: object = None  # by default, another for each launch
    launches: list = dataclasses.field(default_factory=list, compare=False)  # the latest counts

    def call(self, ptx, blocks, threads, operands, results):
        simulator.interpreter()
        orders = itertools.cycle(ORDERS if self.order is None else [self.order])

        # As bytes, which a callback's thread cannot narrow to 32 bits.
        def launch(*arrays):
            inputs = [np.array(each) for each in arrays]
            outputs = [inputs[0], *(np.full(x.shape, 255, np.uint8) for x in shapes[1:])]
            for each in inputs[1:]:
                each.flags.writeable = False
            counts = simulator.run(ptx, blocks, threads, inputs + outputs, order=next(orders))
            self.launches[:] = [counts]
            return outputs

        shapes = [jax.ShapeDtypeStruct((x.size * x.dtype.itemsize,), np.uint8) for x in results]
        found = jax.pure_callback(launch, shapes, *map(_as_bytes, operands))
        return [_from_bytes(each, like) for each, like in zip(found, results, strict=True)]

    def devices(self):
        return jax.devices("cpu")


def simulate(monkeypatch, target=None):
    """Whatever is lowered for the CPU from now on gets a GPU's kernel, however few its lanes."""
    monkeypatch.setitem(route.TARGETS, "cpu", target or Simulated())
    monkeypatch.setattr(route, "_ENOUGH_THREADS", 1)
    return route.TARGETS["cpu"]


def _as_bytes(array):
    array = array.astype(np.uint8) if array.dtype == bool else array
    return jax.lax.bitcast_convert_type(array, np.uint8).ravel()


def _from_bytes(array, like):
    if like.dtype.itemsize == 1:
        return array.reshape(like.shape).astype(like.dtype)
    return jax.lax.bitcast_convert_type(array.reshape(*like.shape, -1), like.dtype)
