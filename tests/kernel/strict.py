import pytest

from trjax.kernel import Unsupported, compile_kernel
from trjax.run import route


@pytest.fixture(autouse=True)
def no_fault_of_the_compiler(monkeypatch):
    """A solve would fall back to XLA and pass its test, even if the verifier had found a fault."""

    def checked(*arguments, **options):
        try:
            return compile_kernel(*arguments, **options)
        except Unsupported:
            raise
        except Exception as error:
            pytest.fail(f"the compiler failed: {error!r}")

    monkeypatch.setattr(route, "compile_kernel", checked)
