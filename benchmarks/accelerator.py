"""What each batch becomes on an A100, in float32. It needs no GPU: run `.ci/cuda` first.

These are counts in a compiled program, and no timings of it.
"""

import argparse
import dataclasses
import functools
import os
import re

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from trjax.kernel import CUDA
from trjax.run import route

from . import batches, cuda_tools, throughput
from .common import environment, print_machine, print_table

WARP = 32
PROBLEMS_A_THREAD = 32  # as for a million lanes, on a card that holds 32,768 such threads


@dataclasses.dataclass(frozen=True)
class Watched(CUDA):
    kernels: list = dataclasses.field(default_factory=list, compare=False)

    def load(self, source):
        self.kernels.append((source, super().load(source)))
        return self.kernels[-1][1]


def timed(function, *arguments):
    """The result, and the CPU seconds with those of child processes, such as ptxas."""
    start = sum(os.times()[:4])
    return function(*arguments), sum(os.times()[:4]) - start


def share_at_work(passes, patience, random):
    """Of one warp, which takes problems from a queue as the kernel does."""
    queue = list(random.choice(passes, WARP * PROBLEMS_A_THREAD))
    work, left, issued = sum(queue), np.zeros(WARP, int), 0
    while len(left := np.array([n or queue.pop() for n in left if n or queue], int)):
        idle = 0
        while left.any() and (idle := idle + np.sum(left == 0)) <= patience:
            left, issued = np.maximum(left - 1, 0), issued + 1
    return work / (WARP * issued)


def launches_of(function, shapes):
    """As text, with the seconds of compiling, or None if it can't be compiled here."""
    jax.clear_caches()
    try:
        compiled, seconds = timed(cuda_tools.compiled, function, *shapes)
    except RuntimeError as error:  # a callback needs a device, or JAX lacks a second derivative
        return print(str(error)[:100]) or "", None
    counts = cuda_tools.count_launches(compiled.as_text())
    return f"{counts.ptx_calls}, {counts.loops}", seconds


def in_kernel(batch, solve, shapes):
    target = route.TARGETS["cuda"] = Watched()
    on_cpu = timed(lambda: jax.jit(solve).lower(*shapes).compile())[1]
    jax.clear_caches()
    routes = []
    explain = lambda *inputs: routes.extend(trjax.explain(solve, *inputs, platform="cuda"))
    on_gpu = timed(jax.eval_shape, explain, *shapes)[1]
    if routes[0].route != "kernel":
        return ["XLA"] + [""] * 8
    source, ptx = target.kernels[-1]
    launches, seconds = launches_of(solve, shapes)
    resources, assembling = timed(cuda_tools.assemble, ptx, "sm_80")
    total = lambda data, starts: jnp.sum(solve(starts, data))
    gradient = launches_of(jax.grad(total, allow_int=True), shapes[::-1])[0]
    evaluations = lambda *lane: batch.solve(*lane, tol=throughput.TOLERANCES["float32"]).evaluations
    passes = np.asarray(jax.jit(jax.vmap(evaluations))(batch.starts, batch.data))
    patience, random = int(re.search(r"%patience = add i32 0, (\d+)", source.text)[1]), np.random
    share = np.mean([share_at_work(passes, patience, random.default_rng(k)) for k in range(20)])
    return [
        launches,
        gradient,
        *(f"{each:.1f}" for each in (on_cpu, seconds or on_gpu, assembling)),
        *(f"{count:,}" for count in (resources.registers, resources.local_bytes, source.scratch)),
        f"{share:.0%}",
    ]


def in_xla(batch, solve, shapes):
    with environment(TRJAX_NATIVE="0"):
        compiled, seconds = timed(cuda_tools.compiled, solve, *shapes)
    counts = cuda_tools.count_launches(compiled.as_text())
    loops = counts.open_loops, counts.fixed_loops, counts.branches_in_loops
    return *loops, counts.kernels_in_loops, f"{seconds:.1f}"


HEADERS = {
    in_kernel: (
        *("Launches, loops", "With the gradient", "Compile s: CPU", "GPU", "`ptxas`"),
        *("Registers", "Local bytes", "Scratch bytes", "Warp at work"),
    ),
    in_xla: ("loops of unknown length", "of fixed length", "branches", "kernels", "compile s"),
}


def main():
    parser, sets = argparse.ArgumentParser(description=__doc__), throughput.SETS
    parser.add_argument("--batches", nargs="+", choices=[*sets, *throughput.ALL], default=["small"])
    parser.add_argument("--lanes", type=int, default=2**16)
    parser.add_argument("--xla", action="store_true", help="the route without the kernel")
    options = parser.parse_args()
    cuda_tools.prepare()
    cuda_tools.stand_in_for_libraries()
    print_machine()
    jax.config.update("jax_enable_x64", False)
    measure, rows = in_xla if options.xla else in_kernel, []
    widened = lambda each: jax.ShapeDtypeStruct((options.lanes, *each.shape[1:]), each.dtype)
    for name in (name for each in options.batches for name in sets.get(each, [each])):
        batch = batches.make(name, "float32", throughput.ALL)
        solve = jax.vmap(functools.partial(throughput.with_trjax, batch))
        shapes = jax.tree.map(widened, (batch.starts, batch.data))
        rows.append((f"`{name}`", *measure(batch, solve, shapes)))
        print(*rows[-1], flush=True)
    print_table(("Batch", *HEADERS[measure]), rows)


if __name__ == "__main__":
    main()
