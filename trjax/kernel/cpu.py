"""The CPU as a target: a problem in each lane of a vector, on XLA's threads."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from . import machine
from .code import vector_driver
from .code.module import Source, Translation, settings
from .kinds import Unsupported
from .target import Target

_MOST_SCRATCH = 2**29  # bytes for each thread, of which a branch that is not taken touches none


@dataclasses.dataclass(frozen=True)
class CPU(Target):
    processor: machine.Processor | None = None  # by default, the host's
    keeps_subnormals = False  # as in XLA
    has_vectors = True

    def source(self, translation: Translation) -> Source:
        processor = self.processor or machine.host()
        lanes = max(processor.vector_bytes, 32) // translation.widest_float
        source = vector_driver.source(translation, lanes, processor.attributes)
        if source.scratch > _MOST_SCRATCH:
            megabytes = source.scratch >> 20
            raise Unsupported(f"its arrays need {megabytes:,} MB a thread, too large to gain")
        return source

    def load(self, source: Source) -> str:
        return machine.register(source.text)

    def launch(
        self, loaded: str, source: Source, sizes: Sequence[int], inputs: Any, outputs: Any
    ) -> Sequence[jax.Array]:
        return jax.ffi.ffi_call(loaded, outputs)(settings(sizes, thread_limit()), *inputs)


def direct_call(
    loaded: str, source: Source, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]
) -> Callable[[], None]:
    """A call for one problem without XLA, whose dispatch costs more than a small kernel.

    The arrays must be real, contiguous and not empty.
    """
    buffers = [np.zeros(source.scratch + 64, np.uint8), *inputs, *outputs]
    table = np.array([each.ctypes.data for each in buffers], np.uintp)
    first, aligned = table.ctypes.data, -(-int(table[0]) // 64) * 64  # no settings are read
    after_inputs = first + table.itemsize * (1 + len(inputs))
    call: Any = functools.partial(machine.alone(loaded), aligned, first, after_inputs)
    call.keeps_alive = buffers, table
    return call


def thread_limit() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    setting = os.environ.get("TRJAX_THREADS", "").strip()
    if setting and not (setting.isdecimal() and int(setting) > 0):
        raise ValueError(f"TRJAX_THREADS must be a positive whole number, but is {setting!r}.")
    return min(int(setting or cores or 1), cores or 1)
