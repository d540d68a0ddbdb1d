import subprocess
import sys
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax

from ..helpers import close, rosenbrock
from .checkpoints import BY_DEFAULT, FIT, OPTIMISERS, RUNS, START, go_on, like, problem_of, train

STORED = Path(__file__).parent / "format1"  # each after three steps; never write these again
FORMAT_2 = STORED.with_name("format2")  # written by 65d8fe1
ARCHIVES = [FORMAT_2, STORED.with_name("format3")]  # the second by b3ad86a
every_archive = pytest.mark.parametrize("folder", ARCHIVES, ids=lambda folder: folder.name)


@pytest.mark.thorough
def test_a_new_process_goes_on_as_if_the_run_had_not_stopped(tmp_path):
    entry, path = RUNS["lbfgs"], tmp_path / "state.eqx"
    run = lambda steps: trjax.solve(problem_of(entry), START, entry.solver, max_steps=steps).state
    eqx.tree_serialise_leaves(path, run(5))
    command = [sys.executable, "-m", "tests.ecosystem.checkpoints", "lbfgs", path]
    subprocess.run(command, check=True, cwd=STORED.parents[2])
    resumed, whole = eqx.tree_deserialise_leaves(path, like("lbfgs")), run(9)
    assert resumed.steps == 9 and resumed.status == trjax.Status.RUNNING
    for field in ("x", "value", "radius", "ratios"):
        close(getattr(resumed, field), getattr(whole, field), 1e-12)


