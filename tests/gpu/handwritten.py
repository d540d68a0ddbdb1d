"""Small kernels for the tests of the simulator and of the toolchain."""

import pytest


def entry(body, pointers=1, before=""):
    """A module around PTX that finds its pointers in %a0, %a1, ... and its number in %thread."""
    parameters = ", ".join(f".param .u64 buffer{index}" for index in range(pointers))
    loads = " ".join(f"ld.param.u64 %a{index}, [buffer{index}];" for index in range(pointers))
    return f""".version 7.0
.target sm_80
.address_size 64
{before}
.visible .entry kernel({parameters}) {{
.reg .pred %p<4>; .reg .b16 %h<6>; .reg .b32 %r<6>; .reg .b64 %d<6>, %a<{pointers}>, %thread;
mov.u32 %r0, %ctaid.x; mov.u32 %r1, %ntid.x; mov.u32 %r2, %tid.x;
mad.lo.u32 %r0, %r0, %r1, %r2; cvt.u64.u32 %thread, %r0;
{loads}
{body}
ret;
}}"""


def from_llvm(text, architecture="sm_70", level=2):
    llvm = pytest.importorskip("llvmlite.binding")
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    back_end = target.create_target_machine(architecture, "+ptx70", opt=level)
    heading = f'target triple = "{target.triple}"\ntarget datalayout = "{back_end.target_data}"\n'
    return back_end.emit_assembly(llvm.parse_assembly(heading + text, llvm.create_context()))
