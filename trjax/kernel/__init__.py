"""A compiler from jaxprs to a kernel that works through a batch. It knows no optimisation.

`rules` turns a jaxpr into a `graph` of operations on one problem's numbers, `code` writes that for
LLVM, and a `Target` compiles it and hands it to XLA. Private.
"""

from .checks import may_raise
from .compiler import Kernel, Program, compile_kernel
from .cpu import CPU, direct_call
from .cuda.target import CUDA
from .cuda.trial import failure_of
from .kinds import Unsupported
from .machine import return_free_memory
from .target import Target

__all__ = [
    "CPU",
    "CUDA",
    "Kernel",
    "Program",
    "Target",
    "Unsupported",
    "compile_kernel",
    "direct_call",
    "failure_of",
    "may_raise",
    "return_free_memory",
]
