"""The runs behind the stored states. As a script, it resumes one and saves the next states."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import trjax

from ..contract.solvers import ENTRIES, Entry
from ..helpers import rosenbrock

SEARCH = trjax.GeneratingSetSearch()
_STORED = ("default", "cg", "bfgs", "sr1", "lbfgs", "sqp", "augmented", "structured")
RUNS = {
    entry.name: entry
    for entry in (
        *(entry for entry in ENTRIES if entry.name in _STORED),
        Entry("search", SEARCH),
        Entry("fletcher", trjax.SQP(), constraints=trjax.Equality(lambda x: x[0] - x[1] ** 3)),
    )
}
START = np.array([0.5, 2.0])
OPTIMISERS = {
    "default": trjax.optax.trust_region(),
    "lbfgs": trjax.optax.trust_region(
        trjax.models.LBFGS(), radius=trjax.radius.Recursive(), reference=trjax.Nonmonotone()
    ),
}


FIT = trjax.Problem.least_squares(lambda x: (10 * (x[1] - x[0] ** 2), 1 - x[0]), upper=3)


def _chain(x):
    return x[1:] - x[:-1] ** 3, x - 1


def _tangled(x):
    return x**3 + jnp.mean(x) - 2


def _squares(x):
    return sum(jnp.sum(each**2) for each in _chain(x))


# With the default solver: a problem, its start, and whether it is solved as sparse. Every entry of
# each answer is 1, where the bounded fit is held by its bound.
BY_DEFAULT = {
    "bounded_fit": (
        trjax.Problem.least_squares(lambda x: (10 * (x[1] - x[0] ** 2), 2 - x[0]), upper=[1, 3]),
        np.array([-1.2, 1.0]),
        False,
    ),
    # In format 2, these three hold a dense matrix.
    "banded_fit": (trjax.Problem.least_squares(_chain), np.full(40, 3.0), True),
    "middle_fit": (trjax.Problem.least_squares(_tangled), np.full(40, 3.0), False),
    "middle_objective": (
        trjax.Problem(lambda x: jnp.sum(_tangled(x) ** 2)),
        np.full(40, 3.0),
        False,
    ),
    "sparse_fit": (trjax.Problem.least_squares(_chain, lower=0), np.full(301, 3.0), True),
    "sparse_objective": (trjax.Problem(_squares), np.full(301, 3.0), True),
    "sparse_program": (
        trjax.Problem(_squares, constraints=trjax.Equality(lambda x: x[::2] ** 3 - x[1::2])),
        np.full(88, 3.0),
        True,
    ),
}


def train(optimiser, x, state, steps):
    def turn(_, pair):
        updates, state = optimiser.update(pair[0], pair[1], pair[0], value_fn=rosenbrock)
        return pair[0] + updates, state

    return jax.lax.fori_loop(0, steps, turn, (x, state))


def problem_of(entry):
    return trjax.Problem(entry.pose(rosenbrock), constraints=entry.constraints)


def like(name, start=START):
    return eqx.filter_eval_shape(lambda: RUNS[name].solver.init(problem_of(RUNS[name]), start))


def go_on(entry, state, steps):
    return trjax.solve(problem_of(entry), state, entry.solver, max_steps=steps).state


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, path = sys.argv[1:]
    eqx.tree_serialise_leaves(
        path, go_on(RUNS[name], eqx.tree_deserialise_leaves(path, like(name)), 4)
    )
