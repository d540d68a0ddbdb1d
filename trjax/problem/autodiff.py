"""Derivatives of users' functions, some of which support only one direction of autodiff."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from ..hints import SEED
from ..linalg.arithmetic import Matrix, Vector, matmul
from ..tracing.closures import Closed, has_operation

# Primitives that may lack a forward or a reverse rule. Other programs are not worth probing.
_SUSPECTS = ("while", "custom_vjp", "callback", "ffi_call")


class Directions(NamedTuple):
    """The directions of autodiff that work on a function."""

    forward: bool = True
    reverse: bool = True

    def meet(self, other: "Directions") -> "Directions":
        return Directions(self.forward and other.forward, self.reverse and other.reverse)


def is_suspect(function: Closed) -> bool:
    return has_operation(function.program.jaxpr, _SUSPECTS)


def diffrax_advice(programs: Sequence[Closed]) -> str:
    """What to add to the error for a derivative that these functions lack."""
    names = (each.params.get("name") for program in programs for each in program.equations())
    advice = " Diffrax's default adjoint has only a reverse mode, of first order: give "
    return advice + "diffeqsolve adjoint=diffrax.ForwardMode()." if "diffeqsolve" in names else ""


def probe(function: Callable[[Vector], Any], x: Vector) -> Directions:
    """Try each direction on shapes alone. Batching it brings out errors that JAX defers."""

    def works(transform: Callable[..., Any]) -> bool:
        try:
            jax.eval_shape(transform(function), x)
        except Exception:  # JAX and libraries built on it refuse with many types
            return False
        return True

    return Directions(works(jax.jacfwd), works(jax.jacrev))


def jacobian(
    function: Callable[[Vector], tuple[Vector, Any]], x: Vector, forward: bool
) -> tuple[Vector, Matrix, Any]:
    """The output, its transposed Jacobian (a row per variable) and the auxiliary output."""
    if forward:
        push = lambda tangent: jax.jvp(function, (x,), (tangent,), has_aux=True)
        return jax.vmap(push, out_axes=(None, 0, None))(_seeds(len(x), x.dtype))
    output, pull, aux = jax.vjp(function, x, has_aux=True)
    return output, jax.vmap(pull, out_axes=1)(_seeds(len(output), x.dtype))[0], aux


def _seeds(size: int, dtype: Any) -> Matrix:
    """The identity, marked so that the kernel leaves out the work on its zeros."""
    return checkpoint_name(jnp.eye(size, dtype=dtype), SEED)


def transposable_jvp(
    function: Callable[[Vector], Vector], x: Vector, tangent: Vector, directions: Directions
) -> Vector:
    """A Jacobian-vector product that both directions of autodiff can pass through."""
    if directions.forward and directions.reverse:
        return jax.jvp(function, (x,), (tangent,))[1]
    _, rows, _ = jacobian(lambda x: (function(x), None), x, directions.forward)
    return matmul(rows.T, tangent)
