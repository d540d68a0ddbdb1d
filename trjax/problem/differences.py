"""Jacobians by finite differences, in NumPy. No step leaves the bounds or crosses zero.

A step in proportion to its variable suits any units, unless the variable happens to lie near zero
or far from its origin. There the error is measured, and other steps are tried.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg.blas import idamax

from ..sparse.colouring import colour

SCHEMES = ("2-point", "3-point", "cs")
Evaluate = Callable[[Iterable[np.ndarray]], Iterable[Any]]  # like `map` of the function

_USUAL = 32  # sizes within this factor of one, and effects within it of the largest, are trusted
_CLEAN = 100  # times the least error that a step can have
_ROUGHEST = 1e-4  # no stopping test allows a derivative more error than this
_THIRD = 0.618  # the share of a step at which its error is measured; irrational, to show rounding
_FOR_ZERO = 1e-4  # the next size to try, over the last, for a variable that is zero


class Precision(NamedTuple):
    """The relative errors of a function on the host."""

    values: float
    slopes: float


class Differences:
    """A scheme and its options. Equal ones share compiled solvers."""

    def __init__(
        self, scheme: str, step: Any = None, sparsity: Any = None, is_absolute: bool = False
    ) -> None:
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise ValueError(f"Differences must be one of {SCHEMES}, not {scheme!r}.")
        self.scheme, self.is_absolute = scheme, is_absolute
        self.step = None if step is None else np.array(step, float)
        if self.step is not None and not np.all((self.step > 0) & np.isfinite(self.step)):
            raise ValueError(f"The step of finite differences must be positive, not {step!r}.")
        self.columns = _Dense() if sparsity is None else _Sparse(sparsity)
        self._key = scheme, is_absolute, step is None or self.step.tobytes(), self.columns.key  # type: ignore[union-attr]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Differences) and self._key == other._key

    def check(self, shape: tuple[int, int]) -> None:
        """Against the shape of the Jacobian."""
        if self.columns.shape not in (None, shape):
            raise ValueError(
                f"The sparsity has shape {self.columns.shape}, but the Jacobian has shape {shape}."
            )
        if self.step is not None and self.step.shape not in ((), (1,), shape[1:]):
            raise ValueError(f"There are {self.step.size} steps for {shape[1]} variables.")

    def error(self, precision: float) -> float:
        """That of a derivative, beside its terms, if values have this `precision`."""
        order = 1 if self.scheme == "2-point" else 2
        if self.step is None:
            return precision ** (order / (order + 1))
        return min(max(float(self.step.max()) ** order, precision / self.step.min()), _ROUGHEST)


class Differencer:
    """The Jacobians of one function, one after another."""

    def __init__(
        self, rule: Differences, evaluate: Evaluate, bounds: Any, precision: float
    ) -> None:
        self.rule, self.columns, self.evaluate = rule, rule.columns, evaluate
        self.bounds, self.precision = bounds, precision
        self.limits = list(zip(*(side.tolist() for side in bounds), strict=True))
        share = precision**0.5 if rule.step is None else rule.step
        self.shares = (share + np.zeros(len(self.limits))).tolist()
        # The least size of each variable whose forward step would stand out from rounding.
        self.floors = [0.0] * len(self.limits)
        self.widths = np.zeros(len(self.limits))  # the same for three points, where it was measured

    def __call__(self, x: np.ndarray, centre: np.ndarray) -> Any:
        """`centre` is the function's flat output at `x`."""
        rule, columns, slopes, left = self.rule, self.columns, None, [True]
        if rule.scheme == "2-point":
            slopes, left = self._forward(x, centre)
            if not any(left):
                return columns.matrix(slopes)
        sizes = np.ones(len(x)) if rule.is_absolute else np.abs(x) + (x == 0)
        if rule.scheme == "cs":
            steps = self.precision**2 * np.maximum(sizes, 1e-100)
            changes = columns.changes(self.evaluate, x + 0j, x + 1j * steps, None, 0 * centre)
            if np.iscomplexobj(changes):  # or else the function drops imaginary parts
                return columns.matrix(changes.imag / columns.spread(steps))
        share = self.precision ** (1 / 3) if rule.step is None else rule.step
        moving = left & (self.bounds[1] - self.bounds[0] > 32 * self.precision * np.abs(x))
        here = _Stencil(self, x, centre)
        found, used = here.three_point(sizes, np.maximum(sizes, self.widths), share, moving)
        self.widths = np.where(moving, used * (used > sizes), self.widths)
        return columns.matrix(found if slopes is None else columns.where(moving, found, slopes))

    def _forward(self, x: np.ndarray, centre: np.ndarray) -> tuple[Any, list[bool]]:
        """The slopes, and the variables that need more care. It works on Python's numbers: in a
        small fit, NumPy's operations would cost more than the function."""
        sizes, ends, fits = [], [], True
        values = x.tolist()
        for value, floor, share, (lower, upper) in zip(
            values, self.floors, self.shares, self.limits, strict=True
        ):
            sizes.append(size := max(abs(value), floor) if value else floor or 1.0)
            step = share * size if value >= 0 else -share * size
            ends.append(end := value + step if lower <= value + step <= upper else value - step)
            fits &= lower <= end <= upper and end != value
        if fits and x.dtype == float:
            moved = np.array(ends)
            slopes = self.columns.changes(self.evaluate, x, moved, None, centre)
            slopes /= self.columns.spread(moved - x)
        else:
            here = _Stencil(self, x, centre)
            slopes = here.quotients(here.outwards(np.multiply(self.shares, sizes)), True)[0]
        largest = self.columns.largest(slopes).tolist()
        left = [not 0 < each < math.inf for each in largest]
        if len(centre) == 1 or any(left):  # one slope may be small for being near a minimum
            return slopes, [bad or _USUAL * size < 1 for bad, size in zip(left, sizes, strict=True)]
        # The strongest effect shows the size of the terms that are rounded.
        terms = max(*map(operator.mul, largest, map(abs, values)), abs(centre[idamax(centre)]))
        self.floors = [min(1.0, terms / each) / 4 for each in largest]
        return slopes, [_USUAL * size < each for size, each in zip(sizes, self.floors, strict=True)]


