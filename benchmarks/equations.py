"""`root_find` and `fixed_point` beside SciPy, Optimistix and JAXopt.

python -m benchmarks.equations [batches] [systems] [layers] [--cpu-time]
"""

import argparse
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import trjax

from .common import compile_timed, print_details, print_machine, print_table, rounded, time_in_turns
from .equation_problems import SYSTEMS, starts

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it is no longer maintained
    import jaxopt

STEPS = 300


def by_optimistix(entry, solver, **options):
    return lambda fn, x0, data: (
        entry(fn, solver, x0, data, max_steps=STEPS, throw=False, **options).value
    )


def by_jaxopt(kind, **options):
    return lambda fn, x0, data: kind(fn, maxiter=STEPS, **options).run(x0, data).params


def kepler(anomaly, data):
    mean, eccentricity = data
    return anomaly - eccentricity * jnp.sin(anomaly) - mean


def chemistry(concentrations, data):
    """A + B = AB, AB + B = AB2 and 2 A = A2, with the totals of A and of B."""
    (a, b, ab, ab2, a2), (k1, k2, k3, total_a, total_b) = concentrations, data
    return jnp.array(
        [
            k1 * a * b - ab,
            k2 * ab * b - ab2,
            k3 * a**2 - a2,
            a + ab + ab2 + 2 * a2 - total_a,
            b + ab + 2 * ab2 - total_b,
        ]
    )


def small_roots(name, tol, random):
    """The function, its start, a batch of data, and the peers. JAXopt's Broyden is far slower."""
    peers = {
        "Optimistix Newton": by_optimistix(optx.root_find, optx.Newton(0.0, tol**0.5)),
        "Optimistix Dogleg": by_optimistix(optx.root_find, optx.Dogleg(0.0, tol**0.5)),
    }
    if name == "Kepler":
        data = random.uniform([0, 0], [2 * np.pi, 0.9], (100_000, 2))
        peers["JAXopt Bisection"] = lambda fn, x0, data: jaxopt.Bisection(
            fn, 0.0, 2 * np.pi, STEPS, tol, check_bracket=False
        ).run(None, data)[0]
        return kepler, lambda data: data[0], data, peers
    peers["JAXopt Gauss-Newton"] = by_jaxopt(jaxopt.GaussNewton, tol=tol**0.5)
    data = 10 ** random.uniform([-1, -1, -1, -0.5, -0.5], [2, 2, 2, 0.5, 0.5], (10_000, 5))
    return chemistry, lambda data: jnp.zeros(5).at[:2].set(data[3:]), data, peers


def beside_best(seconds, compiling):
    """The fastest peer, trjax's speeds over its, and the seconds in which the two compile."""
    best = min((label for label in seconds if "trjax" not in label), key=seconds.get)
    gains = (rounded(seconds[best] / seconds[x]) for x in ("trjax", "trjax, tol=None"))
    return best, *gains, f"{compiling['trjax']:.1f}; {compiling[best]:.1f}"


BESIDE_BEST = "Best peer", "Speed over it", "With `tol=None`", "Compile s: trjax; the peer"


def batches(clock, tol=1e-10):
    rows, summary = [], []
    for name in ("Kepler", "Chemistry"):
        fn, start, data, peers = small_roots(name, tol, np.random.default_rng(0))
        ours = {
            "trjax": lambda fn, x0, data: trjax.root_find(fn, x0, data, tol=tol).x,
            "trjax, tol=None": lambda fn, x0, data: trjax.root_find(fn, x0, data).x,
        }
        data, runs, compiling = jnp.asarray(data), {}, {}
        for label, solver in (ours | peers).items():
            whole = jax.vmap(lambda data: solver(fn, start(data), data))  # noqa: B023
            compiled, compiling[label] = compile_timed(whole, data)
            runs[label] = functools.partial(compiled, data)
        answers, seconds = time_in_turns(runs, 5, clock)
        for label, x in answers.items():
            solved = np.abs(jax.vmap(fn)(x, data)).reshape(len(x), -1).max(axis=1) <= 10 * tol
            figures = 1e9 * seconds[label] / len(x), seconds[label] / seconds["trjax"]
            figures += 100 * solved.mean(), compiling[label]
            rows.append([name, label, *(f"{each:.1f}" for each in figures)])
        summary.append([f"{name}, {len(data):,} lanes", *beside_best(seconds, compiling)])
    print_details(["Batch", "Solver", "ns a root", "Over trjax", "Solved, %", "Compile s"], rows)
    print_table(["Roots", *BESIDE_BEST], summary)


