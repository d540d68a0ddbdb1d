"""The simulator's instructions at their edges, against the ISA's text and against NumPy."""

import itertools

import numpy as np
import pytest

from trjax.kernel.code.instructions import conversion, operation
from trjax.kernel.code.text import type_of
from trjax.kernel.kinds import DTYPES, bits_of, kind_of

from . import simulator
from .handwritten import entry, from_llvm

KINDS = [kind for kind in DTYPES if kind[0] in "iuf"]
ONE, NAN, MINUS_ZERO, HUGE = "0f3F800000", "0f7FC00000", "0f80000000", "0f7F000000"
# Each leaves its result in %h1, %r1 or %d1.
EDGES = {
    f"cvt.rzi.s32.f32 %r1, {HUGE}": 2**31 - 1,
    "cvt.rzi.s32.f32 %r1, 0fFF800000": 2**31,
    "cvt.rzi.u32.f32 %r1, 0fBFC00000": 0,
    f"cvt.rzi.u64.f32 %d1, {HUGE}": 2**64 - 1,
    "cvt.rzi.s8.f32 %h1, 0fC3480000": 0xFF80,
    "cvt.rni.s32.f32 %r1, 0f40200000": 2,
    "cvt.rmi.s32.f32 %r1, 0fBF000000": 2**32 - 1,
    f"cvt.rzi.s32.f32 %r1, {NAN}": 0,
    f"cvt.rzi.u64.f32 %d1, {NAN}": 2**63,
    "cvt.rzi.s32.f64 %r1, 0d7FF8000000000000": 2**31,
    "cvt.rn.f32.u64 %r1, 0x8000008000000001": 0x5F000001,  # through a double it would round down
    "cvt.s32.s8 %r1, 0x1280": 0xFFFFFF80,
    "cvt.u8.s32 %h1, -2": 0xFE,
    "cvt.u64.s32 %d1, -2": 2**64 - 2,
    "add.u32 %r0, -1, 3; cvt.u64.u32 %d1, %r0": 2,
    "add.u16 %h0, 0xFFFF, 3; shr.u16 %h1, %h0, 1": 1,
    f"min.f32 %r1, {NAN}, {ONE}": 0x3F800000,
    f"max.f32 %r1, {ONE}, {NAN}": 0x3F800000,
    f"max.NaN.f32 %r1, {ONE}, {NAN}": 0x7FFFFFFF,
    f"min.f32 %r1, 0f00000000, {MINUS_ZERO}": 2**31,
    f"max.f32 %r1, {MINUS_ZERO}, 0f00000000": 0,
    f"copysign.f32 %r1, {MINUS_ZERO}, {ONE}": 0xBF800000,
    "fma.rn.f32 %r1, 0f3F800001, 0f3F800001, 0fBF800002": 0x28800000,
    "fma.rn.f32 %r1, 0f3F800800, 0f3F800800, 0f00000001": 0x3F801001,  # likewise
    "rcp.rn.f64 %d1, 0d8000000000000000": 0xFFF << 52,
    "shl.b32 %r1, 1, 32": 0,
    "shl.b64 %d1, 1, 65": 0,
    "shr.u32 %r1, -1, 256": 0,
    "shr.s16 %h1, 0x8000, 99": 0xFFFF,
    "shf.l.wrap.b32 %r1, 0x80000000, 1, 33": 3,
    "shf.l.clamp.b32 %r1, 5, 1, 33": 5,
    "shf.r.wrap.b32 %r1, 2, 1, 33": 0x80000001,
    "shf.r.clamp.b32 %r1, 2, 1, 33": 1,
    "bfe.u32 %r1, 0xABCD, 4, 8": 0xBC,
    "bfe.s32 %r1, 0xABCD, 4, 8": 0xFFFFFFBC,
    "bfe.s32 %r1, 0x80000000, 28, 8": 0xFFFFFFF8,
    "bfe.s32 %r1, -1, 4, 256": 0,
    "bfi.b32 %r1, 0xAB, 0x01111111, 28, 8": 0xB1111111,
    "prmt.b32 %r1, 0x33221180, 0x77665544, 0x9841U": 0x00FF4411,
    "mul.hi.s32 %r1, -2, 3": 2**32 - 1,
    "mul.hi.u64 %d1, -1, -1": 2**64 - 2,
    "mul.wide.s16 %r1, 0x8000, 2": 0xFFFF0000,
    "mad.wide.u32 %d1, -1, 2, 0x100000002": 3 << 32,
    "div.s64 %d1, 0x8000000000000000, -1": 2**63,
    "rem.s32 %r1, -7, 4": 2**32 - 3,
    "abs.s16 %h1, -5": 5,
    "clz.b64 %r1, 0": 64,
    "mov.b64 {_, %r1}, 0x500000007": 5,
    "mov.b64 %d1, {1, 2, 3, 0xFFFF}": 0xFFFF000300020001,
    "st.b8 [%a0], 0x180; ld.s8 %r1, [%a0]": 0xFFFFFF80,
    "st.b32 [%a0], -2; ld.u16 %d1, [%a0]": 0xFFFE,
    "st.v2.b64 [%a0], {3, 4}; mov.b64 %d0, %a0; ld.v2.b64 {%d0, %d1}, [%d0]": 4,
    f"setp.ne.f32 %p0, {NAN}, {ONE}; selp.b32 %r1, 1, 0, %p0": 0,
    f"setp.geu.f32 %p0, {NAN}, {ONE}; selp.b32 %r1, 1, 0, %p0": 1,
    "setp.hi.u32 %p0, -1, 1; selp.b32 %r1, 1, 0, %p0": 1,
    "mov.pred %p0, 0; setp.lt.and.s32 %p0, -1, 1, !%p0; selp.b32 %r1, 1, 0, %p0": 1,
    "mov.pred %p0, -1; setp.eq.xor.s32 %p0|%p1, 1, 1, %p0; selp.b32 %r1, 1, 0, %p1": 1,
}


