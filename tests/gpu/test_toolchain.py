"""The assembler's figures and the counts in a compiled program, where they are known."""

import os

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from benchmarks import cuda_tools

from . import toolchain
from .handwritten import entry

# The array is indexed by a loaded value, so it has to be in memory.
CALLEE = """.func (.param .b32 result) pick(.param .b64 index) {
.local .align 4 .b8 depot[400]; .reg .b64 %d<2>; .reg .b32 %r;
ld.param.b64 %d0, [index]; mov.u64 %d1, depot; st.local.b32 [%d1+396], 1; add.u64 %d1, %d1, %d0;
ld.local.b32 %r, [%d1]; st.param.b32 [result], %r; ret; }"""
CALLER = """.param .b64 index; .param .b32 result; ld.global.b64 %d0, [%a0];
st.param.b64 [index], %d0; call (result), pick, (index);
ld.param.b32 %r0, [result]; st.global.b32 [%a0], %r0;"""


def test_each_architecture_assembles():
    names = toolchain.architectures()
    assert names[:3] == ("sm_75", "sm_80", "sm_90") and int(names[3][3:]) >= 120
    for name in names:
        found = toolchain.assemble(entry(CALLER, before=CALLEE).replace("sm_80", "sm_70"), name)
        assert 0 < found.registers < 64 and 400 <= found.local_bytes < 500
        assert found.spilled_bytes == 0


def test_spills_are_reported():
    lines = [f"ld.volatile.global.b32 %many{index}, [%a0];" for index in range(300)]
    lines += [f"st.volatile.global.b32 [%a0], %many{index};" for index in range(300)]
    found = toolchain.assemble(entry(".reg .b32 %many<300>;" + "\n".join(lines)), "sm_80")
    assert found.registers == 255 and found.local_bytes >= found.spilled_bytes >= 4 * 45


def test_a_mistake_in_the_ptx_is_reported():
    with pytest.raises(RuntimeError, match="Arguments mismatch"):
        toolchain.assemble(entry("add.u32 %r0, %d0, 1;"), "sm_80")


@pytest.mark.parametrize(("setting", "outcome"), [("", pytest.skip), ("1", pytest.fail)])
def test_without_the_tools(setting, outcome, monkeypatch, tmp_path):
    monkeypatch.setattr(cuda_tools, "FOLDER", tmp_path)
    monkeypatch.setenv("TRJAX_REQUIRE_CUDA_TOOLS", setting)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="ci/cuda") as caught:
        toolchain.architectures()
    assert caught.type is outcome.Exception


def launch(x):
    sizes = [f"{what}_{axis} = 1" for what in ("grid", "block") for axis in "xyz"]
    fields = 'name = "kernel", kernel_type = "ptx", kernel_data = "", shared_mem_bytes = 0'
    options = {"legacy_backend_config": f"{{{fields}, {', '.join(sizes)}}}"}
    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.ffi.ffi_call(cuda_tools.PTX_CALL, shape, custom_call_api_version=1, **options)(x)


def straight(x):
    return launch(jnp.sin(launch(x)))


def looped(x):
    inner = lambda x: lax.fori_loop(0, 100, lambda _, x: launch(x), x)
    return lax.while_loop(lambda x: x[0] < 1, lambda x: lax.cond(x[1] < 1, inner, jnp.sin, x), x)


def settings():
    return jax.config.jax_enable_x64, os.environ.get("TRJAX_NATIVE")


@pytest.mark.thorough
def test_launches_and_loops_are_counted():
    shape = jax.ShapeDtypeStruct((8,), jnp.float32)
    assert toolchain.launches(straight, shape) == cuda_tools.Launches(ptx_calls=2, other_kernels=1)
    found = toolchain.launches(looped, shape)
    assert found.ptx_calls == found.open_loops == found.fixed_loops == found.branches_in_loops == 1
    assert found.loops == 2 and found.kernels_in_loops >= 4


@pytest.mark.thorough
def test_the_compiler_has_the_settings_of_each_call(monkeypatch):
    monkeypatch.setenv("TRJAX_NATIVE", "0")
    assert toolchain.with_compiler(settings) == (True, "0")
    monkeypatch.delenv("TRJAX_NATIVE")
    with jax.enable_x64(False):
        assert toolchain.with_compiler(settings) == (False, None)
