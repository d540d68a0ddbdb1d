"""The other tests turn XLA's optimiser off, to compile faster. Users never do."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.thorough
def test_the_contract_holds_in_plain_xla_with_the_optimiser_on():
    tests = [str(Path(__file__).parent), "--ignore", __file__, "-m", "thorough or not thorough"]
    command = [sys.executable, "-m", "pytest", "-q", *tests]
    # In plain XLA, the optimiser sees every step. A kernel is compiled alike either way.
    environment = os.environ | {"XLA_FLAGS": "", "TRJAX_NATIVE": "0"}
    environment = {name: x for name, x in environment.items() if not name.startswith("PYTEST_")}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-5000:]