@pytest.mark.parametrize(("text", "expected"), EDGES.items(), ids=EDGES)
def test_edges(text, expected):
    name, bits = next(pair for pair in [("%h1", 16), ("%r1", 32), ("%d1", 64)] if pair[0] in text)
    found = np.zeros(3, np.uint64)
    simulator.run(entry(f"{text}; st.b{bits} [%a0+16], {name};"), 1, 1, [found])
    assert found[2] == expected


def samples(dtype):
    if dtype.kind == "f":
        limits = np.finfo(dtype)
        sizes = [0, limits.smallest_subnormal, 0.3, 0.5, 1.5, 2.5, 200, 2**31, 2**63, limits.max]
        return np.array([*sizes, *-np.array(sizes, dtype), np.inf, -np.inf, np.nan], dtype)
    top = 2 ** (8 * dtype.itemsize - 1)
    values = 0, 1, 2, 7, 100, -1, -7, -100, 0x123456789ABCDEF, top - 1, top
    return np.array([each % 2**64 for each in values], np.uint64).astype(dtype)


def converted(values, dtype):
    if values.dtype.kind != "f" or dtype.kind == "f":
        return values.astype(dtype)
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    return np.array([0 if x != x else int(min(max(x, low), high)) for x in values.tolist()], dtype)


def float_cases(kind, x, y):
    for name in ("sqrt", "floor", "ceil", "rint", "trunc", "abs"):
        yield name, ["%x"], getattr(np, name)(x)
    yield "round", ["%x"], np.trunc(x) + np.trunc(2 * np.modf(x)[0])
    yield "copysign", ["%x", "%y"], np.copysign(x, y)
    yield "div", ["%x", "%y"], x / y


def integer_cases(kind, x, y, divisor, count):
    patterns = [each % 2 ** bits_of(kind) for each in x.tolist()]
    yield "ctpop", ["%x"], np.array([each.bit_count() for each in patterns], x.dtype)
    yield (
        "ctlz",
        ["%x"],
        np.array([bits_of(kind) - each.bit_length() for each in patterns], x.dtype),
    )
    yield "xor", ["%x", "%y"], x ^ y
    yield "shl", ["%x", "%count"], x << count
    yield "shr", ["%x", "%count"], x >> count
    for name, value in [("%divisor", divisor), ("7", 7)]:  # by a constant, it becomes a product
        yield "rem", ["%x", name], np.fmod(x, value)
        yield "div", ["%x", name], (x - np.fmod(x, value)) // value


def cases(kind, inputs):
    """Triples of an op, its operands and NumPy's result."""
    yield from (float_cases if kind[0] == "f" else integer_cases)(kind, **inputs)
    functions = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "eq": np.equal}
    functions |= {"lt": np.less, "le": np.less_equal, "min": np.minimum, "max": np.maximum}
    for name, function in functions.items():
        yield name, ["%x", "%y"], function(inputs["x"], inputs["y"])
    yield "neg", ["%x"], -inputs["x"]


def kernel_text(inputs, outputs):
    """Each thread computes its entry of each output. `outputs` has the array for an instruction."""
    lines = ["%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()"]
    for index, (name, array) in enumerate((inputs | outputs).items()):
        type = type_of(kind_of(array.dtype))
        lines.append(f"%place{index} = getelementptr {type}, ptr %buffer{index}, i32 %thread")
        if name in inputs:
            lines.append(f"%{name} = load {type}, ptr %place{index}")
        else:
            lines += [f"%value{index} = {name}", f"store {type} %value{index}, ptr %place{index}"]
    parameters = ", ".join(f"ptr noalias %buffer{k}" for k in range(len(inputs | outputs)))
    return "\n".join([f"define ptx_kernel void @kernel({parameters}) {{", *lines, "ret void }"])


@pytest.mark.parametrize("architecture", ["sm_70", "sm_80"])
@pytest.mark.parametrize("kind", KINDS)
def test_what_llvm_writes_agrees_with_numpy(kind, architecture):
    x, y = np.array([*itertools.product(samples(DTYPES[kind]), repeat=2)]).T.copy()
    inputs = {"x": x, "y": y}
    if kind[0] != "f":  # those for which LLVM defines a result
        inputs |= {"divisor": y >> 2 << 2 | 2, "count": y & bits_of(kind) - 1}
    with np.errstate(all="ignore"):
        expected = {operation(op, kind, 0, names): z for op, names, z in cases(kind, inputs)}
        expected |= {conversion(kind, new, 0, "%x"): converted(x, DTYPES[new]) for new in KINDS}
    ptx = from_llvm(kernel_text(inputs, expected), architecture)
    found = [np.zeros_like(each) for each in expected.values()]
    simulator.run(ptx, 1, len(x), [*inputs.values(), *found])
    for (code, right), values in zip(expected.items(), found, strict=True):
        np.testing.assert_array_equal(values, right, code)
        if "nsz" not in code:  # or the sign of a zero is open
            np.testing.assert_array_equal(*np.signbit([values, right])[:, right == 0], code)
