import gc
import importlib.metadata
import os
from pathlib import Path

import hypothesis
import jax
import pytest

from .gpu.simulated import simulate
from .kernel.strict import no_fault_of_the_compiler  # noqa: F401

# Compilation is nearly all of the suite's time, and its problems are tiny.
FLAGS = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and keeps them

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--simulate", action="store_true", help="run a GPU's kernels, in a simulator")


@pytest.fixture(autouse=True)
def on_the_chosen_target(request, monkeypatch):
    if request.config.getoption("simulate"):
        simulate(monkeypatch)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep tests that share compiled solvers in one process."""
    for item in items:
        entry = getattr(item, "callspec", None) and item.callspec.params.get("entry")
        item.add_marker(pytest.mark.xdist_group(entry.name if entry else item.path.stem))


@pytest.fixture(autouse=True)
def room_for_more_code():
    """XLA maps memory for each of its kernels, and aborts at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(params=["kernel", "xla"])
def route(request, monkeypatch):
    """For a test that compiles its own functions: the setting is read when one is lowered."""
    monkeypatch.setenv("TRJAX_NATIVE", str(int(request.param == "kernel")))
    return request.param
