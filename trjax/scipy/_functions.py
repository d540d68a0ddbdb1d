"""A SciPy user's functions as JAX functions: traced if they can be, and else called on the host."""

import contextlib
import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from ..linalg.arithmetic import matmul
from ..options import is_traced
from ..problem.blackbox import blackbox
from ..variables import narrowing
from ..variables.packing import Packed, as_arguments
from ..variables.traced import Traced

DIFFERENCES = ("2-point", "3-point", "cs")


def warn(message: str) -> None:
    narrowing.warn(message, OptimizeWarning)


def read_vector(x0: Any, name: str) -> np.ndarray:
    if is_traced(x0):
        raise TypeError(
            "trjax.scipy returns NumPy arrays, so it cannot run under jit, vmap or grad. There, "
            "use trjax.minimize or trjax.least_squares."
        )
    if np.iscomplexobj(x0):
        raise ValueError(f"`{name}` must be real. trjax.minimize takes complex variables.")
    x = np.atleast_1d(np.array(x0, float))
    if x.ndim != 1 or not x.size:
        raise ValueError(f"`{name}` must have one dimension and an entry, but has shape {x.shape}.")
    return x


def dense(matrix: Any) -> Any:
    if isinstance(matrix, LinearOperator):
        return matrix @ np.eye(matrix.shape[1])
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def as_array(output: Any) -> Any:
    return jnp.asarray(output) if is_traced(output) else np.asarray(dense(output))


class Function(eqx.Module):
    """`function(*inputs, *args, **keywords)`, or one `part` of what it returns, as an array."""

    function: Any
    args: Any
    keywords: Any
    part: int | None = eqx.field(static=True)

    def __call__(self, *inputs: Any) -> Any:
        output = self.function(*inputs, *self.args, **self.keywords)
        if self.part is not None and not (isinstance(output, tuple | list) and len(output) == 2):
            raise ValueError("With jac=True, `fun` must return a pair (value, gradient).")
        output = as_array(output if self.part is None else output[self.part])
        if output.dtype.kind not in "biuf":
            raise ValueError(f"{self.function!r} must return real numbers, not {output.dtype}.")
        return output if output.dtype.kind == "f" else output.astype(float)


class _Host:
    """A function that JAX cannot trace, with its last result."""

    __slots__ = ("calls", "function", "last")

    def __init__(self, function: Function) -> None:
        self.function, self.calls = function, 0
        self.last: tuple[Any, Any] = (None, None)

    def __call__(self, *inputs: Any) -> Any:
        key = b"".join(np.asarray(each).tobytes() for each in inputs)
        if key != self.last[0]:
            self.calls += 1
            self.last = key, np.array(self.function(*map(np.array, inputs)), float)
        return self.last[1]


# The host functions of the solves under way. Programs name them by place, and so can be reused.
_PLACES: list[_Host | None] = []
_LOCK = threading.Lock()


class _Place:
    __slots__ = ("index",)

    def __init__(self, index: int) -> None:
        self.index = index

    def __hash__(self) -> int:
        return self.index

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Place) and self.index == other.index

    def __call__(self, *inputs: Any) -> Any:
        host = _PLACES[self.index]
        assert host is not None
        return host(*inputs)


class Lifter:
    """Turns the functions of one solve into JAX functions. Use it in a `with` statement."""

    def __init__(self) -> None:
        self.hosts: dict[int, _Host] = {}

    def __enter__(self) -> "Lifter":
        return self

    def __exit__(self, *error: object) -> None:
        with _LOCK:
            for index in self.hosts:
                _PLACES[index] = None

    def lift(
        self, function: Any, inputs: Any, args: Any = (), keywords: Any = None, part: Any = None
    ) -> "Lifted":
        if not callable(function):
            raise TypeError(f"Expected a function, but got {function!r}.")
        plain = Function(function, tuple(args), dict(keywords or {}), part)
        args, keywords = as_arguments((plain.args, plain.keywords))
        for candidate in (Function(function, args, keywords, part), lambda *each: plain(*each)):
            # Whatever is not JAX's doing is raised again by the call on the host.
            with contextlib.suppress(Exception):
                traced = Traced(candidate, tuple(map(np.asarray, inputs)))
                return Lifted(traced, traced.output_shapes[0], None)
        host = _Host(plain)
        shape = host(*inputs).shape
        with _LOCK:
            index = _PLACES.index(None) if None in _PLACES else len(_PLACES)
            _PLACES[index : index + 1] = [host]
        self.hosts[index] = host
        return Lifted(blackbox(_Place(index), shape=shape), shape, index)

    def calls(self, lifted: "Lifted") -> int | None:
        return None if lifted.place is None else self.hosts[lifted.place].calls


