"""What a kernel is compiled for. The graph, rules, mathematics and emitter are shared."""

import abc
from collections.abc import Sequence
from typing import Any

import jax

from .code.module import Source, Translation


class Target(abc.ABC):
    """Equal targets get equal kernels."""

    keeps_subnormals: bool
    has_vectors = False

    @abc.abstractmethod
    def source(self, translation: Translation) -> Source:
        """LLVM's text, with an entry point that works through a batch."""

    @abc.abstractmethod
    def load(self, source: Source) -> str:
        """Compile it, and give what `launch` needs. It may raise `Unsupported`."""

    @abc.abstractmethod
    def launch(
        self, loaded: str, source: Source, sizes: Sequence[int], inputs: Any, outputs: Any
    ) -> Sequence[jax.Array]:
        """Buffers of the shapes in `outputs`, for a batch with axes of these `sizes`."""