def systems(_):
    """A run has solved its system if no residual is above 1e-8."""
    rows, totals = [], np.zeros(4, int)
    for fn, usual in SYSTEMS:
        points, value, slope = starts(usual), jax.jit(fn), jax.jit(jax.jacfwd(fn))
        found = jax.jit(jax.vmap(functools.partial(trjax.root_find, fn)))(points)
        theirs = [scipy.optimize.root(value, x, jac=slope, tol=1e-13) for x in points]
        counts = []
        for xs, claims in (
            (found.x, found.success),
            zip(*((r.x, r.success) for r in theirs), strict=True),
        ):
            solved, claims = (
                np.array([np.abs(value(x)).max() <= 1e-8 for x in xs]),
                np.array(claims),
            )
            counts += [np.sum(solved & (claims | bool(counts))), np.sum(claims & ~solved)]
        totals += counts
        endings = (
            f"{trjax.Status(s).name} {n}" for s, n in zip(found.status, found.steps, strict=True)
        )
        rows.append([fn.__name__, len(usual), *counts, ", ".join(endings)])
    header = [
        "System",
        "n",
        "trjax solved",
        "false",
        "hybrj solved",
        "false",
        "trjax's endings, and steps",
    ]
    print_details(header, rows)
    summary = [("trjax", *totals[:2]), ("MINPACK's `hybrj`", *totals[2:])]
    print_table([f"{3 * len(rows)} runs", "Solved", "False successes"], summary)


def layer(state, data):
    weights, drive = data
    return jnp.tanh(weights @ state + drive)


@jax.enable_x64(False)
def layers(clock, sizes=(32, 128, 1000), lanes=64, tol=1e-5):
    """The gradient of a loss by a layer's weights and inputs, in float32."""
    rows, summary, random = [], [], np.random.default_rng(0)
    for size in sizes:
        weights = jnp.float32(0.9 * random.normal(size=(size, size)) / size**0.5)
        drives, targets = jnp.float32(0.5 * random.normal(size=(2, lanes, size)))
        length = tol * size**0.5 / 3  # JAXopt measures a residual by its length
        backward = functools.partial(jaxopt.linear_solve.solve_normal_cg, tol=tol)
        options = {"tol": length, "implicit_diff_solve": backward}
        solvers = {
            "trjax": lambda fn, x0, data: trjax.fixed_point(fn, x0, (data,), tol=tol).x,
            "trjax, tol=None": lambda fn, x0, data: trjax.fixed_point(fn, x0, (data,)).x,
            "JAXopt iteration": by_jaxopt(jaxopt.FixedPointIteration, **options),
            "JAXopt Anderson": by_jaxopt(jaxopt.AndersonAcceleration, ridge=1e-8, **options),
        }
        if size <= 128:  # their derivatives form a matrix for each lane
            solvers |= {
                "Optimistix iteration": by_optimistix(
                    optx.fixed_point, optx.FixedPointIteration(0.0, tol)
                ),
                "Optimistix Newton": by_optimistix(optx.fixed_point, optx.Newton(0.0, tol**0.5)),
            }

        def training_step(solver, weights, drives, targets):
            def loss(weights, drives):
                solve = lambda drive: solver(layer, jnp.zeros_like(drive), (weights, drive))
                return jnp.mean((jax.vmap(solve)(drives) - targets) ** 2)

            return jax.grad(loss, (0, 1))(weights, drives)

        runs, compiling, inputs = {}, {}, (weights, drives, targets)
        for label, solver in solvers.items():
            start = clock()
            compiled, _ = compile_timed(functools.partial(training_step, solver), *inputs)
            runs[label], compiling[label] = functools.partial(compiled, *inputs), clock() - start
        gradients, seconds = time_in_turns(runs, 9, clock)
        truth = exact_gradient(*map(np.float64, inputs))
        for label, (found, _) in gradients.items():
            error = np.abs(found - truth).max() / np.abs(truth).max()
            times = 1e3 * seconds[label], seconds[label] / seconds["trjax"], compiling[label]
            rows.append([size, label, *(f"{each:.2f}" for each in times), f"{error:.0e}"])
        summary.append([f"{size:,} variables", *beside_best(seconds, compiling)])
    print_details(["n", "Solver", "ms a step", "Over trjax", "Compile s", "Gradient's error"], rows)
    print_table(["A training step", *BESIDE_BEST], summary)


def exact_gradient(weights, drives, targets):
    states = adjoints = np.zeros_like(drives)
    for _ in range(100):
        states = np.tanh(states @ weights.T + drives)
    for _ in range(100):
        adjoints = (1 - states**2) * (2 * (states - targets) / targets.size + adjoints @ weights)
    return adjoints.T @ states


def main():
    parts = {"batches": batches, "systems": systems, "layers": layers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--cpu-time", action="store_true")
    options = parser.parse_args()
    print_machine()
    for name in options.parts or parts:
        parts[name](time.process_time if options.cpu_time else time.perf_counter)


if __name__ == "__main__":
    main()
