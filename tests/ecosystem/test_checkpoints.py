import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import trjax

from ..helpers import close
from .checkpoints import RUNS, START, go_on, load, problem_of

STORED = Path(__file__).parent / "format1"  # each after three steps; never write these again


def test_a_new_process_goes_on_as_if_the_run_had_not_stopped(tmp_path):
    entry, path = RUNS["lbfgs"], tmp_path / "state.eqx"
    run = lambda steps: trjax.solve(problem_of(entry), START, entry.solver, max_steps=steps).state
    eqx.tree_serialise_leaves(path, run(5))
    command = [sys.executable, "-m", "tests.ecosystem.checkpoints", "lbfgs", path]
    subprocess.run(command, check=True, cwd=STORED.parents[2])
    resumed, whole = load(path, entry), run(9)
    assert resumed.steps == 9 and resumed.status == trjax.Status.RUNNING
    for field in ("x", "value", "radius", "ratios"):
        close(getattr(resumed, field), getattr(whole, field), 1e-12)


@pytest.mark.parametrize(
    ("name", "start"),
    [("sr1", START), ("default", np.ones(3)), ("default", np.ones((2, 1))), ("search", START)],
)
def test_the_wrong_solver_or_shape_is_an_error(name, start):
    with pytest.raises(RuntimeError, match="leaf"):
        load(STORED / "default.eqx", RUNS[name], start)


@pytest.mark.parametrize("name", RUNS)
def test_a_state_in_format_1_opens_whole(name, tmp_path):
    state = load(STORED / f"{name}.eqx", RUNS[name])
    assert state.steps == 3 and all(isinstance(x, jax.Array) for x in jax.tree.leaves(state))
    eqx.tree_serialise_leaves(tmp_path / "again.eqx", state)
    assert (tmp_path / "again.eqx").read_bytes() == (STORED / f"{name}.eqx").read_bytes()


@pytest.mark.thorough
@pytest.mark.parametrize("name", RUNS)
def test_a_state_in_format_1_resumes(name):
    state = load(STORED / f"{name}.eqx", RUNS[name])
    assert go_on(RUNS[name], state, 1).steps == 4
    final = go_on(RUNS[name], state, 1000)
    assert final.status == trjax.Status.CONVERGED
    close(final.x, 1, 1e-4)
