"""A SciPy user's functions as JAX functions, with the derivatives that go with them."""

import contextvars
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.arithmetic import matmul
from ..problem.blackbox import Settled, blackbox
from ..problem.differences import Differencer, Differences, Precision
from ..tracing.packing import Packed, Static
from ._calls import Call, dense, part_of, precision_of, real_array
from ._checking import Doubt, Function, are_close, doubt_at


class Place:
    """Where a program finds a function on the host, so that it can serve another one later."""

    __slots__ = ("function",)
    function: Any

    def __call__(self, *inputs: Any) -> Any:
        return self.function(*inputs)


_FREE: list[Place] = []  # a stack, so that a solve like the last one gets the same places


class Places:
    """Those of one solve. Use it in a `with` statement."""

    def __init__(self) -> None:
        self.taken: list[Place] = []
        self.error: BaseException | None = None

    def __enter__(self) -> Any:
        return self

    def __exit__(self, *error: object) -> None:
        for place in self.taken:
            place.function = None
        _FREE.extend(reversed(self.taken))
        if self.error is not None:
            raise self.error

    def place(self, function: Callable[..., Any], shape: tuple[int, ...]) -> Place:
        """An exception cannot cross a program. It is held, and NaN brings the solver to a stop."""
        context = contextvars.copy_context()

        def in_context(*inputs: Any) -> Any:  # a callback may run on another thread
            if self.error is None and not np.isnan(inputs[0]).any():
                try:
                    with jax.enable_x64(True):
                        return context.copy().run(function, *inputs)
                except BaseException as error:
                    self.error = error
            return np.full(shape, np.nan)

        try:
            place = _FREE.pop()
        except IndexError:
            place = Place()
        place.function = in_context
        self.taken.append(place)
        return place


class _Remembered:
    """A function that is not called again at either of its last two inputs."""

    def __init__(self, function: Callable[..., Any], *known: tuple[Any, Any]) -> None:
        self.function, self.results = function, {self._key(x): output for x, output in known}

    def _key(self, inputs: Any) -> bytes:
        return b"".join(each.tobytes() for each in inputs)

    def __call__(self, *inputs: np.ndarray) -> Any:
        key, results = self._key(inputs), self.results
        output = results.pop(key) if key in results else self.function(*inputs)
        self.results = dict([*results.items()][-1:]) | {key: output}
        return output


class Lifter(Places):
    """Turns the functions of one solve into JAX functions: by tracing them, if it `traces`."""

    def __init__(self, bounds: tuple[Any, Any], traces: bool) -> None:
        super().__init__()
        self.bounds, self.traces = bounds, traces
        self._trusted: list[tuple[Trace, bool]] = []  # and whether autodiff gives its derivative

    def lift(self, *calls: Call, pair: bool = False) -> list["Lifted"]:
        """A function and its derivatives. If one is on the host all are, and then a compiled solver
        serves every function of their shapes. With `pair`, the first returns the first two."""
        parts = [(call, None) for call in calls]
        parts[:1] = [(calls[0], 0), (calls[0], 1)] if pair else parts[:1]  # type: ignore[list-item]
        traces: list[Trace] = []
        for call, part in reversed(parts):
            if not self.traces or (trace := checked_trace(call, part, self.bounds)) is None:
                hosts = [self._on_host(call, pair and call is calls[0]) for call in calls]
                return [lifted for some in hosts for lifted in some]
            traces.insert(0, trace)
        self._trusted += [(trace, len(parts) == 1) for trace in traces]
        return [trace.lifted for trace in traces]

    def doubt_at(self, x: np.ndarray, with_slopes: bool) -> Doubt:
        """Of the functions that were traced, at the answer."""
        doubts = (
            trace.doubt_at(x, trace.slope_at(x) if with_slopes and is_alone else None)
            for trace, is_alone in self._trusted
        )
        return max(doubts, default=Doubt.NONE)

    def _on_host(self, call: Call, pair: bool) -> list["Lifted"]:
        parts = (0, 1) if pair else (None,)
        read = lambda output: [
            np.array(real_array(part_of(output, k), call.function)) for k in parts
        ]
        first = read(call.output)
        both = _Remembered(lambda *inputs: read(call(*inputs)), (call.first, first))
        one = lambda k: lambda *inputs: both(*inputs)[k]
        return [self.host(one(k), x.shape, precision_of(x), call) for k, x in enumerate(first)]

    def host(
        self, function: Any, shape: tuple[int, ...], precision: float, call: Call | None = None
    ) -> "Lifted":
        box = blackbox(self.place(function, shape), shape=shape)
        host = Static((function, call), None)  # with no key, no compiled program depends on it
        return Lifted(box, shape, host, precision=Precision(precision, 0.0))

    def differenced(self, lifted: "Lifted", rule: Differences, evaluate: Any = map) -> "Lifted":
        """The derivative of a function on the host."""
        (function, call), size = lifted.host.value, len(self.bounds[0])
        precision = lifted.precision.values
        rule.check((lifted.size, size))
        # Only the user's own function can take the complex numbers of a complex step.
        plain = call if call is not None and not isinstance(call.output, tuple) else function
        points = functools.partial(evaluate, plain)
        differencer = Differencer(rule, points, self.bounds, precision)

        def jacobian(x: np.ndarray) -> np.ndarray:
            centre = function(x).ravel()
            if not np.isfinite(centre).all():
                return np.full((lifted.size, size), np.nan)
            return dense(differencer(x, centre.astype(float)))

        derivative = self.host(_Remembered(jacobian), (lifted.size, size), precision)
        return replace(derivative, precision=Precision(precision, rule.error(precision)))


