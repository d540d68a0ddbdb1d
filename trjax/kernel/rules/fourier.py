"""Fourier transforms, in Stockham's order: one sweep for each factor of the length.

Sweeps, unlike loops, are hoisted, so a transform that no step changes is done once.
"""

import cmath
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import FftType

from ..arrays import Array, Index, Position, Type, clamp, filled, ravel, stored, tabulate, view
from ..graph import Graph, real_parts
from ..kinds import INDEX
from ..mathematics.complex_numbers import FUNCTIONS
from ..node import Node, where
from .rearranging import replaced
from .registry import rule

_WIDEST = 8  # radix that is made of several primes; a wider butterfly would spill registers
_LARGEST_PRIME = 23  # with a butterfly of its own, whose code grows as the square
_add, _subtract, _multiply, _conjugate = (FUNCTIONS[op] for op in ("add", "sub", "mul", "conj"))

Signal = Callable[[Position], Node]


class _Sweep(NamedTuple):
    """Entries along the transformed axis, which have yet to be stored."""

    counters: list[Node]
    positions: list[Position]
    values: list[Node]


class _Lines:
    """All the lines along one axis of an array, at once."""

    def __init__(self, graph: Graph, kind: str, shape: Sequence[int], axis: int) -> None:
        self.graph, self.kind = graph, "c" + kind[1:]
        self.extents = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        self.line = graph.counter(0, math.prod(self.extents))

    def _address(self, position: Position, length: int) -> Position:
        before, after = self.extents
        outer = 0 if before == 1 else self.line // after
        inner = 0 if after == 1 else self.line % after
        return ravel((outer, position, inner), (before, length, after))

    def entries(self, x: Array, axis: int) -> Signal:
        """Those of the operand, which need not be stored first if they are cheap."""
        index: list[Position] = []
        rest = self.line
        for extent in reversed(replaced(x.shape, axis)):
            index.insert(0, rest % extent if extent > 1 else 0)
            rest //= extent
        return lambda position: x.at((*index[:axis], position, *index[axis:]))

    def reader(self, buffer: Node) -> Signal:
        length = buffer.size // math.prod(self.extents)
        return lambda position: self.graph.load(buffer, self._address(position, length))

    def write(self, sweep: _Sweep, length: int) -> Node:
        empty = self.graph.empty(sweep.values[0].kind, length * math.prod(self.extents))
        addresses = [self._address(each, length) for each in sweep.positions]
        return self.graph.write(empty, [self.line, *sweep.counters], addresses, sweep.values)

    def kept(self, sweep: _Sweep, length: int) -> Signal:
        return self.reader(self.write(sweep, length))

    def each(self, signal: Signal, length: int) -> _Sweep:
        position = self.graph.counter(1, length)
        return _Sweep([position], [position], [signal(position)])

    def table(self, values: np.ndarray) -> Signal:
        return functools.partial(self.graph.load, self.graph.table(values, self.kind))


