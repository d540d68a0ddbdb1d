"""The five searches for a Cauchy point of Sartenaer (1993), in the textbook's method.

The problems and their dimensions are not the paper's.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from trjax import cauchy, sets

from .common import print_details, print_machine, print_table, time_in_turns
from .large import surface

SEARCHES = (
    cauchy.Armijo,
    cauchy.Goldstein,
    cauchy.Breakpoints,
    cauchy.InexactArmijo,
    cauchy.InexactBisection,
)


def problems(random):
    """A name, a function, starts, and the set."""
    valley = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    upper = np.where(np.arange(20) % 2, 2, 0.9)
    yield "Rosenbrock 20, box", valley, random.uniform(-1.5, 2, (20, 20)), sets.Box(-1.5, upper)
    area, obstacle = surface(24)
    yield "obstacle 576, box", area, random.normal(0, 0.1, (3, 576)), sets.Box(obstacle)
    yield "Rosenbrock 20, ball", valley, random.uniform(-1, 1, (20, 20)), sets.Ball(2.0)
    returns = 1 + 0.1 * random.normal(size=(200, 40)) + 0.02 * random.random(40)
    growth = lambda x: -jnp.mean(jnp.log(returns @ x))
    yield "portfolio 40, simplex", growth, random.dirichlet(np.ones(40), 20), sets.Simplex()


def as_printed(search):
    """The projected searches start from a parameter of one."""
    projects = issubclass(search, cauchy.Armijo | cauchy.Goldstein)
    return search(initial=1.0) if projects else search()


def counting(search, counts):
    """The search, but it reports its projections or oracle calls to the host."""

    class Counting(search):
        def _search(self, quadratic, view, descent, radius, wanted):
            found = super()._search(quadratic, view, descent, radius, wanted)
            jax.debug.callback(counts.append, found.calls)
            return found

    return as_printed(Counting)


def compare(name, function, starts, region, rounds):
    def run(search):
        solver = trjax.TrustRegion(cauchy=search, textbook=True)
        solve = lambda x: trjax.minimize(function, x, constraints=region, solver=solver, tol=1e-5)
        return jax.jit(lambda starts: jax.lax.map(solve, starts)).lower(starts).compile()

    runs, calls = {}, {}
    for search in SEARCHES:
        if search is not cauchy.Breakpoints or isinstance(region, sets.Box):
            counts = []
            jax.block_until_ready(run(counting(search, counts))(starts))
            jax.effects_barrier()
            calls[search], runs[search] = (
                np.sum(counts),
                functools.partial(run(as_printed(search)), starts),
            )
    solutions, seconds = time_in_turns(runs, rounds)
    for search, solution in solutions.items():
        assert solution.success.all(), f"{search.__name__} fails on {name}"
        count = len(starts)
        means = solution.steps.mean(), calls[search] / count, 1e3 * seconds[search] / count
        yield name, search.__name__, *(f"{mean:.0f}" for mean in means[:2]), f"{means[2]:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds, random = parser.parse_args().rounds, np.random.default_rng(0)
    print_machine()
    rows = [row for problem in problems(random) for row in compare(*problem, rounds)]
    print_details(("problem", "search", "steps", "calls", "ms"), rows)
    cells = {row[:2]: f"{row[2]}; {row[3]}" for row in rows}
    names, problems_run = [x.__name__ for x in SEARCHES], dict.fromkeys(row[0] for row in rows)
    summary = [(x, *(cells.get((x, name), "") for name in names)) for x in problems_run]
    print_table(("Steps; calls", *(f"`{name}`" for name in names)), summary)


if __name__ == "__main__":
    main()
