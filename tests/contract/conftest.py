import os

import pytest

from trjax.kernel import Kernel
from trjax.run import operation, route


@pytest.fixture(autouse=True)
def on_the_intended_route(monkeypatch):
    """Every solve here is meant for the kernel. test_optimised.py runs them again in plain XLA."""
    choose = operation.choose_kernel

    def checked(*arguments):
        choice = choose(*arguments)
        assert isinstance(choice, Kernel) == (os.environ.get("TRJAX_NATIVE") != "0"), choice
        return choice

    monkeypatch.setattr(route, "_ENOUGH_THREADS", 1)  # or a GPU would leave a few lanes to XLA
    monkeypatch.setattr(operation, "choose_kernel", checked)
