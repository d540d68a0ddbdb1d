"""Functions that JAX cannot trace, called on the host.

A compiled program computes every slot of a batch, used or not. So the search puts NaN in unused
ones, and the host skips those. An exception cannot cross the program without losing its state. So
it is held, later calls fail at once, and it is raised when the solver has stopped.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from ..arrays import split_mask
from ..callbacks import call_back
from ..options import is_traced
from ..tracing.closures import Closed
from ..tracing.fingerprint import NoDerivativeError
from ..tracing.packing import Identity, Packed
from .differences import Differences

Tree = TypeVar("Tree")

_PREFIX, _PARALLEL = "trjax_blackbox_", "_parallel"
_IN_SOLVER = contextvars.ContextVar("in_solver", default=False)
_FAILURES: dict[str, BaseException] = {}
_KNOWN: dict[Any, tuple[bytes, Any]] = {}  # outputs of `sized`, each good for one call


class Settled(eqx.Module):
    """A function that is made of traced ones and black boxes, and so needs no new trace."""

    precision: Any = eqx.field(static=True, default=None, kw_only=True)  # if it is on the host


class Blackbox:
    __slots__ = ("_differences", "_executor", "_function", "_key", "_shape")

    def __init__(
        self, function: Callable[..., Any], shape: Any, executor: Any, differences: Any = None
    ) -> None:
        self._function, self._shape, self._executor = function, shape, executor
        self._differences = differences
        try:
            hash(function)
            self._key: Any = function
        except TypeError:
            self._key = Identity(function)

    def __hash__(self) -> int:
        return hash((self._key, self._shape))

    def __eq__(self, other: object) -> bool:
        fields = lambda box: (box._key, box._shape, id(box._executor), box._differences)
        return isinstance(other, Blackbox) and fields(self) == fields(other)

    def __repr__(self) -> str:
        return f"blackbox({self._function!r})"

    def __call__(self, x: Any, *args: Any) -> Any:
        if not is_traced((x, args)):
            return self._function(*jax.tree.map(_on_host, (x, *args)))
        if self._differences is not None:
            raise TypeError(
                "A blackbox with differences must be the whole objective, residual function or "
                "constraint, so that its steps keep within the bounds. Wrap the outer function."
            )
        leaves, structure = jax.tree.flatten(Packed((x, *args)))
        floats = [leaf.real for leaf in jax.tree.leaves(x) if eqx.is_inexact_array(leaf)]
        dtype, shape = jnp.result_type(float, *floats), self._shape or ()
        name = f"{_PREFIX}{id(self._function)}{'' if self._executor is None else _PARALLEL}"
        rank = leaves[0].ndim
        host = functools.partial(
            self._serve, name if _IN_SOLVER.get() else None, structure, rank, dtype
        )

        @jax.custom_jvp
        def call(*leaves: jax.Array) -> jax.Array:
            result = jax.ShapeDtypeStruct(shape, dtype)
            return call_back(host, result, *leaves, vmap_method="expand_dims")

        call.defjvp(_no_derivative)
        named = lambda *leaves: call(*leaves)
        named.__name__ = name
        return jax.jit(named)(*leaves)

    def _serve(self, name: str | None, structure: Any, rank: int, dtype: Any, *leaves: Any) -> Any:
        """Call the function at each point of a batch that is in use."""
        axes = leaves[0].ndim - rank
        batch = np.broadcast_shapes(*(leaf.shape[:axes] for leaf in leaves))
        leaves = tuple(np.broadcast_to(leaf, batch + leaf.shape[axes:]) for leaf in leaves)
        outputs, calls = np.full(batch + (self._shape or ()), np.nan, dtype), {}
        for index in np.ndindex(batch) if name not in _FAILURES else ():
            inputs = jax.tree.unflatten(structure, [_on_host(x[index]) for x in leaves]).unpack()
            point = filter(eqx.is_inexact_array, jax.tree.leaves(inputs[0]))
            if name is None or not any(np.isnan(each).any() for each in point):
                calls[index] = self._begin(inputs)
        for index, finish in calls.items():
            # Calls that are already under way still count, and may hold the best point.
            if name not in _FAILURES or self._executor is not None:
                try:
                    with np.errstate(over="ignore"):
                        outputs[index] = self._checked(finish())
                except BaseException as error:
                    if name is None:
                        raise
                    _FAILURES.setdefault(name, error)
        return outputs

    def _begin(self, inputs: tuple[Any, ...]) -> Callable[[], Any]:
        known = _KNOWN.pop(self._key, None)
        if known is not None and known[0] == _fingerprint(inputs[0]):
            return lambda: known[1]
        if self._executor is None:
            return lambda: self._function(*inputs)
        return _submit(self._executor, self._function, inputs).result

    def _checked(self, output: Any) -> np.ndarray:
        array, shape = read_output(output), self._shape or ()
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{self!r} must return real numbers, but it returned {output!r}.")
        if array.shape != shape and not (array.size == 1 and shape == ()):
            raise ValueError(
                f"{self!r} returned an array of shape {array.shape}, where {shape} was expected. "
                "An objective is a scalar. For residuals or constraints, pass "
                "blackbox(fn, shape=...)."
            )
        return array.reshape(shape)

    def sized(self, point: Callable[[], Any], args: tuple[Any, ...]) -> "Blackbox":
        """With the shape of its output at a point. The next call there is not made again."""
        if self._shape is not None:
            return self
        x = point()
        if x is None:
            return self
        output = self(x, *jax.tree.map(lambda a: jnp.asarray(a) if eqx.is_array(a) else a, args))
        _KNOWN[self._key] = _fingerprint(x), output
        return Blackbox(self._function, np.shape(output), self._executor, self._differences)


def blackbox(
    fn: Callable[..., Any],
    *,
    shape: int | tuple[int, ...] | None = None,
    executor: concurrent.futures.Executor | None = None,
    differences: str | None = None,
    relative_step: ArrayLike | None = None,
    sparsity: Any = None,
) -> Callable[..., Any]:
    """Wrap a function that JAX cannot trace, for use as an objective, residuals or a constraint.

    `fn(x, *args)` gets NumPy arrays, and is called only at points that the solver needs. NaN or
    infinity marks a failed point, and a masked residual counts as zero. If it raises, the solve
    raises that exception, with the best point so far as its `best_x` and `best_value`. Under `jit`
    or `vmap`, JAX raises an error of its own, whose message holds both.

    Args:
        fn: returns a real number, or an array of them.
        shape: that of its output. `minimize` and `least_squares` find it from the first call,
            unless their inputs are traced; elsewhere the default is a scalar.
        executor: spreads the points of a poll or of differences, and the lanes of a search, over
            its workers.
        differences: for a smooth function, `"2-point"`, `"3-point"` or `"cs"` (a complex step).
            Its derivatives then come from [finite differences](search.md#finite-differences), and
            the default solver is the usual one. With None it is a search.
        relative_step: of the differences, for each variable or for all. Raise it if `fn` is noisy.
        sparsity: a matrix that is nonzero where the Jacobian may be. It saves calls.
    """
    if not callable(fn):
        raise TypeError(f"blackbox needs a function fn(x, *args), not a {type(fn).__name__}.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, but is {executor!r}.")
    if differences is None and not (relative_step is None and sparsity is None):
        raise TypeError('relative_step and sparsity need differences, such as "3-point".')
    rule = None if differences is None else Differences(differences, relative_step, sparsity)
    if isinstance(fn, Blackbox):
        shape, executor = fn._shape if shape is None else shape, executor or fn._executor
        rule, fn = rule or fn._differences, fn._function
    return Blackbox(fn, None if shape is None else np.broadcast_shapes(shape), executor, rule)


def read_output(output: Any) -> np.ndarray:
    """A masked entry is a missing one, and counts as zero. With nothing left, the point failed."""
    array, mask = split_mask(output)
    return array if mask is None else np.where(mask, np.nan if mask.all() else 0, array)


def _submit(executor: Any, function: Callable[..., Any], inputs: tuple[Any, ...]) -> Any:
    try:
        return executor.submit(function, *inputs)
    except RuntimeError as error:  # it is shut down or broken
        failed: concurrent.futures.Future[Any] = concurrent.futures.Future()
        failed.set_exception(error)
        return failed


def _no_derivative(primals: Any, tangents: Any) -> Any:
    raise NoDerivativeError(
        "A trjax.blackbox has no derivative. Write the function with jax.numpy."
    )


def _on_host(leaf: Any) -> Any:
    """A copy that the function may change, and a NumPy scalar in place of an array of no axes."""
    return np.array(leaf)[()] if eqx.is_array(leaf) else leaf


def _fingerprint(x: Any) -> bytes:
    return b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(x) if eqx.is_array(leaf))


@contextlib.contextmanager
def in_solver() -> Iterator[None]:
    """Black boxes traced here skip NaN points, and leave their exceptions to `raise_failures`."""
    token = _IN_SOLVER.set(True)
    try:
        yield
    finally:
        _IN_SOLVER.reset(token)


def boxes_in(programs: Iterable[Closed]) -> tuple[str, ...]:
    names = (each.params.get("name") for program in programs for each in program.equations())
    return tuple(sorted({name for name in names if str(name).startswith(_PREFIX)}))


def has_executor(names: tuple[str, ...]) -> bool:
    return any(name.endswith(_PARALLEL) for name in names)


def with_best(error: BaseException, x: Any, value: Any) -> BaseException:
    best = jax.tree.map(np.array, x), np.array(value)
    error.add_note(f"trjax: the best point so far is {best[0]}, with value {best[1]}.")
    with contextlib.suppress(AttributeError):
        error.best_x, error.best_value = best  # type: ignore[attr-defined]
    return error


def raise_failures(names: tuple[str, ...], result: Tree) -> Tree:
    """Raise what these black boxes raised on the way to `result`, which has `x` and `value`."""
    if not names:
        return result
    found: Any = result
    x, value = eqx.filter(found.x, eqx.is_array), found.value

    def take(x: Any, value: Any) -> BaseException | None:
        errors = [_FAILURES.pop(name) for name in names if name in _FAILURES]
        return with_best(errors[0], x, value) if errors else None

    def check(x: Any, value: Any) -> np.ndarray:
        if error := take(x, value):  # only its text gets through JAX, and that without the notes
            raise RuntimeError("".join(traceback.format_exception(error))) from error
        return np.ones(np.shape(value), bool)

    if not is_traced(value):
        if error := take(*jax.block_until_ready((x, value))):
            raise error
        return result
    flag = jax.ShapeDtypeStruct((), bool)
    fine = jax.pure_callback(
        check, flag, *lax.stop_gradient((x, value)), vmap_method="broadcast_all"
    )
    gate = lambda leaf: jnp.where(fine, leaf, jnp.zeros_like(leaf)) if is_traced(leaf) else leaf
    return jax.tree.map(gate, result)