class Lifted(Settled):
    """A JAX function with a known shape, and the derivative that goes with it."""

    function: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    host: Any = eqx.field(static=True, default=None)  # the function in NumPy, and its `Call`
    derivative: "Lifted | None" = None
    by_products: bool = eqx.field(static=True, default=False)  # derivative(x, v) is J v

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshaped(self, shape: tuple[int, ...], name: str) -> "Lifted":
        if self.size != math.prod(shape):
            wanted = f"an array of shape {shape}" if shape else "a scalar"
            raise ValueError(f"{name} must return {wanted}, but returned shape {self.shape}.")
        return replace(self, shape=shape)

    def given(self, derivative: "Lifted", name: str, size: int, by_products: bool = False) -> Any:
        shape = self.shape if by_products else (*self.shape, size)
        long = lambda shape: [each for each in shape if each != 1]
        if len(long(derivative.shape)) > 1 and long(derivative.shape) != long(shape):
            raise ValueError(f"{name} must return shape {shape}, not {derivative.shape}.")
        derivative = derivative.reshaped(shape, name)
        precision = self.precision and Precision(*map(max, self.precision, derivative.precision))
        return replace(self, derivative=derivative, by_products=by_products, precision=precision)

    def plain(self, *inputs: Any) -> Any:
        return self.function(*inputs).reshape(self.shape)

    def at(self, x: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """In NumPy, even once the solve has returned."""
        output = _value(Packed(self), x, *more) if self.host is None else self.host.value[0](x)
        return np.array(output, float).reshape(self.shape)

    def jacobian_at(self, x: np.ndarray) -> np.ndarray:
        """The same for the derivative, with the variables last."""
        if self.derivative is not None and self.derivative.host and not self.by_products:
            return self.derivative.at(x)
        return np.array(_jacobian(Packed(self), x))

    def __call__(self, x: Array, *more: Any) -> Any:
        return self.plain(x, *more) if self.derivative is None else _with_rule(self, x)


class Trace(NamedTuple):
    """A traced function, beside the real one."""

    lifted: Lifted
    call: Call
    part: int | None
    bounds: tuple[Any, Any]

    def doubt_at(self, x: np.ndarray, slope: Function | None = None) -> Doubt:
        real = functools.partial(self.call.values, part=self.part)
        return doubt_at(
            x, self.call.first[0], real, self.values, self.bounds, self.precision, slope
        )

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.lifted.at(x, *self.call.first[1:])

    def slope_at(self, x: np.ndarray) -> Function:
        return lambda step: np.asarray(_slope(Packed(self.lifted), x, step), float)

    @property
    def precision(self) -> float:
        return precision_of(real_array(part_of(self.call.output, self.part), self.call.function))


def checked_trace(call: Call, part: int | None, bounds: tuple[Any, Any]) -> Trace | None:
    """None if the function cannot be traced, or if its trace has another value at the start."""
    if (traced := call.traced(part)) is None:
        return None
    trace, x = Trace(Lifted(traced, traced.output_shapes[0]), call, part, bounds), call.first[0]
    is_right = are_close(call.values(x, part), trace.values(x), trace.precision)
    return trace if is_right or not trace.doubt_at(x) else None


@eqx.filter_custom_jvp
def _with_rule(lifted: Lifted, x: Array) -> Array:
    return lifted.plain(x)


@_with_rule.def_jvp
def _given_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (lifted, x), tangent = primals, tangents[1]
    value = _with_rule(lifted, x)
    if tangent is None:
        return value, jnp.zeros_like(value)
    if lifted.by_products:
        return value, lifted.derivative(x, tangent).astype(value.dtype)
    return value, matmul(lifted.derivative(x), tangent).astype(value.dtype)


@jax.jit
def _value(packed: Packed, *inputs: Array) -> Array:
    return packed.unpack().plain(*inputs)


@jax.jit
def _slope(packed: Packed, x: Array, step: Array) -> Array:
    try:
        return jax.jvp(packed.unpack(), (x,), (step,))[1]
    except (TypeError, ValueError):  # it supports only reverse mode
        return matmul(_jacobian(packed, x), step)


@jax.jit
def _jacobian(packed: Packed, x: Array) -> Array:
    lifted = packed.unpack()
    if lifted.derivative is not None and not lifted.by_products:
        return lifted.derivative(x)
    try:
        return (jax.jacrev if lifted.size < len(x) else jax.jacfwd)(lifted)(x)
    except (TypeError, ValueError):  # it supports only the other direction
        return (jax.jacfwd if lifted.size < len(x) else jax.jacrev)(lifted)(x)
