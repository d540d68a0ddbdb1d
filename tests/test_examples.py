"""The examples that users meet first all run."""

import inspect
import re
import runpy
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import trjax
from trjax.demo import thurber

ROOT = Path(__file__).parent.parent


def code_of(path):
    return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("trjax/**/*.py"))]


def case_of(path):
    marks = [pytest.mark.thorough] if path.parent.name == "docs" else []
    return pytest.param(path, id=path.name, marks=marks)


@pytest.mark.parametrize("path", [case_of(path) for path in PAGES if code_of(path)])
def test_page(path, tmp_path, monkeypatch):
    if path.name == "manifolds.md":  # jaxlie 1.5 cannot be imported with JAX 0.12
        pytest.importorskip("jaxlie", exc_type=ImportError)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    exec("\n".join(map(textwrap.dedent, code_of(path))), namespace)
    assert "trjax" in namespace


def test_the_manual_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    modules = [getattr(trjax, name) for name in (*trjax.__all__, "optax", "plot", "scipy")]
    for module in filter(inspect.ismodule, [trjax, *modules]):
        for name in module.__all__:
            assert f"{module.__name__}.{name}" in page or f"`{name}`" in page


def run_module(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["trjax", *arguments])
    runpy.run_module("trjax", run_name="__main__")


def test_first_run(monkeypatch, capsys):
    run_module(monkeypatch, "--samples", "300")
    output = capsys.readouterr().out
    table = np.array([line.split()[1:] for line in output.splitlines() if line[:1] == "b"], float)
    np.testing.assert_allclose(table[:, 0], thurber.CERTIFIED, rtol=1e-7)
    np.testing.assert_allclose(table[:, 2], thurber.CERTIFIED_ERRORS, rtol=1e-6)
    np.testing.assert_allclose(table[0, 4], thurber.CERTIFIED_ERRORS[0], rtol=0.3)
    # b1 is the curve's value at a log density of zero, so a point near there decides it.
    number = int(re.search(r"sensitive to measurement (\d+)", output)[1])
    assert abs(thurber.LOG_DENSITY[number - 1]) < 0.2


def test_help(monkeypatch, capsys):
    with pytest.raises(SystemExit):
        run_module(monkeypatch, "--help")
    assert "--samples" in capsys.readouterr().out
