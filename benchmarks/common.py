"""Timing and tables for the benchmark scripts."""

import os
import platform
import re
import resource
import time
import unittest.mock
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
MAC = platform.system() == "Darwin"
ENOUGH_SECONDS = 5  # a run that has taken this long in all is not repeated


def print_machine():
    device, details = jax.devices()[0].device_kind, Path("/proc/cpuinfo")
    if device == "cpu" and details.exists():
        text, cores = details.read_text(), len(os.sched_getaffinity(0))
        name = re.search(r"model name\s*: (.+)|$", text)[1] or platform.machine()
        device = f"{cores} core{'s' * (cores > 1)} of {name}" + " with AVX-512" * (
            "avx512f" in text
        )
    print(f"device: {device}, jax {jax.__version__}\n")


def print_table(header, rows, indent=""):
    """`python -m benchmarks` puts it in the manual, unless it is indented."""
    rows = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    for row in rows:
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(indent + "| " + " | ".join(cells) + " |")
    print(flush=True)


def print_details(header, rows):
    print_table(header, rows, "  ")


def compile_timed(function, *args):
    """The compiled function, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    return compiled, time.perf_counter() - start


def time_in_turns(runs, rounds, clock=time.perf_counter):
    """Each run's result and median seconds. Taking turns spreads the machine's drift evenly."""
    results, seconds = {}, {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            if sum(seconds[name]) > ENOUGH_SECONDS:
                continue
            start = clock()
            results[name] = jax.block_until_ready(run())
            seconds[name].append(clock() - start)
    return results, {name: float(np.median(times)) for name, times in seconds.items()}


def rounded(ratio):
    """To two digits, as no ratio of times is surer than that."""
    return f"{float(f'{ratio:.2g}'):,g}"


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def peak_gigabytes():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if MAC else 2**20)


def environment(**variables):
    """Set these while a program is lowered, which is when trjax reads them."""
    return unittest.mock.patch.dict(os.environ, variables)
