"""Solves a second under jit(vmap(...)), beside other JAX libraries and C, at equal accuracy."""

import argparse
import functools
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
import optimistix

from . import batches, fields, minpack
from .common import (
    compile_timed,
    environment,
    geometric_mean,
    print_details,
    print_machine,
    print_table,
    rounded,
    time_in_turns,
)

try:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        import jaxopt
except ImportError:
    jaxopt = None
    print("JAXopt is left out, as it is not installed.\n")

TOLERANCES = {"float64": 1e-6, "float32": 1e-3}
# Optimistix stops on the change of x and f. These let nearly all of its lanes reach the above.
CHANGES = {"float64": 1e-8, "float32": 1e-5}
MOST_STEPS = 1000
SETS = {"small": batches.BATCHES, "larger": batches.LARGER, "fields": fields.FIELDS}
ALL = {name: make for each in SETS.values() for name, make in each.items()}


def with_trjax(batch, start, data):
    return batch.solve(start, data, tol=TOLERANCES[start.dtype.name]).x


def with_trjax_defaults(batch, start, data):
    return batch.solve(start, data).x


def with_optimistix(kind, solve, function, start, data):
    solver = kind(CHANGES[start.dtype.name], CHANGES[start.dtype.name])
    return solve(function, solver, start, data, max_steps=MOST_STEPS, throw=False).value


def with_optimistix_bfgs(batch, start, data):
    function = lambda x, data: batch.objective(x, data)
    return with_optimistix(optimistix.BFGS, optimistix.minimise, function, start, data)


def with_optimistix_lm(batch, start, data):
    kind = optimistix.LevenbergMarquardt
    return with_optimistix(kind, optimistix.least_squares, batch.function, start, data)


def with_jaxopt_lm(batch, start, data):
    options = {"tol": TOLERANCES[start.dtype.name], "maxiter": MOST_STEPS}
    solver = jaxopt.LevenbergMarquardt(
        batch.function, solver="cholesky", materialize_jac=True, **options
    )
    return solver.run(start, data).params


def with_jaxopt_bounds(batch, start, data):
    options = {"tol": TOLERANCES[start.dtype.name], "maxiter": MOST_STEPS}
    solver = jaxopt.LBFGSB(lambda x, data: batch.objective(x, data), **options)
    return solver.run(start, (batch.lower, batch.upper), data).params


def by_sine(solve):
    """A solver without bounds gets them by MINUIT's change of variables."""

    def bounded(batch, start, data):
        middle, half = (batch.upper + batch.lower) / 2, (batch.upper - batch.lower) / 2
        inside = lambda angles: middle + half * jnp.sin(angles)
        free = batch._replace(function=lambda angles, data: batch.function(inside(angles), data))
        return inside(solve(free, jnp.arcsin((start - middle) / half), data))

    return bounded


def optax_lbfgs(function, start, tol, most_steps=MOST_STEPS):
    """The point and the step count of L-BFGS, run until the gradient is within `tol`."""
    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(function)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=function)
        return optax.apply_updates(x, updates), state

    def running(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < most_steps) & (jnp.max(jnp.abs(grad)) > tol))

    x, state = jax.lax.while_loop(running, step, (start, optimiser.init(start)))
    return x, optax.tree.get(state, "count")


def with_optax(batch, start, data):
    return optax_lbfgs(lambda x: batch.objective(x, data), start, TOLERANCES[start.dtype.name])[0]


OURS = {"trjax": with_trjax, "trjax, tol=None": with_trjax_defaults}


def peers_for(batch):
    peers = {"Optimistix BFGS": with_optimistix_bfgs, "Optax L-BFGS": with_optax}
    if batch.is_fit:
        peers |= {"Optimistix LM": with_optimistix_lm, "JAXopt LM": with_jaxopt_lm}
    if batch.lower is not None:
        peers = {f"{label}, by sine": by_sine(solve) for label, solve in peers.items()}
        peers["JAXopt L-BFGS-B"] = with_jaxopt_bounds
    return {label: each for label, each in peers.items() if jaxopt or "JAXopt" not in label}


class Summary(NamedTuple):
    gain: float  # over the best JAX peer
    default_gain: float
    compiling: float
    peer_compiling: float
    peer: str
    over_minpack: str
    counted: str

    def cells(self):
        return *map(rounded, self[:2]), *(f"{each:.1f}" for each in self[2:4]), *self[4:]


