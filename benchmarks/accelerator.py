"""The loops, kernels and waits of each batch, as XLA compiles it for an A100. It needs no GPU.

It needs the packages jax-cuda12-plugin and jax-cuda12-pjrt at jax's version, and
nvidia-cuda-nvcc-cu12. These are counts in a compiled program, and no timings.
"""

import argparse
import functools
import importlib.util
import os
import re
from collections import Counter

import jax
from jax.experimental import topologies

from . import batches, throughput
from .common import print_table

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
LAUNCHES = {"fusion", "custom-call", "copy", "sort", "triangular-solve"}


def compiled_text(function, inputs, lanes):
    topology = topologies.get_topology_desc("a100", "cuda", target_config=TARGET, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    widened = lambda x: jax.ShapeDtypeStruct((lanes, *x.shape[1:]), x.dtype, sharding=sharding)
    return jax.jit(jax.vmap(function)).lower(*jax.tree.map(widened, inputs)).compile().as_text()


def count_in_loops(text):
    """The operations inside any loop, each counted once, and the loops and branches."""
    computations = {}
    for block in text.split("\n}"):
        if header := re.search(r"^(ENTRY )?%(\S+) \(.*\{$", block, re.MULTILINE):
            computations["entry" if header[1] else header[2]] = block[header.end() :].splitlines()
    counts = Counter()

    def visit(name, looped):
        for line in computations[name]:
            operation = re.search(r"[\])}] ([a-z-]+)\(", line)
            kind = operation[1] if operation else None
            counts["kernels"] += looped and kind in LAUNCHES
            counts["branches"] += looped and kind == "conditional"
            if kind == "while":
                counts["fixed" if "known_trip_count" in line else "open"] += 1
            if kind in ("while", "conditional", "call"):
                for inner in set(re.findall(r"%([\w.-]+)", line)[1:]) & set(computations):
                    visit(inner, looped or kind == "while")

    visit("entry", False)
    return [counts[name] for name in ("open", "fixed", "branches", "kernels")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", nargs="+", choices=batches.BATCHES, default=batches.BATCHES)
    parser.add_argument("--lanes", type=int, default=2**16)
    options = parser.parse_args()
    toolkit = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0]
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", False)
    rows = []
    for name in options.batches:
        batch = batches.make(name, "float32")
        solve = functools.partial(throughput.with_trjax, batch)
        text = compiled_text(solve, (batch.starts, batch.data), options.lanes)
        rows.append((name, *count_in_loops(text)))
    header = ("batch", "loops of unknown length", "of fixed length", "branches", "kernels in them")
    print_table(header, rows)


if __name__ == "__main__":
    main()
