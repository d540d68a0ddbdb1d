"""The simulator's instructions at their edges, against the ISA's text and against NumPy."""

import itertools
import re

import numpy as np
import pytest

from trjax.kernel.kinds import DTYPES

from . import simulator
from .handwritten import entry, from_llvm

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
    values = [0, 1, 2, 7, 100, -1, -7, -100, 0x123456789ABCDEF, np.iinfo(dtype).max // 2 + 1]
    return np.array([*np.array(values, object) % 2**64, 2**63], np.uint64).astype(dtype)


def saturated(values, dtype):
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    whole = lambda x: 0 if x != x else int(min(max(x, low), high))
    return np.array([*map(whole, values.tolist())], dtype)


def cases(kind):
    """Pairs of LLVM's code, from %x and %y to %z, and NumPy's function."""
    dtype = DTYPES[kind]
    bits, sign = 8 * dtype.itemsize, "s" if kind[0] == "i" else "u"
    typed = lambda kind: {"f32": "float", "f64": "double"}.get(kind, f"i{kind[1:]}")
    type, suffix = typed(kind), kind.replace("u", "i")
    plain = lambda name: f"%z = {name} {type} %x, %y"
    called = lambda name, rest="": f"%z = call {type} @llvm.{name}.{suffix}({type} %x{rest})"
    each = lambda function: lambda x, y: np.array([*map(function, x.tolist(), y.tolist())], dtype)
    both = f", {type} %y"
    if kind[0] == "f":
        operators = {"fadd": np.add, "fsub": np.subtract, "fmul": np.multiply, "fdiv": np.divide}
        tests = {"fcmp olt": np.less, "fcmp ole": np.less_equal, "fcmp une": np.not_equal}
        for name in ("sqrt", "floor", "ceil", "rint", "trunc", "fabs"):
            yield called(name), lambda x, y, name=name: getattr(np, name)(x)
        yield called("round"), lambda x, y: np.trunc(x) + np.trunc(2 * np.modf(x)[0])
        yield called("copysign", both), np.copysign
        for name in ("minimum", "maximum"):  # NumPy doesn't order the zeros
            code = called(name, both).replace("%z", "%w") + f"\n%z = fadd {type} %w, 0.0"
            yield code, lambda x, y, name=name: getattr(np, name)(x, y) + 0
    else:
        operators = {"add": np.add, "mul": np.multiply, "xor": np.bitwise_xor}
        tests = {f"icmp {sign}lt": np.less, f"icmp {sign}ge": np.greater_equal}
        yield called(f"{sign}min", both), np.minimum
        yield called(f"{sign}max", both), np.maximum
        yield called("ctpop"), each(lambda x, y: (x % 2**bits).bit_count())
        yield called("ctlz", ", i1 false"), each(lambda x, y: bits - (x % 2**bits).bit_length())
        divisor = f"%low = and {type} %y, -4\n%w = or {type} %low, 2\n"
        for code, read in [(divisor, lambda y: y >> 2 << 2 | 2), ("", lambda y: dtype.type(7))]:
            pair = f"{type} %x, {'%w' if code else 7}"  # by a constant, it becomes a product
            rest = lambda x, y, read=read: np.fmod(x, read(y))
            yield f"{code}%z = {sign}rem {pair}", rest
            yield f"{code}%z = {sign}div {pair}", lambda x, y, a=rest, b=read: (x - a(x, y)) // b(y)
        for name, shift in [
            ("shl", np.left_shift),
            ("ashr" if sign == "s" else "lshr", np.right_shift),
        ]:
            code = f"%w = and {type} %y, {bits - 1}\n%z = {name} {type} %x, %w"
            yield code, lambda x, y, shift=shift: shift(x, y & bits - 1)
    for name, function in operators.items():
        yield plain(name), function
    for name, function in tests.items():
        yield f"%w = {name} {type} %x, %y\n%z = zext i1 %w to i8", function
    for other in KINDS:
        new, growth = DTYPES[other], int(other[1:]) - bits
        if kind[0] == "f" and other[0] != "f":
            name = f"fpto{'s' if other[0] == 'i' else 'u'}i.sat.{typed(other)}.{kind}"
            yield (
                f"%z = call {typed(other)} @llvm.{name}({type} %x)",
                lambda x, y, new=new: saturated(x, new),
            )
        elif growth or (other[0] == "f") != (kind[0] == "f"):
            resize = (
                ("fptrunc", "fpext")
                if kind[0] == "f"
                else ("trunc", f"{sign}ext".replace("u", "z"))
            )
            name = f"{sign}itofp" if kind[0] != "f" == other[0] else resize[growth > 0]
            yield f"%z = {name} {type} %x to {typed(other)}", lambda x, y, new=new: x.astype(new)


KINDS = [kind for kind in DTYPES if kind[0] in "iuf"]


@pytest.mark.parametrize("architecture", ["sm_70", "sm_80"])
@pytest.mark.parametrize("kind", KINDS)
def test_what_llvm_writes_agrees_with_numpy(kind, architecture):
    x, y = np.array([*itertools.product(samples(DTYPES[kind]), repeat=2)]).T.copy()
    typed = lambda a: {"f4": "float", "f8": "double"}.get(a.dtype.str[1:], f"i{8 * a.itemsize}")
    codes, functions = zip(*cases(kind), strict=True)
    with np.errstate(all="ignore"):
        expected = [function(x, y) for function in functions]
    lines = ["%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()"]
    for index, name in enumerate("xy"):
        lines += [f"%at{name} = getelementptr {typed(x)}, ptr %buffer{index}, i32 %thread"]
        lines += [f"%{name} = load {typed(x)}, ptr %at{name}"]
    for index, (code, right) in enumerate(zip(codes, expected, strict=True), 2):
        code += f"\n%place = getelementptr {typed(right)}, ptr %buffer{index}, i32 %thread"
        code += f"\nstore {typed(right)} %z, ptr %place"
        lines.append(re.sub(r"%(z|w|low|place)\b", rf"%\g<1>{index}", code))
    parameters = ", ".join(f"ptr noalias %buffer{index}" for index in range(len(codes) + 2))
    text = "\n".join([f"define ptx_kernel void @kernel({parameters}) {{", *lines, "ret void }"])
    found = [np.zeros_like(each) for each in expected]
    simulator.run(from_llvm(text, architecture), 1, len(x), [x, y, *found])
    for code, values, right in zip(codes, found, expected, strict=True):
        np.testing.assert_array_equal(values, right, code)
        if right.dtype.kind == "f":
            np.testing.assert_array_equal(*np.signbit([values, right])[:, right == 0], code)
