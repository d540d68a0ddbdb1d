"""The runs behind the stored states. As a script, it resumes one and saves the next states."""

import sys

import equinox as eqx
import jax
import numpy as np

import trjax

from ..contract.solvers import ENTRIES, Entry
from ..helpers import rosenbrock

SEARCH = trjax.GeneratingSetSearch()
RUNS = {
    entry.name: entry
    for entry in (
        *ENTRIES,
        Entry("search", SEARCH),
        Entry("fletcher", trjax.SQP(), constraints=trjax.Equality(lambda x: x[0] - x[1] ** 3)),
    )
}
START = np.array([0.5, 2.0])


def problem_of(entry):
    return trjax.Problem(entry.pose(rosenbrock), constraints=entry.constraints)


def load(path, entry, start=START):
    like = eqx.filter_eval_shape(lambda: entry.solver.init(problem_of(entry), start))
    return eqx.tree_deserialise_leaves(path, like)


def go_on(entry, state, steps):
    return trjax.solve(problem_of(entry), state, entry.solver, max_steps=steps).state


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, path = sys.argv[1:]
    eqx.tree_serialise_leaves(path, go_on(RUNS[name], load(path, RUNS[name]), 4))
