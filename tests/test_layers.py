"""Imports point down the layers only."""

import ast
import subprocess
import sys
from pathlib import Path

import trjax
from trjax import hints
from trjax.kernel.rules import translate

LAYERS = [
    {"__init__", "__main__", "demo", "optax", "plot", "scipy"},
    {"api", "storage"},
    {"inference"},
    {"diff"},
    {"run"},
    {"solvers"},
    {"steps", "cauchy", "models", "radius"},
    {"problem"},
    {"parts", "sets", "sparse"},
    {"variables"},
    {"tracing"},
    {"arrays", "callbacks", "control", "hints", "linalg", "options", "status"},
    {"kernel"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
ROOT = Path(trjax.__file__).parent


def imports(path):
    package = ["trjax", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            for alias in node.names:
                yield ".".join([*base, *filter(None, [node.module]), alias.name])


def test_imports_point_down():
    checked = 0
    for path in ROOT.rglob("*.py"):
        own = DEPTH[path.relative_to(ROOT).parts[0].removesuffix(".py")]
        for name in imports(path):
            if name.split(".")[0] == "trjax":
                assert DEPTH.get([*name.split("."), ""][1], 0) >= own, f"{path} imports {name}"
                checked += 1
    assert checked > 100


def test_only_the_routes_know_the_kernel():
    knows = lambda path: any(name.startswith("trjax.kernel") for name in imports(path))
    folders = {path.relative_to(ROOT).parts[0] for path in ROOT.rglob("*.py") if knows(path)}
    assert folders == {"api", "kernel", "run"}


def test_the_kernel_reads_the_hints_that_solvers_give():
    for name in ("SEED", "SYMMETRIC", "PLATFORM"):
        assert getattr(translate, name) == getattr(hints, name)


def test_only_public_interfaces_of_other_libraries_are_used():
    for path in ROOT.rglob("*.py"):
        for name in imports(path):
            if not name.startswith("trjax"):
                assert "._" not in name and "internal" not in name, f"{path} imports {name}"


def test_import_is_light_and_sets_no_flag():
    code = (
        "import sys, jax; before = dict(jax.config.values); import trjax; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "assert not {'matplotlib', 'pandas', 'tqdm', 'scipy.optimize'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT.parent)
