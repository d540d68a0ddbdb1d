"""The simulator's refusals, its threads and its counts."""

import re

import jax
import numpy as np
import pytest

from . import simulator
from .handwritten import entry, from_llvm
from .simulator import SimulationError

ORDERS = "forward", "backward", 0, 1
OWN = "mad.lo.u64 %a0, %thread, 4, %a0;\n"  # each thread's word of the first buffer
TABLES = ".global .align 4 .b8 table[8] = {1, 2}; .const .align 4 .b32 words[2] = {3, 0x10};"
DEPOT = ".local .align 8 .b8 depot[16]; mov.u64 %d0, depot;\n"
LANE = "mov.u32 %r0, %laneid; setp.lt.u32 %p0, %r0, 5;\n"


@pytest.fixture(autouse=True)
def interpreter():
    simulator.interpreter()


def words(body, threads=32, blocks=1, before="", **options):
    """What each thread leaves in %r1, and the counts."""
    found = np.zeros(blocks * threads, np.uint32)
    ptx = entry(f"{OWN}{body}\nst.global.b32 [%a0], %r1;", before=before)
    return found, simulator.run(ptx, blocks, threads, [found], **options)


# The last line of each is at fault. The first buffer has 128 bytes, and the second is read-only.
REFUSALS = [
    ("sin.approx.f32 %r1, %r0;", "unknown instruction sin.approx.f32"),
    ("sqrt.approx.f32 %r1, %r0;", "unknown instruction"),
    ("div.full.f32 %r1, %r0, %r0;", "unknown instruction"),
    ("add.rn.ftz.f32 %r1, %r0, %r0;", "unknown instruction"),
    ("add.rz.f32 %r1, %r0, %r0;", "unknown instruction"),
    ("mul.f32 %r1, %r0, %r0;", "unknown instruction"),
    ("add.sat.s32 %r1, %r0, %r0;", "unknown instruction"),
    ("bar.sync 0;", "unknown instruction"),
    ("add.s32 %r1, %r0;", "expected 3 operands"),
    ("mov.u32 %r1, %tid.y;", "unknown operand %tid.y"),
    ("mov.u32 %r6, 0;", "unknown operand %r6"),
    ("mov.u32 7, %r0;", "not a register"),
    ("{ .reg .b32 inner; }\nmov.u32 inner, 0;", "unknown operand inner"),
    (".shared .b8 common[4];", "unknown declaration"),
    ("bra nowhere;", "defined nowhere"),
    ("ld.global.b32 %r1, [%a0+128];", r"outside memory, at byte 128 of buffer 0 \(128 bytes\)"),
    ("st.b8 [%a0+-1], 0;", "outside memory, at byte -1 of buffer 0"),
    ("ld.global.v2.b32 {%r0, %r1}, [%a1+8];", "outside memory, at byte 12 of buffer 1"),
    ("ld.global.b64 %d0, [%a1+8];", "outside memory, at byte 8 of buffer 1"),
    ("ld.b32 %r1, [%d5];", "outside memory"),
    ("ld.global.b32 %r1, [table+8];", "outside memory, at byte 8 of table"),
    (DEPOT + "st.local.b32 [%d0+16], 0;", "outside memory, at byte 16 of depot"),
    (DEPOT + "ld.b32 %r1, [%d0];", "outside memory"),
    (DEPOT + "cvta.local.u64 %d0, %d0; ld.global.b32 %r1, [%d0];", "wrong state space"),
    ("ld.global.b32 %r1, [%a0+2];", "misaligned"),
    ("ld.global.v4.b32 {%r0, %r1, %r2, %r3}, [%a0+8];", "misaligned"),
    ("ld.global.b64 %d0, [table];", "misaligned"),
    ("atom.global.add.u64 %d0, [%a0+4], 1;", "misaligned"),
    ("st.global.b32 [%a1], 0;", "read-only memory, at byte 0 of buffer 1"),
    ("atom.add.u32 %r1, [%a1], 1;", "read-only"),
    ("st.global.b8 [table], 0;", "read-only memory, at byte 0 of table"),
    ("st.global.b32 [%a0], %r0;", "race .* by thread 1 of block 0"),
    (OWN + "st.b32 [%a0], 1; setp.eq.u32 %p0, %r0, 3;\n@%p0 ld.b32 %r1, [%a0+-4];", "race"),
    (OWN + "st.global.b32 [%a0], 1;\nld.global.nc.b32 %r1, [%a0];", "non-coherent"),
    (OWN + "ld.global.nc.b32 %r1, [%a0];\nst.global.b32 [%a0], 1;", "non-coherent"),
    ("vote.sync.ballot.b32 %r1, %p0, 0xFFFFFFF7;", "omits the thread, by thread 3 "),
    ("bar.warp.sync 1;", "omits the thread, by thread 1 "),
    (LANE + "@%p0 exit;\nvote.sync.ballot.b32 %r1, %p0, -1;", "0x0000001f never arrive"),
    (LANE + "selp.b32 %r2, 63, -32, %p0;\nbar.warp.sync %r2;", "0x00000020 never arrive"),
    ("again:\nbra again;", "more instructions than the limit"),
    ("again: bar.warp.sync -1;\nbra again;", "more instructions than the limit"),
    ("trap;", "a trap"),
]


