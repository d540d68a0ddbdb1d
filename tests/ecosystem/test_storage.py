import json
import os
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import trjax

from ..helpers import close, rosenbrock
from .checkpoints import RUNS, START, go_on, like
from .test_checkpoints import STORED, stored


@pytest.fixture(scope="module")
def state():
    return stored("default")


@pytest.fixture
def saved(state, tmp_path):
    trjax.save(tmp_path / "run", state)
    return tmp_path / "run"


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("write", [trjax.save, eqx.tree_serialise_leaves])
def test_a_state_survives_either_kind_of_file(name, write, tmp_path):
    expected = stored(name)
    write(tmp_path / "run.state", expected)
    found = trjax.load(tmp_path / "run.state", like(name))
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(*pair, strict=True)


def test_a_loaded_run_goes_on_to_the_answer(saved, state):
    close(go_on(RUNS["default"], trjax.load(saved, state), 1000).x, 1)
    index = json.loads(zipfile.ZipFile(saved).read("trjax.json"))
    assert index["format"] == 2 and {"name": "._flat.steps", "dtype": "int32"} in index["fields"]


def test_a_training_run_with_keys_numbers_and_half_precision(tmp_path):
    weights = {"w": jnp.arange(3.0)}
    optimiser = optax.chain(trjax.optax.trust_region(), optax.scale_by_schedule(lambda _: 1.0))
    run = {"state": optimiser.init(weights), "epoch": 7, "half": jnp.bfloat16([1.5]), "f": jnp.sin}
    trjax.save(tmp_path / "run", run | {"key": jax.random.key(3, impl="rbg")})
    blank = run | {"epoch": 0, "key": jax.random.key(0, impl="rbg")}
    found = trjax.load(tmp_path / "run", eqx.filter_eval_shape(lambda: blank))
    assert found.pop("key") == jax.random.key(3, impl="rbg")
    assert eqx.tree_equal(found, run, typematch=True)


@pytest.mark.parametrize(
    ("name", "start", "cause"),
    [
        ("sr1", START, "other parts"),
        ("default", np.ones((2, 1)), "other variables"),
        ("default", START.astype("f4"), r"float64\[2\] in the file, and float32\[2\]"),
    ],
)
def test_another_solver_shape_or_dtype_is_named(saved, name, start, cause):
    for path in (saved, STORED / "default.eqx"):
        with pytest.raises(ValueError, match=cause):
            trjax.load(path, like(name, start))


def test_no_field_is_dropped_and_no_digits(saved, state):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        trjax.load(saved, state)
    for write in (trjax.save, eqx.tree_serialise_leaves):
        write(saved.with_suffix(".eqx"), [state, 1.0])
        with pytest.raises(ValueError, match="`like` lacks the field"):
            trjax.load(saved.with_suffix(".eqx"), [state])


def test_a_damaged_or_foreign_file_is_refused(saved, state):
    whole, old = saved.read_bytes(), (STORED / "default.eqx").read_bytes()
    changed = whole.replace(np.asarray(state.x).tobytes(), START.tobytes())
    cuts = [data[:end] for data in (whole, old) for end in range(0, len(data), 97)]
    for data in (*cuts, changed, b"x, y\n1, 2\n", pickle.dumps([1])):
        saved.write_bytes(data)
        with pytest.raises(ValueError, match=r"no whole state|file lacks the field"):
            trjax.load(saved, state)
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("trjax.json", '{"format": 3}')
    with pytest.raises(ValueError, match="format 3 needs a newer version"):
        trjax.load(saved, state)


def test_a_failed_save_leaves_the_earlier_file(saved, state, monkeypatch):
    def full(_):
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        trjax.save(saved, [state, state])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda state: trjax.save(saved, state))(state)
    with pytest.raises(TypeError, match="holds no arrays"):
        trjax.save(state, "run")
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_flipped_bit_is_refused_or_harmless(saved, state):
    whole, refused = saved.read_bytes(), 0
    directory = whole.index(b"PK\x01\x02")
    places = [*range(0, 8 * directory, 499), *range(8 * directory, 8 * directory + 450)]
    for place in (*places, *range(8 * len(whole) - 100, 8 * len(whole))):
        data = bytearray(whole)
        data[place // 8] ^= 1 << place % 8
        saved.write_bytes(data)
        try:
            found = trjax.load(saved, state)
        except ValueError:
            refused += 1
        else:
            assert all(map(np.array_equal, jax.tree.leaves(found), jax.tree.leaves(state)))
    assert refused > 200


def test_variables_of_other_names_are_named(tmp_path):
    def blank(*names):
        problem = trjax.Problem(lambda x: sum(x.values()) ** 2)
        shapes = jax.eval_shape(lambda: trjax.TrustRegion().init(problem, dict.fromkeys(names, 1)))
        return {"run": jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)}

    trjax.save(tmp_path / "run", blank("amp", "rate"))
    assert list(trjax.load(tmp_path / "run", blank("rate", "amp"))["run"].x) == ["amp", "rate"]
    with pytest.raises(ValueError, match=r"\['amp', 'rate'\].*\['decay', 'scale'\]"):
        trjax.load(tmp_path / "run", blank("decay", "scale"))


def test_an_archive_without_names_of_variables_opens_whole():
    found = trjax.load(STORED.with_name("format2") / "default.trjax", like("default"))
    assert found.steps == 3 and found.value == pytest.approx(rosenbrock(found.x))
    close(go_on(RUNS["default"], found, 1000).x, 1)
