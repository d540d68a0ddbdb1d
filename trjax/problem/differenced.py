"""A black box as a JAX function whose derivative comes from finite differences on the host."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from ..linalg.arithmetic import Vector, matmul
from ..sets.bounds import Bounds
from ..sets.region import Region
from ..tracing.packing import Packed
from ..variables.layout import Layout
from .blackbox import Blackbox, Settled, in_solver, read_output
from .differences import Differencer, Precision


class Differenced(eqx.Module):
    box: Blackbox
    lower: PyTree  # like x, as is `upper`
    upper: PyTree

    def __call__(self, x: PyTree, *args: Any) -> Array:
        return _call(x, self, args)


def with_bounds(call: Packed, layout: Layout, x: Vector, region: Region | None) -> Packed:
    """`call`, in which a black box with differences has the bounds that they keep within."""
    box, args = call.unpack()
    if not isinstance(box, Blackbox) or box._differences is None:
        return call
    if any(leaf.is_complex for leaf in layout.leaves):
        raise TypeError("Finite differences need real variables. Pass their two parts instead.")
    box._differences.check((math.prod(box._shape or ()), len(_vector_of(layout.unflatten(x)))))
    bounds = Bounds.absent(x) if region is None else region.bounds
    limits = map(layout.present_limit, (bounds.lower, bounds.upper), (-math.inf, math.inf))
    return Packed((Differenced(box, *limits), args))


def host_precision(function: Any, traced: float) -> Precision:
    """With the errors that a trace does not show. It shows values of the precision `traced`."""
    if isinstance(function, Blackbox) and function._differences is not None:
        return Precision(traced, function._differences.error(traced))
    return (isinstance(function, Settled) and function.precision) or Precision(traced, 0.0)


def _vector_of(tree: PyTree, library: Any = jnp) -> Any:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return library.concatenate([leaf.ravel() for leaf in leaves])


@eqx.filter_custom_jvp
def _call(x: PyTree, function: Differenced, args: tuple[Any, ...]) -> Array:
    box = function.box
    return Blackbox(box._function, box._shape, box._executor)(x, *args)


@_call.def_jvp
def _call_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (x, function, args), box = primals, primals[1].box
    if jax.tree.leaves(tangents[2]):
        raise TypeError("A trjax.blackbox has no derivative by its args.")
    with in_solver():  # a rule is traced long after its call
        both = _Expansion(box, len(_vector_of(x)))(x, function.lower, function.upper, *args)
    filled = lambda leaf, move: 0 * leaf if move is None and eqx.is_inexact_array(leaf) else move
    move = _vector_of(jax.tree.map(filled, x, tangents[0]))
    return both[0].reshape(box._shape or ()), matmul(move, both[1:]).reshape(box._shape or ())


class _Expansion(Blackbox):
    """The flat output, and below it a row of derivatives for each variable."""

    def __init__(self, box: Blackbox, size: int) -> None:
        super().__init__(box._function, (1 + size, math.prod(box._shape or ())), box._executor)
        self.box = box

    def _begin(self, inputs: tuple[Any, ...]) -> Callable[[], Any]:
        return lambda: self._expand(*inputs)

    def _expand(self, x: PyTree, lower: PyTree, upper: PyTree, *args: Any) -> np.ndarray:
        box, (leaves, structure) = self.box, jax.tree.flatten(x)
        places = [place for place, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf)]
        cuts = np.cumsum([leaves[place].size for place in places])[:-1]

        def tree_of(vector: np.ndarray) -> PyTree:
            parts = dict(zip(places, np.split(vector, cuts), strict=True))
            new = lambda k, leaf: parts[k].reshape(leaf.shape)[()] if k in parts else leaf
            return jax.tree.unflatten(structure, [new(*pair) for pair in enumerate(leaves)])

        def evaluate(points: Iterable[np.ndarray]) -> Iterable[Any]:
            calls: Any = (box._begin((tree_of(point), *args)) for point in points)
            calls = list(calls) if box._executor else calls
            return (read_output(finish()).ravel() for finish in calls)

        vector, *bounds = (_vector_of(each, np) for each in (x, lower, upper))
        centre = box._checked(box._begin((tree_of(vector.copy()), *args))()).ravel()
        if not np.isfinite(centre).all():
            return np.tile(centre, (1 + len(vector), 1))
        floats = (each for each in (vector, centre) if each.dtype.kind == "f")
        precision = max(float(np.finfo(each.dtype).eps) for each in floats)
        matrix = Differencer(box._differences, evaluate, bounds, precision)(
            vector, centre.astype(float)
        )
        return np.vstack(
            [centre, (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix).T]
        )
