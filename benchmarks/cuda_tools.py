"""XLA's GPU compiler and NVIDIA's assembler, which `.ci/cuda` installs. They need no GPU."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib
from jax.experimental import topologies

FOLDER = Path(sys.prefix, "cuda-tools")
TOOLKIT = FOLDER / "nvidia" / "cuda_nvcc"
PTXAS = TOOLKIT / "bin" / "ptxas"

# From NVIDIA's data sheet, as XLA's description of a target.
_LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 8}",
    "runtime_version": '"12.9.0"',
    "driver_version": '"12.9.0"',
}
_DEVICE = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
TARGET = f'gpu_device_info {{{_DEVICE}}} platform_name: "CUDA" dnn_version_info {{major: 9}}'
PTX_CALL = "__gpu$xla.gpu.ptx"
_LAUNCHES = {"fusion", "custom-call", "copy", "sort", "triangular-solve"}


class Resources(NamedTuple):
    """What each thread needs. The local memory includes the room for spilled registers."""

    registers: int
    local_bytes: int
    spilled_bytes: int


class Launches(NamedTuple):
    """Counts in a compiled program. What a loop or a branch holds is counted once."""

    ptx_calls: int = 0
    other_kernels: int = 0
    kernels_in_loops: int = 0  # of both kinds
    open_loops: int = 0  # of unknown length, so the host waits for the device in each pass
    fixed_loops: int = 0
    branches_in_loops: int = 0

    @property
    def loops(self):
        return self.open_loops + self.fixed_loops


def absence():
    """Why the tools can't be used, or None if they can."""
    if (FOLDER / f"for-jaxlib-{jaxlib.__version__}").exists():
        return None
    return f"no CUDA tools for this jaxlib: run .ci/cuda {sys.executable}"


def _ptxas(*options):
    finished = subprocess.run([PTXAS, *options], capture_output=True, text=True)
    if finished.returncode:
        raise RuntimeError(f"ptxas failed:\n{finished.stderr[:4000]}")
    return finished.stdout + finished.stderr


def architectures():
    newest = max(map(int, re.findall(r"'sm_(\d+)'", _ptxas("--help"))))
    return tuple(f"sm_{number}" for number in sorted({75, 80, 90, newest}))


def assemble(ptx, architecture):
    """The resources of the module's one entry, with those of the functions that it calls."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(ptx)
        report = _ptxas("-v", f"-arch={architecture}", "-o", source.with_suffix(".cubin"), source)
    numbers = lambda what: [int(each) for each in re.findall(rf"(\d+) {what}", report)]
    (registers,) = numbers("registers")
    local_bytes = max(numbers("bytes (?:stack frame|cumulative stack size)"))
    return Resources(registers, local_bytes, sum(numbers("bytes spill stores")))


def prepare():
    """Give this process XLA's GPU compiler, before JAX first computes. That stays on the CPU."""
    if reason := absence():
        raise SystemExit(reason)
    sys.path.insert(0, str(FOLDER))
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={TOOLKIT} --xla_gpu_autotune_level=0"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")


def stand_in_for_libraries():
    """XLA compiles a call of cuSOLVER only if it has a handler, which needs a GPU. Any will do."""
    from jaxlib import lapack

    handler = lapack.registrations()["cpu"][0][1]
    for name in ("syevd", "potrf", "getrf", "geqrf", "orgqr", "gesvdj"):
        jax.ffi.register_ffi_target(f"cusolver_{name}_ffi", handler, platform="CUDA")


def compiled(function, *arguments):
    """Compile for an A100, after `prepare`. Only the arguments' shapes and types are read."""
    topology = topologies.get_topology_desc("a100", "cuda", target_config=TARGET, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    placed = lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding)
    return jax.jit(function).lower(*jax.tree.map(placed, arguments)).compile()


def count_launches(text):
    """From the text of a compiled program."""
    computations = {}
    for block in text.split("\n}"):
        if header := re.search(r"^(ENTRY )?%(\S+) \(.*\{$", block, re.MULTILINE):
            computations["entry" if header[1] else header[2]] = block[header.end() :].splitlines()
    counts = dict.fromkeys(Launches._fields, 0)

    def visit(name, is_looped):
        for line in computations[name]:
            operation = re.search(r"[\])}] ([a-z-]+)\(", line)
            kind = operation[1] if operation else None
            if kind in _LAUNCHES:
                counts["ptx_calls" if f'target="{PTX_CALL}"' in line else "other_kernels"] += 1
                counts["kernels_in_loops"] += is_looped
            counts["branches_in_loops"] += is_looped and kind == "conditional"
            if kind == "while":
                counts["fixed_loops" if "known_trip_count" in line else "open_loops"] += 1
            if kind in ("while", "conditional", "call", "async-start"):
                for inner in set(re.findall(r"%([\w.-]+)", line)[1:]) & set(computations):
                    visit(inner, is_looped or kind == "while")

    visit("entry", False)
    return Launches(**counts)