class _Stencil:
    """Differences about one point. Their arrays have the form that `columns` gives them."""

    def __init__(self, owner: Differencer, x: np.ndarray, centre: np.ndarray) -> None:
        self.columns, self.evaluate, self.x, self.centre = owner.columns, owner.evaluate, x, centre
        self.bounds, self.precision = owner.bounds, owner.precision
        self.adapts = not owner.rule.is_absolute

    def ends(self, steps: np.ndarray) -> np.ndarray:
        ends = np.minimum(np.maximum(self.x + steps, self.bounds[0]), self.bounds[1])
        return ends.astype(self.x.dtype, copy=False)

    def outwards(self, lengths: np.ndarray) -> np.ndarray:
        """Steps away from zero, or else to the side that has more room."""
        steps = np.copysign(lengths, self.x + 0.0)
        ahead, back = self.ends(steps) - self.x, self.ends(-steps) - self.x
        return np.where(np.abs(ahead) >= np.minimum(np.abs(back), lengths) * 0.75, ahead, back)

    def quotients(self, steps: np.ndarray, moving: Any) -> tuple[Any, Any]:
        """With the steps as they were taken, and in the same form. Other columns are zero."""
        ends = self.ends(steps)
        moving = moving & (ends != self.x)
        changes = self.columns.changes(self.evaluate, self.x, ends, moving, self.centre)
        taken = self.columns.spread(np.where(moving, ends - self.x, np.inf))
        return changes / taken, taken

    def three_point(self, sizes: Any, used: np.ndarray, share: Any, moving: np.ndarray) -> Any:
        """The slopes by three points, and the sizes that they used. Of up to three steps, the one
        with the least error counts."""
        unusual = (_USUAL * sizes < 1) | (sizes > _USUAL) | ((self.x == 0) & self.adapts)
        slopes, errors, left = self.second_order(used, share, moving, unusual, 0)
        other = np.where(self.x == 0, _FOR_ZERO, np.where(used == 1, sizes, 1.0))
        last = np.where(self.x == 0, _FOR_ZERO**2, np.sqrt(sizes))
        for side, tried in ((1, other), (-1, last)):
            failed = np.isnan(errors)
            least = self.precision * np.abs(self.centre).max() / (share * tried)
            left &= failed | (unusual & (least < errors))
            if not left.any():
                break
            tried = np.where(failed, sizes, tried)
            found, error, doubtful = self.second_order(tried, share, left, left, side * failed)
            better = left & ((error < errors) | failed)
            slopes = self.columns.where(better, found, slopes)
            left &= (doubtful | ~better) & ~(np.isinf(errors) & np.isinf(error))
            errors, used = np.where(better, error, errors), np.where(better, tried, used)
        return slopes, used

    def second_order(
        self, sizes: np.ndarray, share: Any, moving: np.ndarray, checked: np.ndarray, side: Any
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """The slopes, their errors where `checked`, and which are doubtful. An error is infinite
        if nothing changed, and NaN if the function failed. A `side` other than 0 is kept to."""
        steps, largest = share * sizes, self.columns.largest
        room = np.minimum(self.x - self.bounds[0], self.bounds[1] - self.x)
        central = (steps <= np.minimum(np.abs(self.x) / 2, room)) & (side == 0)
        far = np.where(side == 0, self.outwards(2 * steps), self.ends(2 * side * steps) - self.x)
        near, far = np.where(central, steps, far / 2), np.where(central, -steps, far)
        (first, one), (second, two) = self.quotients(near, moving), self.quotients(far, moving)
        third, three = self.quotients(_THIRD * near, moving & checked)
        with np.errstate(all="ignore"):
            curvature = (second - first) / (two - one)
            slopes = self.columns.where(moving, first - one * curvature, 0)
            errors = largest(
                one * two * ((third - first) / (three - one) - curvature) / (three - two)
            )
            floor = self.precision * np.abs(self.centre).max() / np.abs(near)
            terms = largest(slopes) + 2 * largest(curvature) * sizes
            errors = np.where(checked, np.where(terms == 0, np.inf, np.maximum(errors, floor)), 0)
        errors = np.where(np.isfinite(terms), errors, np.nan)
        best = np.maximum(share**2, self.precision / share)
        return slopes, errors, moving & ~(errors <= _CLEAN * best * np.nan_to_num(terms))


def _moved(x: np.ndarray, ends: np.ndarray, groups: Iterable[Any]) -> Iterator[np.ndarray]:
    for group in groups:
        point = x.copy()
        point[group] = ends[group]
        yield point


class _Dense:
    """Arrays with a row for each variable, from a call for each."""

    key, shape = None, None

    def changes(self, evaluate: Evaluate, x: Any, ends: Any, moving: Any, centre: Any) -> Any:
        """`moving` is None if all variables are."""
        places = range(len(x)) if moving is None else moving.nonzero()[0].tolist()
        outputs = map(np.array, evaluate(_moved(x, ends, places)))  # one array may be used again
        found = np.array([*outputs]).reshape(-1, len(centre)) - centre
        if len(places) == len(x):
            return found
        changes = np.zeros((len(x), len(centre)))
        changes[places] = found
        return changes

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values[:, None]

    def where(self, flags: np.ndarray, chosen: Any, otherwise: Any) -> np.ndarray:
        return np.where(self.spread(flags), chosen, otherwise)

    def largest(self, entries: np.ndarray) -> np.ndarray:
        return np.maximum.reduce(np.abs(entries), axis=1)

    def matrix(self, entries: np.ndarray) -> Any:
        return entries.T

    def like(self, matrix: np.ndarray) -> Any:
        """A dense Jacobian, as the type that differences give."""
        return matrix


class _Sparse(_Dense):
    """Arrays of the nonzero entries, from a call for each colour (Curtis, Powell and Reid 1974)."""

    def __init__(self, sparsity: Any) -> None:
        given = sparsity if scipy.sparse.issparse(sparsity) else np.atleast_2d(sparsity)
        if given.ndim != 2:
            raise ValueError(f"The sparsity must be a matrix, but has shape {given.shape}.")
        pattern = scipy.sparse.csc_array(scipy.sparse.csc_array(given) != 0)
        self.shape, self.colours = pattern.shape, colour(pattern, math.inf)
        self.rows, self.columns = scipy.sparse.coo_array(pattern).coords
        self.key = self.shape, self.rows.tobytes(), self.columns.tobytes()  # type: ignore[assignment]

    def changes(self, evaluate: Evaluate, x: Any, ends: Any, moving: Any, centre: Any) -> Any:
        moving = np.ones(len(x), bool) if moving is None else moving
        groups = [moving & (self.colours == each) for each in np.unique(self.colours[moving])]
        changes = np.zeros(len(self.rows))
        for group, output in zip(groups, evaluate(_moved(x, ends, groups)), strict=True):
            changes = self.where(group, (np.ravel(output) - centre)[self.rows], changes)
        return changes

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values[self.columns]

    def largest(self, entries: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self.colours))
        with np.errstate(invalid="ignore"):
            np.maximum.at(found, self.columns, np.abs(entries))
        return found

    def matrix(self, entries: np.ndarray) -> Any:
        return scipy.sparse.csr_array((entries, (self.rows, self.columns)), self.shape)

    def like(self, matrix: np.ndarray) -> Any:
        return scipy.sparse.csr_array(matrix)