class Lifted(eqx.Module):
    """A JAX function with a known shape, and the derivative that the user gave for it."""

    function: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    place: int | None = eqx.field(static=True)
    derivative: "Lifted | None" = None
    by_products: bool = eqx.field(static=True, default=False)  # derivative(x, v) is J v

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_opaque(self) -> bool:
        return self.place is not None and self.derivative is None

    @property
    def on_host(self) -> bool:
        return self.place is not None or (self.derivative is not None and self.derivative.on_host)

    def reshaped(self, shape: tuple[int, ...], name: str) -> "Lifted":
        if self.size != np.prod(shape):
            wanted = f"an array of shape {shape}" if shape else "a scalar"
            raise ValueError(f"{name} must return {wanted}, but returned shape {self.shape}.")
        return dataclasses.replace(self, shape=shape)

    def given(self, derivative: "Lifted", name: str, size: int, by_products: bool = False) -> Any:
        shape = self.shape if by_products else (*self.shape, size)
        derivative = derivative.reshaped(shape, name)
        return dataclasses.replace(self, derivative=derivative, by_products=by_products)

    def plain(self, *inputs: Any) -> Any:
        return self.function(*inputs).reshape(self.shape)

    def __call__(self, x: Array, *more: Any) -> Any:
        return self.plain(x, *more) if self.derivative is None else _with_rule(self, x)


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


def warn_of_search(names: list[str]) -> None:
    warn(
        f"JAX cannot trace {' and '.join(names)}, so trjax uses its black-box search, without any "
        "derivative. For the fast path, write it with jax.numpy in place of numpy, or give `jac`."
    )


def jacobian_at(lifted: Lifted, x: np.ndarray, bounds: tuple[Any, Any]) -> np.ndarray:
    """The derivative, with the variables last."""
    if lifted.is_opaque:
        return differences(lifted.plain, x, bounds, 6e-6)
    return np.array(_jacobian(Packed(lifted), x))


@jax.jit
def _jacobian(packed: Packed, x: Array) -> Array:
    lifted = packed.unpack()
    if lifted.derivative is not None and not lifted.by_products:
        return lifted.derivative(x)
    try:
        return (jax.jacrev if lifted.size < len(x) else jax.jacfwd)(lifted)(x)
    except (TypeError, ValueError):  # it supports only the other direction
        return (jax.jacfwd if lifted.size < len(x) else jax.jacrev)(lifted)(x)


def differences(
    function: Callable[..., Any], x: np.ndarray, bounds: tuple[Any, Any], share: float
) -> np.ndarray:
    """Second-order differences that stay within the bounds."""
    centre, columns = np.asarray(function(x)), []
    for move, value, lower, upper in zip(np.eye(len(x)), x, *bounds, strict=True):
        room = max(upper - value, value - lower)
        change = lambda step, move=move: np.asarray(function(x + step * move)) - centre
        # A variable near zero shows no size, and a step in proportion to it may drown in rounding.
        for size in (abs(value) or 1.0, max(abs(value), 1.0)):
            step = min(share * size, room / 2) * (1 if upper - value == room else -1)
            first = change(step) if step else 0 * centre
            if np.max(np.abs(first)) > 1e-3 * share * np.max(np.abs(centre)) or size >= 1:
                break
        if not step:
            columns.append(first)
        elif lower <= value - step <= upper:
            columns.append((first - change(-step)) / (2 * step))
        else:
            columns.append((4 * first - change(2 * step)) / (2 * step))
    return np.stack(columns, axis=-1)
