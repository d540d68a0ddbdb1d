"""Runs PTX on the CPU, and refuses whatever it doesn't know and whatever a GPU doesn't allow.

That includes races between threads. It is stricter than the ISA in two points: a vote may not name
a thread that has left, and a sum or product of floats must say `.rn`.
"""

import ctypes
import functools
import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from .decoder import SEGMENT_BITS, SimulationError, address_of, decode, refusal
from .steps import Operation, Space

__all__ = ["Counts", "SimulationError", "interpreter", "run"]

WARP = 32
_ALIGNMENT = 16  # all that XLA promises for a program's arguments
_ORDERS = {"forward": -1, "backward": -2}
_FIELDS = """steps constants segments instructions issued segment_count registers private_bytes
    blocks threads order remaining fault step thread detail"""
_FAULTS = {
    "NO_FAULT": "",
    "OUTSIDE": "an access outside memory, at {place}",
    "WRONG_SPACE": "an access through the wrong state space, at {place}",
    "MISALIGNED": "a misaligned access, at {place}",
    "READ_ONLY": "a store to read-only memory, at {place}",
    "RACE": "a race with another thread's store, at {place}",
    "STALE": "both a store and a non-coherent load, at {place}",
    "OMITTED": "a vote whose member mask {detail:#010x} omits the thread",
    "ABSENT": "a vote whose members {detail:#010x} never arrive",
    "ENDLESS": "more instructions than the limit",
    "RECURSION": "a recursive call",
    "TRAPPED": "a trap, or code that must not be reached",
    "NO_MEMORY": "too little memory to simulate the grid",
}


class Counts(NamedTuple):
    instructions: np.ndarray  # that each thread ran
    issued: (
        np.ndarray
    )  # for each warp, its busiest thread's, summed over the stretches between votes


class _Segment(NamedTuple):
    memory: int
    start: int
    size: int
    space: int
    is_private: bool = False
    is_writable: bool = False
    records: int = 0


class _Launch(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_uint64) for name in _FIELDS.split())


@functools.cache
def interpreter():
    """The compiled interpreter. Call it outside a callback first: only there can it skip a test."""
    if not shutil.which("gcc"):
        pytest.skip("the PTX simulator needs gcc")
    listed = lambda names: ",".join(f"{each.name}={each.value}" for each in names)
    options = ["-O2", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC"]
    options += [f"-DOPERATIONS={listed(Operation)}", f"-DSPACES={listed(Space)}"]
    options += [f"-DFAULTS={','.join(_FAULTS)}", f"-DSEGMENT_BITS={SEGMENT_BITS}"]
    sources = [Path(__file__).with_name(name) for name in ("interpreter.c", "arithmetic.h")]
    digest = hashlib.sha256(repr([options, *map(Path.read_text, sources)]).encode()).hexdigest()
    library = Path(tempfile.gettempdir(), f"trjax-simulator-{os.getuid()}-{digest[:16]}.so")
    if not library.exists():
        with tempfile.TemporaryDirectory() as folder:  # another worker must not see half a file
            built = Path(folder, library.name)
            subprocess.run(["gcc", *options, sources[0], "-o", built, "-lm"], check=True)
            built.replace(library)
    return ctypes.CDLL(str(library))


def _memory(program, buffers):
    """The segments and their names, the size of a thread's own, and the arrays to keep alive."""
    first = len(program.variables)
    names = [each.name for each in program.variables]
    contents = [each.contents for each in program.variables]
    arrays, segments, numbers, private_bytes = [], [], {}, 0
    for index, (parameter, buffer) in enumerate(zip(program.parameters, buffers, strict=True)):
        if not buffer.flags.c_contiguous:
            raise ValueError(f"buffer {index} is not contiguous")
        memory, is_writable = buffer.ctypes.data, buffer.flags.writeable
        number = numbers.setdefault((memory, buffer.nbytes, is_writable), len(segments))
        if number == len(segments):
            arrays.append(np.zeros(buffer.nbytes * is_writable, np.uint64))
            layout = memory, _ALIGNMENT, buffer.nbytes, Space.GLOBAL
            segments.append(
                _Segment(*layout, False, is_writable, arrays[-1].ctypes.data * is_writable)
            )
            names.append(f"buffer {index}")
        contents[parameter] = np.array([address_of(first + number, _ALIGNMENT)], np.uint64)
    variables = []
    for variable, content in zip(program.variables, contents, strict=True):
        layout = variable.start, variable.size, variable.space
        if content is None:
            variables.append(_Segment(private_bytes, *layout, is_private=True, is_writable=True))
            private_bytes += variable.size
        else:
            variables.append(_Segment(content.ctypes.data, *layout))
    return variables + segments, names, private_bytes, (arrays, contents)


def _place(address, segments, names):
    index, offset = divmod(address % 2**60 + 2 ** (SEGMENT_BITS - 1), 2**SEGMENT_BITS)
    if not 0 < index <= len(segments):
        return f"address {address:#x}"
    segment = segments[index - 1]
    offset -= 2 ** (SEGMENT_BITS - 1) + segment.start
    return f"byte {offset} of {names[index - 1]} ({segment.size} bytes)"


def run(ptx, blocks, threads, buffers, *, order="forward", limit=10**10):
    """Launch the entry with a pointer to each buffer, which it changes in place.

    `order` is "forward", "backward" or a seed, for the threads of a warp and for the warps, which
    take turns at votes and atomic operations. `limit` bounds the instructions of the whole grid.
    """
    program = decode(ptx)
    if blocks < 1 or threads not in program.block_sizes:
        raise SimulationError(f"the entry can't be launched as {blocks} blocks of {threads}")
    if [program.variables[each].size for each in program.parameters] != [8] * len(buffers):
        raise SimulationError(f"the entry's parameters are not {len(buffers)} pointers")
    segments, names, private_bytes, _alive = _memory(program, buffers)
    table = np.array(segments, np.uint64)
    counts = Counts(*(np.zeros(blocks * each, np.int64) for each in (threads, -(-threads // WARP))))
    launch = _Launch(
        *(each.ctypes.data for each in (program.steps, program.constants, table, *counts)),
        *(len(segments), program.registers, private_bytes, blocks, threads),
        _ORDERS[order] if isinstance(order, str) else order % 2**63,
        limit,
    )
    interpreter().run(ctypes.byref(launch))
    if launch.fault:
        place = _place(launch.detail, segments, names)
        reason = [*_FAULTS.values()][launch.fault].format(place=place, detail=launch.detail)
        block, thread = divmod(launch.thread, threads)
        position = program.positions[launch.step]
        raise refusal(program.text, position, f"{reason}, by thread {thread} of block {block}")
    return counts
