"""Tracing a user's function: with its closure made explicit and its mistakes named."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.arithmetic import Vector
from ..tracing.closures import Bound, Closed, has_operation
from ..tracing.narrowing import warn
from ..tracing.packing import Packed
from ..tracing.traced import Traced
from ..tracing.unread import trace_reading
from ..tracing.widening import Widened
from ..variables.layout import Layout, real_vector
from ..variables.outputs import describe
from .autodiff import Directions, is_suspect, probe
from .blackbox import Blackbox, Settled, in_solver
from .differenced import Differenced
from .equations import FIXED_POINT, ROOT, Equations, check_square, image_of
from .objective import Objective, Plain, SumOfLosses
from .partitioned import partition
from .poisson import POISSON, Deviance
from .separable import Separable


# The cache of this jit lets `init`, `step` and `solve` share one program.
@jax.jit
def _call(call: Packed, layout: Layout, x: Vector) -> Packed:
    function, args = call.unpack()
    return Packed(function(layout.unflatten(x), *args))


def call_user(call: Packed, layout: Layout, x: Vector) -> Any:
    """The output of a pair of a function and its arguments, from `as_it_is_now`."""
    with in_solver():
        return _call(call, layout, x).unpack()


def close(function: Callable[[Layout, Vector], Any], layout: Layout, x: Vector) -> Closed:
    """As a function of x, in charts that `FlatProblem.in_charts` can replace."""
    if layout.charts is None:
        return Closed(functools.partial(function, layout), x)
    return Bound(lambda charts, x: function(layout.in_charts(charts), x), layout.charts, x)


def as_it_is_now(function: Any, args: tuple[Any, ...], layout: Layout, name: str) -> Packed:
    """A function and its arguments, in a form that is safe as a key of a compiled solver."""
    if isinstance(function, Blackbox | Settled):  # a black box is called when the solver runs
        return Packed((function, args))
    try:
        with in_solver():
            return Packed((trace_reading(functools.partial(_traced, layout), function, args), ()))
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} passes a traced array to NumPy or SciPy, so JAX cannot differentiate it. "
            "Write it with jax.numpy (jnp.exp for np.exp, and so on), or wrap it in "
            'trjax.blackbox, with differences="3-point" if it is smooth. '
            "A pandas column needs .to_numpy(), unless it comes from args."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs the value of a traced array, as float(), the math module and Python's "
            "`if` do. Write it with jax.numpy, and branch with jnp.where. Floats in args are "
            "traced too: close over one that must stay a Python number. A function that cannot "
            "be rewritten goes in trjax.blackbox."
        ) from error
    except TypeError as error:
        if accepts(function, 1 + len(args)):
            raise
        raise TypeError(
            f"{name} is called as fn(x, *args), with {len(args)} in args, but: {error}. The "
            "objective and all constraints get the same args, and only a tuple is unpacked."
        ) from error


def _traced(layout: Layout, function: Any, args: tuple[Any, ...]) -> Any:
    if isinstance(function, Separable):
        layout.refuse_manifolds("A Separable", "Write a plain function, whose sparsity is found.")
        return function._traced(layout.example(), args)
    function = Widened(function) if layout.is_widened else function
    return Traced(function, (layout.example(),), args, differentiated=True)


def warn_unless_selecting(call: Packed) -> None:
    """For a function whose data had masked entries, and which may not leave them out."""
    function = call.unpack()[0]
    never_selects = isinstance(function, Traced) and not has_operation(
        function.jaxpr, ("select_n",)
    )
    if never_selects or isinstance(function, Blackbox):
        warn(
            "The masked entries in args are NaN to the function. Leave them out of its result, by "
            "jnp.where(jnp.isnan(y), 0, residuals), or use trjax.curve_fit, which does so.",
            UserWarning,
        )


def accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        return True
    return True


def call_model(model: Callable[..., Any], x: Any, p: Any) -> Any:
    """A curve's model at x. It gets the parameters one by one, by name, or else whole."""
    is_vector = isinstance(p, list | tuple) or (eqx.is_array(p) and p.ndim == 1)
    if is_vector and accepts(model, 1 + len(p)):
        return model(x, *p)
    if not isinstance(p, Mapping) or not all(isinstance(key, str) for key in p):
        return model(x, p)
    if accepts(model, 2):
        try:
            return model(x, p)
        except TypeError:  # as from model(x, rate), which cannot compute with a dict
            if _misnamed(model, p):
                raise
    elif problem := _misnamed(model, p):
        raise TypeError(f"The model cannot take the parameters {list(p)} by name: {problem}.")
    return model(x, **p)


