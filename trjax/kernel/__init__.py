"""A compiler from jaxprs to vector code, with a problem in each lane. It knows no optimisation.

`rules` turns a jaxpr into a `graph` of operations on one problem's numbers, `code` writes that as
LLVM vector code, and `machine` compiles it and hands it to XLA. Private.
"""

from .checks import may_raise
from .compiler import Kernel, Program, compile_kernel
from .kinds import Unsupported
from .machine import return_free_memory

__all__ = ["Kernel", "Program", "Unsupported", "compile_kernel", "may_raise", "return_free_memory"]