@pytest.mark.parametrize(
    ("name", "start"),
    [("sr1", START), ("default", np.ones(3)), ("default", np.ones((2, 1))), ("search", START)],
)
def test_the_wrong_solver_or_shape_is_an_error(name, start, tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", stored("default"))
    with pytest.raises(RuntimeError, match="leaf"):
        eqx.tree_deserialise_leaves(tmp_path / "state.eqx", like(name, start))


def stored(name):
    return trjax.load(STORED / f"{name}.eqx", like(name))


def arrays_in(path):
    with path.open("rb") as file:
        return [np.load(file) for _ in iter(lambda: file.peek(1), b"")]


@pytest.mark.parametrize("name", RUNS)
def test_a_state_in_format_1_opens_whole_and_is_never_misread(name):
    state, old = stored(name), arrays_in(STORED / f"{name}.eqx")
    assert state.steps == 3 and all(isinstance(x, jax.Array) for x in jax.tree.leaves(state))
    places = {"x": 1, "value": 2, "radius": 5, "ratios": 6, "steps": 10, "status": 12}
    for field, place in places.items():
        np.testing.assert_array_equal(getattr(state, field), old[place], strict=True)
    assert state.reference == max(old[7], old[2])
    kept = {leaf.tobytes() for leaf in map(np.asarray, jax.tree.leaves(state))}
    assert all(array.tobytes() in kept for array in old if array.ndim)
    with pytest.raises(RuntimeError, match="leaf"):
        eqx.tree_deserialise_leaves(STORED / f"{name}.eqx", like(name))


@pytest.mark.parametrize("name", ["default", "sr1", "lbfgs"])
def test_the_model_of_format_1_is_in_its_place(name):
    memory = jax.tree.leaves(stored(name)._flat.memory)
    for pair in zip(memory, arrays_in(STORED / f"{name}.eqx")[21:], strict=False):
        np.testing.assert_array_equal(*pair, strict=True)


@pytest.mark.thorough
@pytest.mark.parametrize("name", RUNS)
def test_a_state_in_format_1_resumes(name):
    state = stored(name)
    assert go_on(RUNS[name], state, 1).steps == 4
    final = go_on(RUNS[name], state, 1000)
    assert final.status == trjax.Status.CONVERGED
    close(final.x, 1, 1e-4)


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_training_run_in_format_1_goes_on(name):
    optimiser, path = OPTIMISERS[name], STORED.with_name("format1_optax") / f"{name}.eqx"
    blank = jnp.asarray(START), optimiser.init(jnp.asarray(START)), 0
    with pytest.raises(RuntimeError, match="leaf"):
        eqx.tree_deserialise_leaves(path, blank)
    x, state, count = trjax.load(path, blank)
    assert count == 3
    close(state.value, rosenbrock(x))
    np.testing.assert_array_equal(state.radius, arrays_in(path)[3])
    x, state = train(optimiser, x, state, 300)
    assert state.status == trjax.Status.CONVERGED
    close(x, 1, 1e-6)


@pytest.mark.parametrize("name", RUNS)
def test_a_state_in_format_2_opens_whole_and_is_never_misread(name):
    path = FORMAT_2 / f"{name}.eqx"
    state = trjax.load(path, like(name))
    is_old = lambda place: "measurement" not in jax.tree_util.keystr(place)
    kept = [leaf for place, leaf in jax.tree.leaves_with_path(state) if is_old(place)]
    for pair in zip(kept[1:], arrays_in(path)[1:], strict=True):
        np.testing.assert_array_equal(*pair, strict=True)
    assert state.steps == 3
    with pytest.raises(RuntimeError, match="leaf"):
        eqx.tree_deserialise_leaves(path, like(name))


def opened_whole(path, blank):
    """An archive names its fields, so this fails for one that is renamed without a migration."""
    state = trjax.load(path, blank)
    with zipfile.ZipFile(path) as archive:
        arrays = [np.load(archive.open(x)) for x in archive.namelist() if x.endswith(".npy")]
    kept = {leaf.tobytes() for leaf in map(np.asarray, jax.tree.leaves(state))}
    assert state.steps == 3 and all(array.tobytes() in kept for array in arrays if array.ndim)
    return state


@every_archive
@pytest.mark.parametrize("name", RUNS)
def test_an_archive_opens_whole(name, folder):
    state = opened_whole(folder / f"{name}.trjax", like(name))
    close(state.value, rosenbrock(state.x))


@pytest.mark.thorough
@pytest.mark.parametrize("path", ["format2/{}.eqx", "format2/{}.trjax", "format3/{}.trjax"])
@pytest.mark.parametrize("name", RUNS)
def test_a_state_in_a_later_format_resumes(name, path):
    state = trjax.load(STORED.parent / path.format(name), like(name))
    assert go_on(RUNS[name], state, 1).steps == 4
    final = go_on(RUNS[name], state, 1000)
    assert final.status == trjax.Status.CONVERGED
    close(final.x, 1, 1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("name", BY_DEFAULT)
def test_a_state_of_the_default_solver_resumes(name):
    problem, start, is_sparse = BY_DEFAULT[name]
    blank = eqx.filter_eval_shape(lambda: trjax.solve(problem, start).state)
    for folder in ARCHIVES:
        state = opened_whole(folder / f"{name}.trjax", blank)
        assert trjax.solve(problem, state, max_steps=1).steps == 4
        final = trjax.solve(problem, state)
        assert final.success
        close(final.x, 1, 1e-7)
    (choice,) = trjax.explain(lambda state: trjax.solve(problem, state).x, state)
    assert ("sparse, from" in choice.reason) == is_sparse


@pytest.mark.thorough
def test_each_of_many_states_opens_in_its_own_form(tmp_path):
    blanks, states, nameless = [], [], tmp_path / "format2.eqx"
    for name in ("middle_fit", "middle_objective", "sparse_program"):
        problem, start, _ = BY_DEFAULT[name]
        blank = eqx.filter_eval_shape(trjax.solve, problem, start).state
        blanks += 6 * [blank, 0]
        states += 6 * [trjax.load(FORMAT_2 / f"{name}.trjax", blank), 7]
        with zipfile.ZipFile(FORMAT_2 / f"{name}.trjax") as archive, nameless.open("ab") as file:
            arrays = [np.load(archive.open(x)) for x in archive.namelist() if x.endswith(".npy")]
            for array in 6 * [*arrays, 7]:
                np.save(file, array)
    assert eqx.tree_equal(trjax.load(nameless, blanks), states)
    states[2] = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blanks[2])  # in today's form
    for write in (trjax.save, eqx.tree_serialise_leaves):
        write(tmp_path / "many.state", states)
        assert eqx.tree_equal(trjax.load(tmp_path / "many.state", blanks), states)


@pytest.mark.thorough
def test_a_nameless_fit_with_few_residuals_keeps_its_matrix(tmp_path):
    problem = trjax.Problem.least_squares(lambda x: (x**3 + jnp.mean(x) - 2)[1:])
    start, dense = np.full(40, 3.0), trjax.TrustRegion(step=trjax.steps.Exact())
    state = trjax.solve(problem, start, dense, max_steps=2).state
    blank = eqx.filter_eval_shape(trjax.solve, problem, start).state
    assert jax.tree.structure(blank) != jax.tree.structure(state)
    eqx.tree_serialise_leaves(tmp_path / "fit.eqx", state)
    assert eqx.tree_equal(trjax.load(tmp_path / "fit.eqx", blank), state)


@pytest.mark.parametrize("suffix", ["trjax", "eqx"])
def test_a_solution_in_format_2_opens_after_a_training_state(suffix):
    blank = OPTIMISERS["default"].init(jnp.asarray(START))
    solution = eqx.filter_eval_shape(lambda: trjax.solve(FIT, START))
    training, fit = trjax.load(FORMAT_2 / f"training_and_fit.{suffix}", (blank, solution))
    assert training.status == trjax.Status.RUNNING and "MAX_STEPS" in fit.message
    close(fit.value, rosenbrock(fit.x) / 2)
    final = trjax.solve(FIT, fit.state)
    assert final.success and final.steps > fit.steps == 3
    close(final.x, 1)


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_training_state_in_format_2_needs_no_conversion(name):
    blank = jnp.asarray(START), OPTIMISERS[name].init(jnp.asarray(START))
    path = FORMAT_2 / f"optax_{name}.eqx"
    x, state = eqx.tree_deserialise_leaves(path, blank)
    close(state.value, rosenbrock(x))
    assert eqx.tree_equal(trjax.load(path, blank), (x, state))
