"""The loops, kernels and waits of each batch, as XLA compiles it for an A100. It needs no GPU.

Run `.ci/cuda` first. These are counts in a compiled program, and no timings of it.
"""

import argparse
import functools
import os

import jax

from . import batches, cuda_tools, throughput
from .common import print_table

COLUMNS = {
    "ptx_calls": "kernels of trjax",
    "other_kernels": "of XLA",
    "open_loops": "loops of unknown length",
    "fixed_loops": "of fixed length",
    "branches_in_loops": "branches",
    "kernels_in_loops": "kernels in them",
}


def processor_seconds():
    """With those of child processes, as XLA runs ptxas in one."""
    return sum(os.times()[:4])


def measure(name, lanes):
    batch = batches.make(name, "float32")
    solve = jax.vmap(functools.partial(throughput.with_trjax, batch))
    widened = lambda each: jax.ShapeDtypeStruct((lanes, *each.shape[1:]), each.dtype)
    start = processor_seconds()
    compiled = cuda_tools.compiled(solve, *jax.tree.map(widened, (batch.starts, batch.data)))
    seconds = processor_seconds() - start
    counts = cuda_tools.count_launches(compiled.as_text())
    return name, *(getattr(counts, each) for each in COLUMNS), f"{seconds:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", nargs="+", choices=batches.BATCHES, default=batches.BATCHES)
    parser.add_argument("--lanes", type=int, default=2**16)
    options = parser.parse_args()
    cuda_tools.prepare()
    jax.config.update("jax_enable_x64", False)
    rows = [measure(name, options.lanes) for name in options.batches]
    print_table(("batch", *COLUMNS.values(), "compiling (CPU s)"), rows)


if __name__ == "__main__":
    main()