@pytest.mark.parametrize(("body", "reason"), REFUSALS)
def test_refusals_name_their_line(body, reason):
    ptx, fixed = entry(body, 2, TABLES), np.frombuffer(bytes(12), np.uint32)
    with pytest.raises(SimulationError, match=reason) as caught:
        simulator.run(ptx, 1, 32, [np.zeros(32, np.uint32), fixed], limit=10**5)
    number, line = re.search(r"in line (\d+) of the PTX: (.*)", str(caught.value)).groups()
    assert ptx.split("\n")[int(number) - 1] == line == body.split("\n")[-1]


def test_refused_launches():
    buffer = np.zeros(4)
    with pytest.raises(SimulationError, match="not 2 pointers"):
        simulator.run(entry(""), 1, 1, [buffer, buffer])
    with pytest.raises(SimulationError, match="1 blocks of 65"):
        simulator.run(entry("").replace(") {", ") .maxntid 64, 1, 1 {"), 1, 65, [buffer])
    with pytest.raises(ValueError, match="not contiguous"):
        simulator.run(entry(""), 1, 1, [buffer[::2]])
    with pytest.raises(SimulationError, match="recursive"):
        words("call again;", before=".func again() { call again; ret; }")
    with pytest.raises(SimulationError, match="defined nowhere"):
        words("call absent;", before=".extern .func absent();")


def test_each_thread_knows_its_place():
    body = "mov.u32 %r1, %nctaid.x; mov.u32 %r2, %laneid; mad.lo.u32 %r1, %r1, 100, %r2;"
    found, counts = words(body, threads=40, blocks=3)
    np.testing.assert_array_equal(found, np.tile(300 + np.arange(40) % 32, 3))
    assert (counts.instructions.shape, counts.issued.shape) == ((120,), (6,))


@pytest.mark.parametrize(
    "body",
    [
        "mov.b32 %r1, %r5;",
        "mov.b32 %r3, 7; mov.b32 %r4, %r3; bra next; next: and.b32 %r5, %r5, -1; mov.b32 %r1, %r5;",
        "setp.eq.u32 %p0, 0, 1; @%p0 mov.b32 %r5, 0; mov.b32 %r1, %r5;",
        DEPOT + "ld.local.b32 %r1, [%d0+4]; st.local.b32 [%d0+4], 0;",
    ],
)
def test_what_was_never_written_is_poison(body):
    assert set(words(body, blocks=2)[0]) == {2**32 - 1}


def test_tables_and_scopes():
    body = """ld.global.nc.b32 %r1, [table]; ld.global.b32 %r2, [table+4]; add.u32 %r1, %r1, %r2;
    { .reg .b32 %r2; mov.u64 %d0, words; cvta.const.u64 %d0, %d0; ld.b32 %r2, [%d0+4];
    add.u32 %r1, %r1, %r2; } add.u32 %r1, %r1, %r2;"""
    assert set(words(body, before=TABLES)[0]) == {0x211}


def test_a_buffer_may_be_passed_twice():
    buffer = np.zeros(2, np.uint32)
    body = (
        "st.b32 [%a0], 5; ld.b32 %r1, [%a1]; setp.eq.u64 %p0, %a0, %a1; @%p0 st.b32 [%a1+4], %r1;"
    )
    simulator.run(entry(body, 2), 2, 32, [buffer, buffer])  # equal stores are no race
    assert buffer.tolist() == [5, 5]


@pytest.mark.parametrize("order", ORDERS)
def test_votes_of_two_groups(order):
    body = f"""{LANE} and.b32 %r2, %r0, 1; setp.eq.u32 %p1, %r2, 1;
    @%p0 vote.sync.ballot.b32 %r1, %p1, 31; @!%p0 vote.sync.ballot.b32 %r1, %p1, -32;"""
    assert words(body, blocks=2, order=order)[0].tolist() == ([0x0A] * 5 + [0xAAAAAAA0] * 27) * 2


@pytest.mark.parametrize("order", ORDERS)
def test_threads_leave_in_turn(order):
    """Lane k votes k + 1 times, and sums the numbers of those who stay."""
    body = """mov.u32 %r0, %laneid; mov.b32 %r1, 0; mov.b32 %r2, -1;
    again: setp.ne.u32 %p0, %r0, 0; vote.sync.ballot.b32 %r2, %p0, %r2; popc.b32 %r3, %r2;
    add.u32 %r1, %r1, %r3; sub.u32 %r0, %r0, 1; @%p0 bra again;"""
    found, counts = words(body, threads=64, order=order)
    np.testing.assert_array_equal(found, np.tile(np.cumsum(31 - np.arange(32)), 2))
    assert set(np.diff(counts.instructions[:32])) == {6}


