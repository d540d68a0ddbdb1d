"""On a GPU: check every solver there, and time the kernel beside the route in XLA and the peers.

Compiling takes most of the time, so what does not fit in `--minutes` is left out, and named.
"""

import argparse
import functools
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from tests.contract import menu
from tests.contract.solvers import ENTRIES
from tests.contract.test_answers import ANSWERS, FAILURES

from . import batches, throughput
from .common import compile_timed, environment, print_machine, print_table, time_in_turns

COPIES = 256  # of each case, which makes a batch large enough for the kernel
OURS, IN_XLA = "trjax", "trjax in XLA"


def faults_of(entry):
    """The contract's known answers and failures, as lanes of one batch."""
    cases = ANSWERS | FAILURES
    data = menu.stack([case for case, _ in cases.values()] * COPIES)
    lanes = jax.vmap(lambda data: (lambda found: (found.x, found.status))(menu.solve(entry, data)))
    (route,) = trjax.explain(lanes, data)
    faults = [] if route.route == "kernel" else [str(route)]
    x, status = (np.reshape(each, (COPIES, len(cases), -1)) for each in jax.jit(lanes)(data))
    if not (
        np.array_equal(x, x[:1].repeat(COPIES, 0), equal_nan=True) and (status == status[0]).all()
    ):
        faults.append("equal lanes differ")
    for (name, (_, expected)), point, ending in zip(cases.items(), x[0], status[0], strict=True):
        if name in FAILURES:
            is_right = ending == expected
        else:
            is_right = ending == trjax.Status.CONVERGED and np.allclose(point, expected, 1e-6, 1e-6)
        faults += [] if is_right else [name]
    return faults


def faults_of_gradient(dtype):
    logarithm = lambda p: trjax.minimize(lambda x: jnp.exp(x) - p * x, 0 * p, upper=1).x
    p = np.linspace(1, 4, 100_000, dtype=dtype)
    p = p[abs(np.log(p) - 1) > 1e-3]
    found = jax.jit(jax.grad(lambda p: jnp.sum(jax.vmap(logarithm)(p))))(p)
    return [] if np.allclose(found, (p < np.e) / p, 1e-3, 1e-6) else ["wrong"]


def holds_contract():
    faults = {entry.name: faults_of(entry) for entry in ENTRIES}
    faults |= {f"gradient, {x}": faults_of_gradient(x) for x in ("float32", "float64")}
    print_table(("check", "faults"), [(x, ", ".join(y) or "none") for x, y in faults.items()])
    return not any(faults.values())


def measure(name, dtype, label, solve, options):
    batch = batches.make(name, dtype, throughput.ALL)
    rows, own = np.arange(options.lanes) % len(batch.starts), slice(len(batch.starts))
    inputs = jax.tree.map(lambda each: each[rows], (batch.starts, batch.data))
    native = environment(TRJAX_NATIVE=str(int(label != IN_XLA)))
    with jax.enable_x64(dtype == "float64"), native:
        compiled, compiling = compile_timed(jax.vmap(functools.partial(solve, batch)), *inputs)
        run = {label: functools.partial(compiled, *inputs)}
        first = time_in_turns(run, 1)[1][label]  # in which the driver assembles the kernel
        answers, seconds = (each[label] for each in time_in_turns(run, options.rounds))
    data = jax.tree.map(lambda each: each[: options.lanes], batch.data)
    errors = jax.jit(jax.vmap(batch.optimality))(answers[own], data)
    share = float(jnp.mean(errors <= throughput.TOLERANCES[dtype]))
    return share, share * options.lanes / seconds, compiling + max(first - seconds, 0)


def time_batches(options, deadline):
    """The kernel on every batch comes first, and then the others, a batch at a time."""
    names = [name for each in options.batches for name in throughput.SETS.get(each, [each])]
    cases = [(name, dtype) for dtype in options.dtypes for name in names]
    jobs = [(*case, OURS, throughput.with_trjax) for case in cases]
    for name, dtype in cases:
        others = throughput.peers_for(batches.make(name, dtype, throughput.ALL))
        jobs += [
            (name, dtype, *each) for each in (others | {IN_XLA: throughput.with_trjax}).items()
        ]
    rates, rows = {}, []
    for name, dtype, label, solve in jobs:
        cells = ["no time left", "", "", ""]
        if time.monotonic() < deadline:
            share, rate, compiling = measure(name, dtype, label, solve, options)
            lead = rates.setdefault((name, dtype), rate) / rate if rate else np.inf
            cells = [f"{share:.1%}", f"{rate:,.0f}", f"{lead:.1f}", f"{compiling:.1f}"]
            print(name, dtype, label, *cells, flush=True)
        rows.append((f"{name}, {dtype}", label, *cells))
    header = "lanes that count", "solves/s", "the kernel over it", "compile s"
    print_table(("batch", "solver", *header), sorted(rows, key=lambda row: row[0]))


def main():
    parser, sets = argparse.ArgumentParser(description=__doc__), throughput.SETS
    parser.add_argument("--platform", default="cuda", help="as in JAX_PLATFORMS")
    parser.add_argument("--tests", help="run the contract's tests that match, as for pytest -k")
    parser.add_argument("--batches", nargs="+", choices=[*sets, *throughput.ALL], default=["small"])
    parser.add_argument("--dtypes", nargs="+", choices=throughput.TOLERANCES, default=["float32"])
    parser.add_argument("--lanes", type=int, default=2**17)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--minutes", type=float, default=8, help="after which no run begins")
    options, began = parser.parse_args(), time.monotonic()
    platforms = ",".join(dict.fromkeys([options.platform, "cpu"]))  # callbacks need the CPU
    holds = True
    if options.tests is not None:  # before this process takes the device
        tests = [sys.executable, "-m", "pytest", "-n0", "tests/contract", "-k", options.tests]
        with environment(JAX_PLATFORMS=platforms, XLA_FLAGS=""):
            holds = not subprocess.run(tests, cwd=Path(__file__).parent.parent).returncode
    jax.config.update("jax_platforms", platforms)
    try:
        is_there = bool(jax.devices(options.platform))
    except RuntimeError:
        is_there = False
    if not is_there:
        sys.exit(f"JAX finds no {options.platform} device. Install its plugin, as in jax[cuda12].")
    print_machine()
    holds &= holds_contract()
    time_batches(options, began + 60 * options.minutes)
    print(f"The contract {'holds' if holds else 'FAILS'} on {options.platform}.")
    sys.exit(not holds)


if __name__ == "__main__":
    main()