def measure(name, dtype, rounds, clock):
    """Print the batch's table, and return its summary."""
    batch = batches.make(name, dtype, ALL)
    inputs, runs, compile_seconds = (batch.starts, batch.data), {}, {}
    with jax.enable_x64(dtype == "float64"):  # or some peers would mix the two
        for label, solve in (peers_for(batch) | OURS).items():
            jax.clear_caches()
            lanes = jax.vmap(functools.partial(solve, batch))
            try:
                compiled, compile_seconds[label] = compile_timed(lanes, *inputs)
            except Exception as error:  # such as one that needs reverse mode
                if label in OURS:
                    raise
                print(f"{label} cannot run {name}: {str(error).splitlines()[0][:80]}")
                continue
            runs[label] = functools.partial(compiled, *inputs)
        in_c = minpack.runs(name, batch, MOST_STEPS)
        answers, seconds = time_in_turns(runs := runs | in_c, rounds, clock)
    optimality = jax.jit(jax.vmap(batch.optimality))
    counts = {
        label: int(jnp.sum(optimality(x, batch.data) <= TOLERANCES[dtype]))
        for label, x in answers.items()
    }
    rates = {label: counts[label] / seconds[label] for label in runs}
    best = max((label for label in rates if label not in OURS | in_c), key=rates.get)
    print_details(
        (f"{name}, {dtype}", "lanes that count", "solves/s", "over best JAX peer", "compile s"),
        [
            (
                label,
                f"{counts[label] / len(batch.starts):.1%}",
                f"{rates[label]:,.0f}",
                f"{rates[label] / rates[best]:.2f}",
                f"{compile_seconds[label]:.1f}" if label in compile_seconds else "",
            )
            for label in runs
        ],
    )
    gains = (rates[label] / rates[best] for label in OURS)
    over_c = rounded(rates["trjax"] / max(map(rates.get, in_c))) if in_c else ""
    counted = f"{100 * min(map(counts.get, OURS)) / len(batch.starts):.4g}%"
    return Summary(*gains, *map(compile_seconds.get, ("trjax", best)), best, over_c, counted)


def cores_over_one(name, dtype):
    """These two take turns by themselves: after a peer's run, the first would find cold caches."""
    batch, runs = batches.make(name, dtype, ALL), {}
    for label, setting in {"all": "", "one": "1"}.items():
        lanes = jax.vmap(functools.partial(with_trjax, batch))
        with environment(TRJAX_THREADS=setting):
            compiled = compile_timed(lanes, batch.starts, batch.data)[0]
        runs[label] = functools.partial(compiled, batch.starts, batch.data)
    seconds = time_in_turns(runs, 31)[1]
    return seconds["one"] / seconds["all"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", nargs="+", choices=[*SETS, *ALL], default=["small"])
    parser.add_argument("--cpu-time", action="store_true", help="of all threads, not by the clock")
    parser.add_argument("--dtypes", nargs="+", choices=TOLERANCES, default=["float64"])
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    names = [name for each in options.batches for name in SETS.get(each, [each])]
    clock = time.process_time if options.cpu_time else time.perf_counter
    print_machine()
    for dtype in options.dtypes:
        found = {f"`{name}`": measure(name, dtype, options.rounds, clock) for name in names}
        means = (geometric_mean(each[k] for each in found.values()) for k in range(4))
        found["Geometric mean"] = Summary(*means, "", "", "")
        header = [f"Batch, in {dtype}", "Over the best JAX peer", "With `tol=None`", "Compile s"]
        header += ["The peer's", "That peer", "Over MINPACK", "Lanes that count"]
        rows = [header, *([name, *each.cells()] for name, each in found.items())]
        header, *rows = zip(*(x for x in zip(*rows, strict=True) if any(x[1:])), strict=True)
        print_table(header, rows)
        if jax.default_backend() != "cpu" or options.cpu_time:
            continue
        gains = [cores_over_one(name, dtype) for name in names]
        print(f"all cores over one: geometric mean {geometric_mean(gains):.2f}", end=", ")
        print(f"least {min(gains):.2f}\n")


if __name__ == "__main__":
    main()
