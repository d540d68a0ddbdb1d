"""L D L^T for any pattern, by QDLDL (Stellato et al. 2020) on the host; or by dense fronts, if the
matrix is definite and they are faster.

The calls are pure: a factor is the matrix itself, and the host only caches the last few. Where
there is no host, on an accelerator or in an export, the same calls use a wide band.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..callbacks import call_back
from ..linalg.arithmetic import Flag, Vector
from .banded import Banded
from .fronts import Cholesky, Fronts, merge_columns
from .matrix import Pattern, Symmetric
from .ordering import Band, Elimination

_KEPT_ENTRIES, _MOST_KEPT = 10**7, 64  # of the factors that are cached, for a batch's lanes

HOST_CALL = "trjax_host_callback"
_DISPATCH = Primitive(HOST_CALL)
_DISPATCH.def_abstract_eval(lambda like, *_, **__: like)
_DISPATCH.def_impl(
    lambda *operands, **options: jax.jit(functools.partial(_DISPATCH.bind, **options))(*operands)
)


def runs_here(context: Any) -> bool:
    """Whether a program that is being lowered will run in this process."""
    parameters = getattr(context.module_context, "lowering_parameters", None)
    return not getattr(parameters, "for_export", True)


def _lower(is_cpu: bool, context: Any, *operands: Any, on_host: Any, portable: Any) -> Any:
    function = on_host if is_cpu and runs_here(context) else portable
    with jax.enable_x64(any(x.dtype == np.float64 for x in context.avals_in)):
        return mlir.lower_fun(function, multiple_results=False)(context, *operands)


def _add_axis(operands: Any, axes: Any, **functions: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    rows = [lax.broadcast(x, (size,)) if k is None else jnp.moveaxis(x, k, 0) for x, k in pairs]
    return _DISPATCH.bind(*rows, **{name: jax.vmap(each) for name, each in functions.items()}), 0


batching.primitive_batchers[_DISPATCH] = _add_axis
mlir.register_lowering(_DISPATCH, functools.partial(_lower, False))
mlir.register_lowering(_DISPATCH, functools.partial(_lower, True), platform="cpu")


def has_host() -> Flag:
    """A constant of the compiled program."""
    return _DISPATCH.bind(np.False_, on_host=jnp.ones_like, portable=jnp.zeros_like)


class _Factor(NamedTuple):
    values: np.ndarray  # of the matrix
    solver: Any
    pivots: np.ndarray  # all zero if the factorisation broke down

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self.solver.solve(right) if self.pivots[0] else np.zeros_like(right)


class OnHost:
    is_portable = False
    softness = 0.55  # it regularises more than a band, as a constraint may precede its variables
    least_softness = 0.75

    def __init__(
        self, pattern: Pattern, band: Band, tree: Elimination, may_be_definite: bool
    ) -> None:
        self._pattern, self._band, self._tree, size = pattern, band, tree, pattern.shape[0]
        self._entries, tops = (
            int(tree.counts.sum()),
            merge_columns(tree) if may_be_definite else None,
        )
        self._fronts = None if tops is None else Fronts(pattern, tree, tops)
        self._spare: list[Any] = []  # QDLDL's solvers, which keep their order of elimination
        places = np.r_[np.arange(size), pattern.columns], np.r_[np.arange(size), pattern.rows]
        self._upper = scipy.sparse.csc_matrix((np.arange(len(places[0])) + 1.0, places))
        self._sources = self._upper.data.astype(int) - 1
        self._kept: list[_Factor] = []  # newest last
        self._lock = threading.Lock()

    def __reduce__(self) -> Any:
        return OnHost, (self._pattern, self._band, self._tree, self._fronts is not None)

    def describe(self) -> str:
        method = "QDLDL" if self._fronts is None else "dense fronts"
        return f"a factor of {self._entries:,} entries, by {method} on the host"

    def factorise(self, matrix: Symmetric) -> Any:
        return matrix

    def pivots(self, factor: Symmetric) -> Vector:
        in_band = lambda banded, factor, _: banded.pivots(factor)
        return self._call(lambda found, _: found.pivots, in_band, factor, factor.diagonal)

    def solve(self, factor: Symmetric, right: Vector) -> Vector:
        return self._call(_Factor.solve, Banded.solve, factor, right)

    @functools.cached_property
    def _banded(self) -> Banded:
        return Banded(self._pattern, self._band)

    def _call(
        self, use: Callable[..., Any], in_band: Any, matrix: Symmetric, vector: Vector
    ) -> Vector:
        def callback(vector: Any, *values: Any) -> Any:
            with self._lock:
                return use(self._factor(np.concatenate(values)), np.array(vector, float))

        def on_host(*inputs: Vector) -> Vector:
            return call_back(callback, inputs[0], *inputs, vmap_method="sequential")

        def portable(vector: Vector, *values: Vector) -> Vector:
            factor = self._banded.factorise(jax.tree.unflatten(structure, values))
            return in_band(self._banded, factor, vector)

        values, structure = jax.tree.flatten(matrix)
        operands = lax.stop_gradient((vector, *values))
        return _DISPATCH.bind(*operands, on_host=on_host, portable=portable)

    def _factor(self, values: np.ndarray) -> _Factor:
        kept = self._kept
        for place in reversed(range(len(kept))):
            known = kept[place].values
            if np.array_equal(known[:8], values[:8]) and np.array_equal(known, values):
                kept.append(kept.pop(place))
                return kept[-1]
        if len(kept) >= np.clip(_KEPT_ENTRIES // (self._entries + 1), 2, _MOST_KEPT):
            oldest = kept.pop(0).solver
            self._spare += [] if isinstance(oldest, Cholesky) else [oldest]
        found = None if self._fronts is None else self._fronts.factorise(values)
        kept.append(
            self._by_qdldl(values) if found is None else _Factor(values, found, found.pivots())
        )
        return kept[-1]

    def _by_qdldl(self, values: np.ndarray) -> _Factor:
        import qdldl

        matrix, size = self._upper, self._pattern.shape[0]
        if not self._spare:
            matrix.data[:] = self._sources < size  # it refuses to begin with a singular matrix
            solver = qdldl.Solver(matrix, upper=True)
        else:
            solver = self._spare.pop()
        matrix.data[:] = values[self._sources]
        solver.update(matrix, upper=True)
        # At a zero pivot it stops in silence, and the rest is left from an earlier matrix.
        pivots = solver.factors()[1]
        return _Factor(values, solver, pivots if pivots.all() else np.zeros(size))
