"""Whether a solve runs as a kernel, and running it as one."""

import functools
import math
import os
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..hints import SUITS_KERNEL
from ..kernel import (
    CPU,
    CUDA,
    Kernel,
    Target,
    Unsupported,
    compile_kernel,
    failure_of,
    return_free_memory,
)
from ..sparse.host import HOST_CALL
from ..tracing.closures import has_name, has_operation, largest_array, largest_product, programs_in
from ..tracing.narrowing import warn
from .plan import Plan
from .ticker import Reading, watched_while

# The entries of one problem's largest array. Beyond them XLA is faster, as it spreads an array
# over the cores; a kernel has only other problems to put there.
_LARGEST_ALONE, _LARGEST_IN_BATCH = 2**19, 2**21
_LARGEST_PRODUCT_ALONE = 2**23  # multiplications, beyond which BLAS repays XLA's time to compile
# On a GPU, by estimate and not by measurement: the instructions that a thread runs in the time of
# one launch, the operations that XLA fuses into one, and the threads that keep up with its kernels.
_LAUNCH, _FUSED, _ENOUGH_THREADS = 1000, 40, 4096
_USUAL_TRIPS = 3
TARGETS: dict[str, Target] = {"cpu": CPU(), "cuda": CUDA()}
PROGRESS_CHUNK = 2**12  # the fewest lanes between two moves of a bar
_LARGE_BATCH = 64  # lanes, from which a fallback to XLA is worth a warning
_TO_SILENCE = 'To silence this, call warnings.simplefilter("ignore", trjax.FallbackWarning).'


class FallbackWarning(UserWarning):
    """A large batch runs in plain XLA, as the kernel lacks one of its operations. Or all solves on
    a GPU do, as the kernel has failed its trial there.

    `warnings.simplefilter("ignore", trjax.FallbackWarning)` silences it.
    """


class Batch(NamedTuple):
    sizes: tuple[int, ...]  # of the axes of nested vmaps, outermost first
    owned: tuple[tuple[bool, ...], ...]  # which of them each operand has
    wanted: tuple[int, ...]  # the outputs that are used


def choose_kernel(platform: str, plan: Plan, batch: Batch, operands: Sequence[Any]) -> Kernel | str:
    """The kernel, or the reason why there is none."""
    meshes, target = (each.sharding.mesh for each in operands), TARGETS.get(platform)
    if target is None:
        return f"the kernel is for a CPU or an NVIDIA GPU, and the platform is {platform}"
    if os.environ.get("TRJAX_NATIVE") == "0":
        return "TRJAX_NATIVE is 0"
    if not plan.refills:
        return "a trjax.blackbox calls back to Python"
    if any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes):
        return "XLA spreads its inputs over devices; trjax.batch gives each device a kernel"
    if has_operation(plan.program, (HOST_CALL,)) and not has_name(plan.program, SUITS_KERNEL):
        return "its factorisations call back to Python"
    if plan.read is not None and not batch.sizes:
        return "progress=True calls back to Python between steps"
    if isinstance(target, CUDA) and (failure := _trial(target)):
        return failure
    if (target, batch) not in plan.kernels:
        plan.kernels[target, batch] = _compile(target, plan, batch)
    return plan.kernels[target, batch]


@functools.cache
def _trial(target: CUDA) -> str | None:
    if (failure := failure_of(target)) is None:
        return None
    reason = f"the kernel failed its trial on this GPU ({failure})"
    warn(f"Solves run in plain XLA, because {reason}. {_TO_SILENCE}", FallbackWarning)
    return reason