@pytest.mark.parametrize("order", ORDERS)
def test_a_barrier_lets_a_warp_share_memory(order):
    body = """st.b32 [%a0], %r0; bar.warp.sync -1; xor.b64 %d0, %a0, 4; ld.b32 %r1, [%d0];
    bar.warp.sync -1;"""
    np.testing.assert_array_equal(words(body, threads=64, order=order)[0], np.arange(64) ^ 1)


def test_a_warp_issues_the_longest_of_each_stretch():
    work = "add.u32 %r1, %r1, 1;" * 10
    body = f"{LANE} @%p0 bra one; {work} one: bar.warp.sync -1; @!%p0 bra two; {work} two:"
    least = words("")[1].instructions[0] + 5
    counts = words(body)[1]
    assert set(counts.instructions) == {least + 10} and counts.issued.tolist() == [least + 20]


@pytest.mark.parametrize("atomic", ["atom.add.u32 %r1", "atom.relaxed.gpu.global.add.u64 %d1"])
def test_the_order_decides_who_draws_which_ticket(atomic):
    narrow = "cvt.u32.u64 %r1, %d1;" * atomic.endswith("%d1")
    ptx = entry(f"{OWN} {atomic}, [%a1], 1; {narrow} st.b32 [%a0], %r1;", 2)

    def tickets(order):
        found, counter = np.zeros(128, np.uint32), np.zeros(1, np.uint64)
        simulator.run(ptx, 2, 64, [found, counter], order=order)
        assert counter == 128 and sorted(found) == [*range(128)]
        return tuple(found)

    in_turns = tuple(np.arange(128).reshape(32, 4).T.ravel())
    assert tickets("forward") == in_turns and tickets("backward") == in_turns[::-1]
    assert tickets(3) == tickets(3) and len({*map(tickets, ORDERS)}) == len(ORDERS)


CALLS = """
@squares = private constant [4 x i16] [i16 0, i16 1, i16 4, i16 -9]
define internal {double, i8} @inner(ptr %cell, i8 %index) noinline {
  %place = getelementptr i16, ptr @squares, i8 %index
  %square = load i16, ptr %place
  %real = sitofp i16 %square to double
  %old = load double, ptr %cell
  %sum = fadd double %old, %real
  store double %sum, ptr %cell
  %negated = sub i8 0, %index
  %half = insertvalue {double, i8} undef, double %real, 0
  %pair = insertvalue {double, i8} %half, i8 %negated, 1
  ret {double, i8} %pair
}
define internal double @outer(i8 %index) noinline {
  %cell = alloca double
  store double 100.0, ptr %cell
  %first = call {double, i8} @inner(ptr %cell, i8 %index)
  %second = call {double, i8} @inner(ptr %cell, i8 2)
  %negated = extractvalue {double, i8} %first, 1
  %real = sitofp i8 %negated to double
  %sum = load double, ptr %cell
  %total = fadd double %sum, %real
  ret double %total
}
define ptx_kernel void @kernel(ptr %found) {
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %place = getelementptr double, ptr %found, i32 %thread
  switch i32 %thread, label %end [i32 0, label %a i32 1, label %b i32 2, label %c i32 3, label %d]
a: store double 7.0, ptr %place
  br label %end
b: %one = call double @outer(i8 1)
  store double %one, ptr %place
  br label %end
c: atomicrmw add ptr %place, i64 4611686018427387904 syncscope("device") monotonic
  br label %end
d: %three = call double @outer(i8 3)
  store volatile double %three, ptr %place
  br label %end
end: ret void
}"""


@pytest.mark.parametrize("level", [1, 2])
def test_calls_as_llvm_writes_them(level):
    found = np.zeros(5)
    simulator.run(from_llvm(CALLS, level=level), 1, 5, [found])
    assert found.tolist() == [7, 104, 2, 92, 0]


def test_subnormal_numbers_survive_in_a_callback():
    """XLA's threads flush them, and must still do so afterwards."""
    body = "mul.rn.f32 %r1, 0f00000006, 0f3F000000;"
    halved = lambda: (np.uint32([6]).view(np.float32) * np.float32(0.5)).view(np.uint32)

    def call(_):
        return np.concatenate([halved(), words(body, threads=1)[0], halved()])

    shape = jax.ShapeDtypeStruct((3,), np.uint32)
    before, found, after = jax.jit(lambda x: jax.pure_callback(call, shape, x))(0)
    assert found == 3 and before == after
