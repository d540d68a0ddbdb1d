"""A SciPy user's functions: called with NumPy arrays, or traced if that is safe."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from ..arrays import is_masked, read_array
from ..options import is_traced
from ..tracing import narrowing
from ..tracing.packing import as_arguments
from ..tracing.traced import Traced
from ..tracing.unread import refuse_byte_order, with_native_arrays
from ._state import Reach

EPSILON = float(np.finfo(float).eps)


def warn(message: str) -> None:
    narrowing.warn(message, OptimizeWarning)


def read_vector(x0: Any, name: str) -> np.ndarray:
    if not isinstance(x0, np.ndarray) and is_traced(x0):
        raise TypeError(
            "trjax.scipy returns NumPy arrays, so it cannot run under jit, vmap or grad. There, "
            "use trjax.minimize, trjax.least_squares or trjax.curve_fit."
        )
    if np.iscomplexobj(x0):
        raise ValueError(f"`{name}` must be real. trjax.minimize takes complex variables.")
    if is_masked(x0):
        raise ValueError(f"`{name}` has masked entries, but every variable needs a start.")
    x = np.array(x0, float, ndmin=1)
    if x.ndim != 1 or not x.size:
        raise ValueError(f"`{name}` must have one dimension and an entry, but has shape {x.shape}.")
    return x


def dense(matrix: Any) -> Any:
    if type(matrix) is np.ndarray:
        return matrix
    if isinstance(matrix, LinearOperator):
        return matrix @ np.eye(matrix.shape[1])
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def as_array(output: Any) -> Any:
    """A JAX array stays one, which shows that the function is written with JAX."""
    if type(output) is np.ndarray:
        return output
    return jnp.asarray(output) if _is_from_jax(output) else read_array(dense(output))


def _is_from_jax(output: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))


def part_of(output: Any, part: int | None) -> Any:
    if part is not None and not (isinstance(output, tuple | list) and len(output) == 2):
        raise ValueError("With jac=True, `fun` must return a pair (value, gradient).")
    return output if part is None else output[part]


def real_array(output: Any, function: Any) -> Any:
    array = as_array(output)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{function!r} must return real numbers, not {array.dtype}.")
    return array if array.dtype.kind == "f" else array.astype(float)


def precision_of(array: Any) -> float:
    return EPSILON if array.dtype.itemsize >= 8 else float(jnp.finfo(array.dtype).eps)


class Call:
    """`function(*inputs, *args, **keywords)`, which has been tried at the `first` inputs.

    It is `traced` if JAX can do that unseen: the function keeps no value, and if it is written
    without JAX, does not even count its calls. Unless `eager`, only one with JAX is traced.
    Whoever uses the trace must check it against real calls.
    """

    def __init__(
        self,
        function: Any,
        first: tuple[np.ndarray, ...],
        args: Any = (),
        keywords: Any = None,
        eager: bool = True,
    ) -> None:
        if not callable(function):
            raise TypeError(f"Expected a function, but got {function!r}.")
        self.function, self.args, self.keywords = function, tuple(args), dict(keywords or {})
        self.calls, self.first, self.on_device = 0, first, False
        reach = Reach((function, self.args, self.keywords)) if eager else None
        try:
            self._try_first()
        except TypeError:  # JAX refuses another byte order, unless it has met such a shape
            if not self._mend_byte_order():
                raise
        else:
            if self.uses_jax:
                self._mend_byte_order()
        self._reach, self._eager = reach, eager

    def _try_first(self) -> None:
        try:
            self.output = self(*self.first)
        except AttributeError:  # it may want a JAX array's `at`
            self.calls, self.on_device = 0, True
            self.output = self(*self.first)

    def _mend_byte_order(self) -> bool:
        given = self.function, self.args, self.keywords
        if (mended := with_native_arrays(given)) is not given:
            self.function, self.args, self.keywords = mended
            self._try_first()
        return mended is not given

    @property
    def uses_jax(self) -> bool:
        return type(self.output) is not np.ndarray and _is_from_jax(self.output)

    def __call__(self, *inputs: np.ndarray) -> Any:
        self.calls += 1
        copies = map(jnp.array if self.on_device else np.ndarray.copy, inputs)
        return self.function(*copies, *self.args, **self.keywords)

    def values(self, x: np.ndarray, part: int | None = None) -> np.ndarray:
        """Its flat output, with the other inputs as they were at first."""
        output = self.output if x is self.first[0] else self(x, *self.first[1:])
        return np.array(real_array(part_of(output, part), self.function), float).ravel()

    def bare(self) -> Any:
        """The same with the least overhead, for an input that is not used again."""
        return self if self.args or self.keywords or self.on_device else self.function

    def traced(self, part: int | None = None) -> Traced | None:
        uses_jax = self.uses_jax
        if not (uses_jax or self._eager) or not self._is_pure(uses_jax):
            return None
        function, given = self.function, (self.args, self.keywords)
        read = lambda output: real_array(part_of(output, part), function)
        with_data = lambda *each: read(function(*each[:-2], *each[-2], **each[-1]))
        # Whatever is not JAX's doing has been raised by the first call.
        if not any(map(is_masked, jax.tree.leaves(given))):  # NaN is not what NumPy makes of one
            with contextlib.suppress(Exception):
                return Traced(with_data, self.first, as_arguments(given), differentiated=True)
        try:  # it may need its arguments as they were
            return Traced(lambda *x: with_data(*x, *given), self.first, differentiated=True)
        except Exception as error:
            if uses_jax:  # its real calls may read the bytes of what a trace refuses
                refuse_byte_order(error)
                if "masked arrays are not supported" in str(error):
                    raise
        return None

    def _is_pure(self, uses_jax: bool) -> bool:
        if self._reach is None:
            self._reach = Reach((self.function, self.args, self.keywords))
            self(*self.first)
        news = self._reach.news()
        return news is None or (uses_jax and all(type(each) is int for each in news))