def _compile(target: Target, plan: Plan, batch: Batch) -> Kernel | str:
    is_alone = not batch.sizes and isinstance(target, CPU)
    most = _LARGEST_ALONE if is_alone else _LARGEST_IN_BATCH
    entries = largest_array(plan.program)
    if entries > most and not has_name(plan.program, SUITS_KERNEL):
        where = "outside a batch" if is_alone else "in one problem"
        return f"an array of {entries:,} entries is too large to gain (over {most:,} {where})"
    if is_alone and (terms := largest_product(plan.program)) > _LARGEST_PRODUCT_ALONE:
        return f"a product of {terms:,} terms is too large to gain outside a batch"
    is_short = plan.is_flat and bool(batch.sizes)  # for one problem, compiling takes the time
    passes = plan.passes * math.prod(batch.sizes)
    try:
        with jax.enable_x64(plan.x64):  # some rules trace a library's own code
            kernel = compile_kernel(plan.program, *batch[1:], target, is_short, passes)
        if isinstance(target, CUDA):
            _check_gain(target.threads(kernel.source, math.prod(batch.sizes)), kernel, plan, batch)
        _ = kernel.loaded
    except Unsupported as error:
        return str(error)
    except Exception as error:  # whatever it was, XLA can still solve it
        first_lines = " ".join(str(error).splitlines()[:2])[:300]
        return f"the kernel could not be built ({type(error).__name__}: {first_lines})"
    # A plan goes when JAX's caches drop its solver, and megabytes of small blocks go with it.
    weakref.finalize(plan, return_free_memory).atexit = False
    return kernel


def _check_gain(threads: int, kernel: Kernel, plan: Plan, batch: Batch) -> None:
    """XLA spreads a problem's arrays over a GPU, but pays for each launch."""
    busy, work = min(threads, math.prod(batch.sizes)), kernel.source.work
    launches = 1 + _launches(plan.program.advance or plan.program.finish)
    if work * (1 - busy / _ENOUGH_THREADS) > _LAUNCH * launches:
        raise Unsupported(
            f"a step of about {work:,.0f} instructions, in only {busy:,} threads of a GPU, is too "
            "large to gain"
        )


def _launches(program: Any) -> float:
    total = 0.0
    for equation in program.eqns:
        name, options = equation.primitive.name, equation.params
        trips = options["length"] if name == "scan" else _USUAL_TRIPS if name == "while" else 0
        inner = sum(map(_launches, programs_in(list(options.values()))))
        total += trips * (1 + inner) if trips else inner or 1 / _FUSED
    return total


def misses_kernel(platform: str, plan: Plan, batch: Batch) -> bool:
    """Whether it is a solve whose program was offered to the kernel, and refused."""
    return plan.is_solve and isinstance(plan.kernels.get((TARGETS.get(platform), batch)), str)


def warn_of_fallback(reason: str, plan: Plan, batch: Batch) -> None:
    is_large = math.prod(batch.sizes) >= _LARGE_BATCH
    if is_large and reason.startswith(Unsupported.LACKS) and not plan.has_warned:
        warn(
            f"This batch runs in plain XLA, which is often many times slower, because {reason}. "
            + _TO_SILENCE,
            FallbackWarning,
        )
        plan.has_warned = True


def in_kernel(kernel: Kernel, plan: Plan, batch: Batch, *operands: Array) -> list[Array]:
    if plan.read is None or 0 in batch.sizes:
        return kernel(batch.sizes, operands)
    size, inner = batch.sizes[0], math.prod(batch.sizes[1:])
    width = min(size, max(-(-PROGRESS_CHUNK // inner), size // 100))

    def store(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        start, outputs = carry  # the last chunk slides back to fit, and so repeats some lanes
        cut = lambda x, axes: lax.dynamic_slice_in_dim(x, start, width) if axes[0] else x
        chunk = kernel((width, *batch.sizes[1:]), list(map(cut, operands, batch.owned)))
        put = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        return start + width, list(map(put, outputs, chunk))

    avals = [plan.program.finish.out_avals[each] for each in batch.wanted]
    first = jnp.zeros((), jnp.int32), [jnp.zeros(batch.sizes + x.shape, x.dtype) for x in avals]
    read = lambda carry: Reading(jnp.minimum(carry[0], size) * inner, size * inner)
    return watched_while(lambda carry: carry[0] < size, store, first, "lane", read)[1]
