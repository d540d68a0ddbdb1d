"""The pattern of a derivative, read from the traced program of its product with a vector.

That program is linear in the vector, so it needs rules for few operations. A value is a
`Dependence`, a known NumPy array, or None. Known values serve only as indices, never as zeros. An
operation without a rule makes each output depend on all of its inputs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.interpreters import partial_eval

from ..options import is_traced
from ..tracing.equations import bind, interpret, shapes_of
from ..tracing.in_numpy import ARITHMETIC, REARRANGEMENTS, window
from .dependence import Dependence, TooDense, rearranged, union

_NAMES = """
    add add_any complex conj convert_element_type copy div imag mul name neg real reduce_precision
    reshard select_n sharding_constraint stop_gradient sub
"""
_ELEMENTWISE = frozenset(_NAMES.split())
_IDENTITIES = ("device_put", "optimization_barrier", "pvary", "trjax_retype")
_CALLS = ("closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2")
_IN_NUMPY: dict[str, Any] = ARITHMETIC | {
    "convert_element_type": np.asarray,
    "select_n": lambda which, *cases: np.choose(which * 1, cases),
}
_LARGEST_ARRAY = 5 * 10**7
_MOST_EQUATIONS = 200_000  # with each iteration of a loop counted


class Detector:
    """To find indices it reads the constants of these `kinds`, as NumPy names them. It reads at
    most so many `equations`."""

    def __init__(self, kinds: str = "biu", equations: int | None = None) -> None:
        self.met_unknown_indices, self._kinds = False, kinds
        self._left = equations or _MOST_EQUATIONS

    def pattern(self, product: Callable[..., Any], data: Sequence[Any], vector: Any) -> Any:
        """A matrix of booleans for `product(data, vector)`, or `TooDense`. A shape in `data` stands
        for values that are not known."""
        closed = jax.make_jaxpr(product)(data, vector)
        jaxpr = partial_eval.dce_jaxpr(closed.jaxpr, [True], instantiate=True)[0]
        seed = Dependence.inputs(vector.size)
        with jax.ensure_compile_time_eval():
            (output,) = self._run(jaxpr, [*map(self._known, (*closed.consts, *data)), seed])
        nothing = seed._replace(rows=np.zeros(closed.out_avals[0].shape, int))
        return (output if isinstance(output, Dependence) else nothing).matrix()

    def _run(self, program: Any, operands: Sequence[Any]) -> list[Any]:
        return interpret(program, operands, self._equation, self._known)

    def _equation(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, options = equation.primitive.name, equation.params
        given, shapes = _shapes(equation.invars), _shapes(equation.outvars)
        self._left -= 1
        if self._left < 0 or max(map(math.prod, shapes), default=0) > _LARGEST_ARRAY:
            raise TooDense
        if name in _CALLS:
            (key,) = {"jaxpr", "call_jaxpr", "call"} & options.keys()
            return self._run(options[key], operands)
        if name in _IDENTITIES:
            return operands
        if not any(isinstance(each, Dependence) for each in operands):
            return self._evaluated(equation, operands)
        if name in _ELEMENTWISE:
            return [union(operands, shapes[0])]
        if name in REARRANGEMENTS:
            return rearranged(lambda *rows: REARRANGEMENTS[name](*rows, **options), operands, given)
        if name == "tile":
            return rearranged(lambda *rows: bind(equation, rows), operands, given)
        rule = getattr(self, "_on_" + name.split("-")[0], None)
        outputs = rule and rule(equation, *operands, **options)
        if outputs is None:
            wholes = [_whole(each) for each in operands if isinstance(each, Dependence)]
            return [union(wholes, shape) for shape in shapes]
        return outputs if equation.primitive.multiple_results else [outputs]

    def _is_read(self, aval: Any) -> bool:
        kind = getattr(aval, "dtype", None)
        return isinstance(kind, np.dtype) and kind.kind in self._kinds

    def _known(self, value: Any) -> np.ndarray | None:
        is_value = not (is_traced(value) or isinstance(value, jax.ShapeDtypeStruct))
        return np.asarray(value) if is_value and self._is_read(jax.typeof(value)) else None

    def _evaluated(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, avals = equation.primitive.name, [each.aval for each in equation.outvars]
        is_known = all(x is not None for x in operands) and all(map(self._is_read, avals))
        if equation.effects or not is_known:
            return [None] * len(avals)
        with np.errstate(all="ignore"):
            if name in REARRANGEMENTS:
                outputs = REARRANGEMENTS[name](*operands, **equation.params)
            elif name in _IN_NUMPY:
                outputs = _IN_NUMPY[name](*operands)
            else:
                outputs = bind(equation, operands)
            outputs = outputs if isinstance(outputs, list | tuple) else [outputs]
            return [np.asarray(x).astype(y.dtype) for x, y in zip(outputs, avals, strict=True)]

    def _on_reduce_sum(self, _: Any, array: Dependence, *, axes: Any, **__: Any) -> Any:
        total = array.reduced(axes)
        return total._replace(rows=np.squeeze(total.rows, tuple(axes)))

    def _on_cumsum(self, _: Any, array: Dependence, *, axis: int, **__: Any) -> Any:
        return array.mixed([axis])

    def _on_triangular_solve(self, _: Any, matrix: Any, right: Any, **options: Any) -> Any:
        if isinstance(matrix, Dependence):
            return None
        return right.mixed([right.rows.ndim - 1 - options["left_side"]])

    def _on_custom_linear_solve(self, _: Any, *operands: Any, **options: Any) -> Any:
        lengths = options["const_lengths"]
        own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return self._run(options["jaxprs"].solve, [*own, *operands[sum(lengths) :]])

    def _on_dot_general(self, equation: Any, *operands: Any, **options: Any) -> Any:
        (shape,), parts = _shapes(equation.outvars), []
        sides = zip(operands, *options["dimension_numbers"], strict=True)
        for side, (array, summed, shared) in enumerate(sides):
            if isinstance(array, Dependence):
                total = array.reduced(summed)
                own = [x for x in range(total.rows.ndim) if x not in (*summed, *shared)]
                rows = total.rows.transpose(*shared, *own, *summed)
                rows = rows.reshape(rows.shape[: rows.ndim - len(summed)])
                first = len(shared) + (0 if side else len(own))
                added = range(first, first + len(shape) - rows.ndim)
                parts.append(total._replace(rows=np.expand_dims(rows, tuple(added))))
        return union(parts, shape)

    def _on_bcoo_dot_general(self, equation: Any, *operands: Any, **options: Any) -> Any:
        """The product of one of `jax.experimental.sparse`'s matrices, as a gather and a scatter."""
        (summed, batches), (data, places, _) = (
            options["dimension_numbers"],
            _shapes(equation.invars),
        )
        if any(batches) or len(data) != 1 or places[1:] != (2,) or len(summed[0]) != 1:
            return None
        axis, shape = summed[0][0], equation.outvars[0].aval.shape

        def product(values: Any, places: Any, other: Any) -> Any:
            picked = jax.numpy.moveaxis(other, summed[1][0], 0)[places[:, axis]]
            terms = values.reshape(-1, *[1] * (picked.ndim - 1)) * picked
            return jax.numpy.zeros(shape, terms.dtype).at[places[:, 1 - axis]].add(terms)

        program = jax.make_jaxpr(product)(*shapes_of([x.aval for x in equation.invars]))
        return self._run(program, operands)[0]

    def _on_conv_general_dilated(
        self, equation: Any, image: Any, kernel: Any, **options: Any
    ) -> Any:
        if isinstance(kernel, Dependence) or options["batch_group_count"] > 1:
            return None
        inside, of_kernel, outside = options["dimension_numbers"]
        shape = np.take(equation.outvars[0].aval.shape, outside)
        image = image._replace(rows=image.rows.transpose(inside)).reduced([1])
        strides, dilations = options["window_strides"], options["lhs_dilation"]
        pads = [(*x, y - 1) for x, y in zip(options["padding"], dilations, strict=True)]
        rows = REARRANGEMENTS["pad"](image.rows, 0, padding_config=[(0, 0, 0)] * 2 + pads)
        windows = []
        for offset in np.ndindex(*np.take(equation.invars[1].aval.shape, of_kernel[2:])):
            starts = np.multiply(offset, options["rhs_dilation"])
            slices = map(slice, starts, starts + (shape[2:] - 1) * strides + 1, strides)
            windows.append(image._replace(rows=rows[:, :, *slices]))
        total: Any = union(windows, shape)
        return total._replace(rows=total.rows.transpose(np.argsort(outside)))

    def _indices(self, indices: Any, name: Any) -> tuple[Any, bool]:
        """The indices, or zeros; and whether they are known."""
        known = isinstance(indices, np.ndarray)
        return indices if known else np.zeros(name.aval.shape, name.aval.dtype), known

    def _anywhere(self, array: Any, axes: Sequence[int]) -> Any:
        """An unknown index along these axes may pick any entry."""
        self.met_unknown_indices = True
        return array.mixed(axes)

    def _on_gather(self, equation: Any, array: Any, indices: Any, **options: Any) -> Any:
        indices, known = self._indices(indices, equation.invars[1])
        if not known:
            array = self._anywhere(array, options["dimension_numbers"].start_index_map)
        fill = {"fill_value": 0} if options["fill_value"] is not None else {}
        (rows,) = bind(equation, [array.rows, indices], **fill)
        return array._replace(rows=np.maximum(np.asarray(rows), 0))

    def _on_dynamic_slice(self, _: Any, array: Any, *starts: Any, slice_sizes: Any) -> Any:
        if unknown := [axis for axis, x in enumerate(starts) if not isinstance(x, np.ndarray)]:
            array = self._anywhere(array, unknown)
        return array._replace(rows=array.rows[_window(array.rows.shape, starts, slice_sizes)])

    def _on_dynamic_update_slice(self, equation: Any, array: Any, update: Any, *starts: Any) -> Any:
        given = _shapes(equation.invars[:2])

        def written(rows: np.ndarray, new: np.ndarray) -> np.ndarray:
            rows = rows.copy()
            rows[_window(rows.shape, starts, new.shape)] = new
            return rows

        unknown = [axis for axis, x in enumerate(starts) if not isinstance(x, np.ndarray)]
        if not unknown:
            return rearranged(written, [array, update], given)[0]
        if not isinstance(update, Dependence):
            return array
        (added,) = rearranged(written, [None, update], given)
        return union([array, self._anywhere(added, unknown)], given[0])

    def _on_scatter(
        self, equation: Any, array: Any, indices: Any, update: Any, **options: Any
    ) -> Any:
        """Its targets are what a gather with the same indices reads."""
        if not isinstance(update, Dependence):
            return array
        (shape, _, wide), numbers = _shapes(equation.invars), options["dimension_numbers"]
        indices, known = self._indices(indices, equation.invars[1])
        thin = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        widths = iter(wide[axis] for axis in numbers.update_window_dims)
        sizes = [1 if axis in thin else next(widths) for axis in range(len(shape))]
        mode = "clip" if options["mode"] == lax.GatherScatterMode.CLIP else "fill"
        places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        numbers = lax.GatherDimensionNumbers(*numbers)
        targets = lax.gather(places, indices, numbers, sizes, mode=mode, fill_value=-1)
        added = update.scattered(np.asarray(targets), shape)
        added = added if known else self._anywhere(added, numbers.start_index_map)
        return union([array, added], shape)

    def _on_cond(self, equation: Any, _: Any, *operands: Any, branches: Any, **__: Any) -> Any:
        outputs = zip(*(self._run(each, operands) for each in branches), strict=True)
        return list(map(union, outputs, _shapes(equation.outvars)))

    def _on_while(self, equation: Any, *operands: Any, **options: Any) -> Any:
        first, count = options["cond_nconsts"], len(equation.outvars)
        return self._fixed_point(options["body_jaxpr"], operands[first:-count], operands[-count:])

    def _fixed_point(self, body: Any, constants: Sequence[Any], carry: Sequence[Any]) -> list[Any]:
        """The carry after any number of iterations."""
        shapes = [each.shape for each in body.out_avals]
        nonzeros = lambda carry: sum(each.nonzeros for each in carry if each is not None)
        carry = [each if isinstance(each, Dependence) else None for each in carry]
        while True:
            pairs = zip(carry, self._run(body, [*constants, *carry]), strict=True)
            if nonzeros(later := list(map(union, pairs, shapes))) == nonzeros(carry):
                return later
            carry = later

    def _on_scan(
        self, equation: Any, *operands: Any, jaxpr: Any, length: int, **options: Any
    ) -> Any:
        if length * len(jaxpr.eqns) > self._left:
            raise TooDense("its loops are too long to read a pattern from")
        # Versions of JAX count the kinds of operand differently, but the ranks tell them apart.
        same_rank = lambda name, aval: name.aval.ndim == aval.ndim
        count = sum(map(same_rank, equation.outvars, jaxpr.out_avals))
        whole = sum(map(same_rank, equation.invars, jaxpr.in_avals))
        constants, carry = operands[: whole - count], operands[whole - count : whole]
        outputs: list[Any] = []
        order = slice(None, None, -1 if options["reverse"] else 1)
        for index in range(length)[order]:
            rows = [_row(each, index) for each in operands[whole:]]
            found = self._run(jaxpr, [*constants, *carry, *rows])
            carry, outputs = tuple(found[:count]), [*outputs, found[count:]]

        def stacked(parts: Sequence[Any], aval: Any) -> Any:
            if not any(isinstance(each, Dependence) for each in parts):
                return None
            return rearranged(lambda *rows: np.stack(rows), parts[order], [aval.shape] * length)[0]

        columns = zip(*outputs, strict=True) if length else [()] * (len(jaxpr.out_avals) - count)
        return [*carry, *map(stacked, columns, jaxpr.out_avals[count:])]


def _shapes(names: Sequence[Any]) -> list[tuple[int, ...]]:
    return [getattr(each.aval, "shape", ()) for each in names]


def _whole(array: Dependence) -> Dependence:
    total = array.reduced(range(array.rows.ndim))
    return total._replace(rows=total.rows.reshape(()))


def _row(array: Any, index: int) -> Any:
    if isinstance(array, Dependence):
        return array._replace(rows=array.rows[index, ...])
    return None if array is None else array[index, ...]


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    return window(shape, [x if isinstance(x, np.ndarray) else 0 for x in starts], sizes)