def names_in(model: Callable[..., Any], p: Any) -> tuple[str, ...] | None:
    """Those of a model that takes the entries of the vector `p` one by one."""
    if len(getattr(p, "shape", ())) != 1 or not accepts(model, 1 + p.shape[0]):
        return None
    try:
        given = inspect.signature(model).bind(*range(1 + p.shape[0])).arguments
    except ValueError:
        return None
    return tuple(given)[1:] if list(given.values()) == list(range(1 + p.shape[0])) else None


def _misnamed(model: Callable[..., Any], p: Mapping[str, Any]) -> str:
    """Why `model(x, **p)` is no valid call, if it is not."""
    try:
        signature = inspect.signature(model)
        signature.bind_partial(None, **p)  # first, so that a misspelt key is named
        signature.bind(None, **p)
    except (TypeError, ValueError) as error:
        return str(error)
    return ""


def _split_aux(output: Any, has_aux: bool, name: str) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With has_aux=True, {name} must return a pair (output, aux), but it returned "
            f"{describe(output)}."
        )
    return output[0], output[1]


def _as_scalar(output: Any) -> jax.Array:
    if not eqx.is_array_like(output) or np.shape(output) != ():
        advice = (
            "To return more than the value, pass has_aux=True."
            if isinstance(output, tuple)
            else "Sum it, or for residuals use trjax.least_squares."
        )
        raise ValueError(
            f"The objective must return a scalar, but it returned {describe(output)}. {advice}"
        )
    if jnp.iscomplexobj(output):
        raise TypeError("The objective must return a real scalar, but it returned a complex one.")
    return jnp.asarray(output)


def output_arrays(output: Any, name: str) -> list[jax.Array]:
    leaves = jax.tree.leaves(output)
    if not all(map(eqx.is_array_like, leaves)) or not sum(map(np.size, leaves)):
        raise ValueError(
            f"{name} must return a non-empty array or pytree of arrays, but it returned "
            f"{describe(output)}. To return something else as well, pass has_aux=True."
        )
    return [jnp.asarray(leaf) for leaf in leaves]


def name_of_objective(loss: str | None) -> str:
    if loss in (ROOT, FIXED_POINT):
        return "The function"
    return "The objective" if loss is None else "The residual function"


def trace_objective(
    call: Packed, layout: Layout, x: Vector, has_aux: bool, loss: str | None, loss_scale: Any
) -> tuple[Objective, float]:
    """The objective, and the machine epsilon of the coarsest number that it works with."""
    name = name_of_objective(loss)
    precisions = [layout.precision]
    if has_aux and isinstance(call.unpack()[0], Blackbox | Differenced):
        raise TypeError("A black box returns only numbers, so it cannot be used with has_aux=True.")

    if loss in (ROOT, FIXED_POINT):  # a chart's coordinates say nothing of a residual's terms
        advice = "Use trjax.least_squares, and check that solution.value is small."
        layout.refuse_manifolds("root_find" if loss == ROOT else "fixed_point", advice)

    def flat(layout: Layout, x: Vector) -> tuple[Any, Any]:
        output, aux = _split_aux(call_user(call, layout, x), has_aux, name.lower())
        if loss == FIXED_POINT:
            image, output = image_of(output, layout), eqx.filter(output, eqx.is_array_like)
        arrays = [_as_scalar(output)] if loss is None else output_arrays(output, name)
        floats = filter(eqx.is_inexact_array, arrays)
        precisions.extend(float(jnp.finfo(array.dtype).eps) for array in floats)
        if loss == FIXED_POINT:
            return image - x, Packed(aux)
        result = arrays[0].astype(x.dtype) if loss is None else real_vector(arrays, x.dtype)
        return result, Packed(aux)

    function = close(flat, layout, x)
    directions = directions_of(function, lambda x: function(x)[0], x)
    whole = call.unpack()[0]
    if loss is None and isinstance(whole, Separable) and not layout.leaves[0].is_complex:
        return partition(whole, function, directions, layout), max(precisions)
    if loss is None:
        return Plain(*directions, function), max(precisions)
    if loss in (ROOT, FIXED_POINT):
        check_square(function.program.jaxpr.out_avals[0].size, len(x))
        first = directions[0]  # derivatives of a root need no second ones
        return Equations(first, first, function, loss == FIXED_POINT), max(precisions)
    scale = jnp.asarray(loss_scale, x.dtype)
    kind = Deviance if loss == POISSON else SumOfLosses
    return kind(*directions, function, scale, loss), max(precisions)


def directions_of(
    program: Closed, function: Callable[[Vector], Any], x: Vector
) -> tuple[Directions, Directions]:
    """The directions of autodiff that work on `function`, and those that work on its gradient."""
    if not is_suspect(program):
        return Directions(), Directions()
    first = probe(function, x)
    if not any(first):
        return first, first
    gradient = (jax.grad if first.reverse else jax.jacfwd)(lambda x: jnp.sum(function(x) ** 2))
    return first, probe(gradient, x)