def _primes(length: int) -> list[int]:
    """Its prime factors, rising."""
    divisors = (k for k in range(2, math.isqrt(length) + 1) if length % k == 0)
    least = next(divisors, length)
    return [least] if least == length else [least, *_primes(length // least)]


def _radices(length: int) -> list[int]:
    """The widest comes first, where it needs no twiddles."""
    radices: list[int] = []
    for prime in reversed(_primes(length)):
        if radices and radices[-1] * prime <= _WIDEST:
            radices[-1] *= prime
        else:
            radices.append(prime)
    if radices[-1] == 2 and len(radices) > 1:  # a sweep for so little would only move memory
        radices[-2:] = [2 * radices[-2]] if radices[-2] <= _WIDEST else radices[-2:]
    return sorted(radices, reverse=True)


def _scaled(z: Node, factor: float) -> Node:
    return z.graph.pair(*(part * factor for part in z.operands))


def _turned(z: Node, steps: int, whole: int) -> Node:
    """`z` times exp(2 pi i steps / whole)."""
    quarters, rest = divmod(4 * steps, whole)
    for _ in range(quarters % 4):
        z = z.graph.pair(-z.operands[1], z.operands[0])
    if 2 * rest == whole:
        return _scaled(_add(z, _turned(z, 1, 4)), 0.5**0.5)
    return _multiply(z, z.like(cmath.exp(0.5j * math.pi * rest / whole))) if rest else z


def _butterfly(values: list[Node], sign: int) -> list[Node]:
    """The transform of a few numbers."""
    count, prime = len(values), _primes(len(values))[0]
    if count <= 2:
        return values if count == 1 else [_add(*values), _subtract(*values)]
    if prime < count:
        parts = [_butterfly(values[j::prime], sign) for j in range(prime)]
        column = lambda k: [_turned(part[k], sign * j * k, count) for j, part in enumerate(parts)]
        columns = [_butterfly(column(k), sign) for k in range(count // prime)]
        return [each[j] for j in range(prime) for each in columns]
    # Entries j and -j share their cosines and sines, and so do the results k and -k.
    half, results = range(1, count // 2 + 1), list(values)
    sums, gaps = ({j: op(values[j], values[-j]) for j in half} for op in (_add, _subtract))
    results[0] = functools.reduce(_add, sums.values(), values[0])
    for k in half:
        angles = {j: math.tau * (j * k % count) / count for j in half}
        even = functools.reduce(
            _add, (_scaled(sums[j], math.cos(angles[j])) for j in half), values[0]
        )
        odd = functools.reduce(_add, (_scaled(gaps[j], math.sin(angles[j])) for j in half))
        results[k], results[-k] = (op(even, _turned(odd, sign, 4)) for op in (_add, _subtract))
    return results


def _roots(steps: np.ndarray, whole: int) -> np.ndarray:
    """exp(2 pi i steps / whole), from angles that are reduced exactly."""
    quarters, rest = np.divmod(4 * steps + whole // 2, whole)
    return np.array([1, 1j, -1, -1j])[quarters % 4] * np.exp(
        0.5j * np.pi * (rest - whole // 2) / whole
    )


def _transform(lines: _Lines, signal: Signal, length: int, sign: int) -> _Sweep:
    """The sums of signal(j) exp(sign 2 pi i j k / length)."""
    if _primes(length)[-1] > _LARGEST_PRIME:
        return _by_convolution(lines, signal, length, sign)
    done = 1  # the length of the transforms that are finished
    for radix in _radices(length):
        left = length // (done * radix)
        frequency, offset = lines.graph.counter(1, done), lines.graph.counter(2, left)
        values = [signal((frequency * radix * left + offset) + j * left) for j in range(radix)]
        if done > 1:
            steps = np.outer(np.arange(done), np.arange(radix))
            twiddle = lines.table(_roots(sign * steps, done * radix))
            values[1:] = [
                _multiply(values[j], twiddle(frequency * radix + j)) for j in range(1, radix)
            ]
        positions = [(frequency * left + offset) + j * done * left for j in range(radix)]
        sweep, done = _Sweep([frequency, offset], positions, _butterfly(values, sign)), done * radix
        signal = lines.kept(sweep, length) if left > 1 else signal
    return sweep


def _by_convolution(lines: _Lines, signal: Signal, length: int, sign: int) -> _Sweep:
    """With a chirp, at a longer length whose factors are small (Bluestein 1970)."""
    padded = next(n for n in itertools.count(2 * length - 1) if 30**32 % n == 0)
    chirp = _roots(sign * np.arange(length) ** 2, 2 * length)
    wrapped = np.concatenate([chirp, np.zeros(padded - 2 * length + 1), chirp[:0:-1]]).conj()
    weight, response = lines.table(chirp), lines.table(np.fft.fft(wrapped) / padded)

    def weighted(position: Node) -> Node:
        within = position.apply("min", length - 1)
        return where(position < length, _multiply(signal(within), weight(within)), 0)

    spread = lines.kept(lines.each(weighted, padded), padded)
    spectrum = lines.kept(_transform(lines, spread, padded, -1), padded)
    product = lambda position: _multiply(spectrum(position), response(position))
    sums = lines.kept(_transform(lines, product, padded, 1), padded)
    return lines.each(lambda position: _multiply(sums(position), weight(position)), length)


def _untangled(
    lines: _Lines, spectrum: Callable[[Node, Node], Sequence[Node]], half: int, sign: int
) -> _Sweep:
    """Between the spectrum of a real signal and that of its pairs as complex numbers, either way.

    `spectrum(k, half - k)` gives two entries, and the results at those places are doubled."""
    low = lines.graph.counter(1, half // 2 + 1)
    first, second = spectrum(low, half - low)
    twiddle = lines.table(sign * 1j * _roots(sign * np.arange(half // 2 + 1), 2 * half))
    even = _add(first, _conjugate(second))
    odd = _multiply(_subtract(first, _conjugate(second)), twiddle(low))
    return _Sweep([low], [low, half - low], [_add(even, odd), _conjugate(_subtract(even, odd))])


def _times(sweep: _Sweep, factor: float) -> _Sweep:
    return sweep._replace(values=[_scaled(each, factor) for each in sweep.values])


def _from_real(lines: _Lines, signal: Signal, length: int) -> _Sweep:
    graph, half = lines.graph, length // 2
    if length % 2:
        widened = lambda j: graph.pair(signal(j), graph.zero(signal(j).kind))
        return lines.each(lines.kept(_transform(lines, widened, length, -1), length), half + 1)
    pairs = lambda j: graph.pair(signal(2 * j), signal(2 * j + 1))
    packed = lines.kept(_transform(lines, pairs, half, -1), half)
    both = lambda low, high: (
        packed(low),
        packed(where(high < half, high.apply("min", half - 1), 0)),
    )
    return _times(_untangled(lines, both, half, -1), 0.5)


def _to_real(lines: _Lines, spectrum: Signal, length: int) -> _Sweep:
    """The imaginary parts that a real signal's spectrum cannot have are ignored."""
    graph, half = lines.graph, length // 2

    def entry(position: Node, is_real: Node, is_mirrored: Node) -> Node:
        real, imaginary = spectrum(position).operands
        return graph.pair(real, where(is_real, 0, where(is_mirrored, -imaginary, imaginary)))

    if length % 2:
        whole = lambda k: entry(k.apply("min", length - k).apply("min", half), k < 1, k > half)
        sweep = _transform(lines, lines.kept(lines.each(whole, length), length), length, 1)
        return sweep._replace(values=[each.operands[0] * (1 / length) for each in sweep.values])
    both = lambda low, high: [entry(k, low < 1, graph.constant(False, "bool")) for k in (low, high)]
    packed = lines.kept(_untangled(lines, both, half, 1), half + 1)
    counters, positions, values = _times(_transform(lines, packed, half, 1), 1 / length)
    places = [2 * position + part for position in positions for part in (0, 1)]
    return _Sweep(counters, places, [part for each in values for part in each.operands])


def _along(x: Array, axis: int, length: int, direction: FftType) -> Array:
    lines = _Lines(x.graph, x.kind, x.shape, axis)
    signal, extent = lines.entries(x if x.recompute else x.materialised(), axis), length
    if direction == FftType.RFFT:
        sweep, extent = _from_real(lines, signal, length), length // 2 + 1
    elif direction == FftType.IRFFT:
        sweep = _to_real(lines, signal, length)
    elif direction == FftType.FFT:
        sweep = _transform(lines, signal, length, -1)
    else:
        sweep = _times(_transform(lines, signal, length, 1), 1 / length)
    return stored(lines.write(sweep, extent), (*x.shape[:axis], extent, *x.shape[axis + 1 :]))


def _along_each(x: Array, direction: FftType, lengths: Sequence[int]) -> Array:
    is_forward = direction in (FftType.FFT, FftType.RFFT)
    axes = list(enumerate(map(int, lengths), len(x.shape) - len(lengths)))
    for axis, length in reversed(axes) if is_forward else axes:
        inner = FftType.FFT if is_forward else FftType.IFFT
        x = _along(x, axis, length, direction if axis == len(x.shape) - 1 else inner)
    return x


def _live_rows(x: Array) -> list[int]:
    """Those along an unrolled first axis that are not structural zeros."""
    width = len(x.nodes) // x.shape[0]
    parts = lambda k: real_parts(x.nodes[k * width : (k + 1) * width])
    return [k for k in range(x.shape[0]) if any(each.op != "zero" for each in parts(k))]


@rule("fft")
def _fft(graph: Graph, type: Type, x: Array, *, fft_type: FftType, fft_lengths: Any) -> Array:
    if not x.size:
        return filled(type, graph.constant(0, type.kind))
    count, has_rows = x.shape[0], len(x.shape) > len(fft_lengths) and x.counters[0] is None
    if not has_rows or len(live := _live_rows(x)) == count:
        return _along_each(x, fft_type, fft_lengths)
    # A Jacobian has rows for variables that enter the model only after the transform.
    zero = graph.zero("f" + type.kind[1:])
    zero = graph.pair(zero, zero) if type.kind[0] == "c" else zero
    if not live:
        return filled(type, zero)
    sources = graph.table(np.array(live), INDEX)
    places = graph.table(
        np.array([live.index(k) if k in live else -1 for k in range(count)]), INDEX
    )
    picked = lambda index: x.at((clamp(graph.load(sources, index[0]), count - 1), *index[1:]))
    rows = view(Type((len(live), *x.shape[1:]), x.kind), picked, x)
    found = _along_each(rows, fft_type, fft_lengths)

    def entry(index: Index) -> Node:
        place = graph.load(places, index[0])
        return where(place < 0, zero, found.at((clamp(place, len(live) - 1), *index[1:])))

    return tabulate(graph, type, entry, False, 2)
