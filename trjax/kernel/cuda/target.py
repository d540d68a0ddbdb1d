"""The code, the grid and the memory of a launch."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .. import machine
from ..code import warp_driver
from ..code.module import Source, Translation, settings
from ..kinds import Unsupported
from ..target import Target
from .custom_call import ptx_call

# The oldest with votes in divergent code. The driver assembles it for the card that is there.
_PROCESSOR = machine.Processor("nvptx64-nvidia-cuda", "sm_70", "+ptx70")
_BLOCK = 64  # threads; they share nothing, and small blocks spread a small batch over the card
_MOST_PARAMETERS = 512  # in the 4 KB that CUDA allows
_USUAL_POOL = 2**34  # bytes that JAX may allocate on a card, where there is none to ask
_SHARE = 8  # a launch's scratch memory is at most this part of that


@dataclasses.dataclass(frozen=True)
class CUDA(Target):
    # More than a card holds of kernels like these. Those that start late find the queue empty.
    most_threads: int = 2**16
    keeps_subnormals = True  # no mode flushes those of float64

    def source(self, translation: Translation) -> Source:
        if (count := len(translation.inputs) + len(translation.outputs)) + 3 > _MOST_PARAMETERS:
            raise Unsupported(f"a launch cannot take its {count:,} arrays")
        source = warp_driver.source(translation)
        if source.scratch * _BLOCK > self._most_memory:
            megabytes = source.scratch >> 20
            raise Unsupported(f"its arrays need {megabytes:,} MB a thread, too large to gain")
        return source

    def load(self, source: Source) -> str:
        return machine.compiled(source.text, _PROCESSOR, assembly=True).decode()

    def threads(self, source: Source, problems: int) -> int:
        most = min(self.most_threads, self._most_memory // max(source.scratch, 1))
        return _BLOCK * min(-(-problems // _BLOCK), most // _BLOCK)

    def launch(
        self, loaded: str, source: Source, sizes: Sequence[int], inputs: Any, outputs: Any
    ) -> Sequence[jax.Array]:
        threads, queue = self.threads(source, math.prod(sizes)), settings(sizes, 0)
        scratch = jax.ShapeDtypeStruct((threads, max(source.scratch, 1)), np.uint8)
        results = [jax.ShapeDtypeStruct(queue.shape, queue.dtype), scratch, *outputs]
        return self.call(loaded, threads // _BLOCK, _BLOCK, [queue, *inputs], results)[2:]

    def call(self, ptx: str, blocks: int, threads: int, operands: Any, results: Any) -> Any:
        """The first result starts as a copy of the first operand."""
        return ptx_call(ptx, warp_driver.ENTRY, blocks, threads, operands, results)

    @functools.cached_property
    def _most_memory(self) -> int:
        pools = ((each.memory_stats() or {}).get("bytes_limit") for each in self.devices())
        return min(filter(None, pools), default=_USUAL_POOL) // _SHARE

    def devices(self) -> list[Any]:
        try:
            return list(jax.local_devices(backend="cuda"))
        except RuntimeError:  # a program can be compiled for a card that is not here
            return []
