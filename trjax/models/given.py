"""Models whose curvature comes from a function of the user's."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.arithmetic import Matrix, Operator, Vector
from ..linalg.curvature import Dense
from ..linalg.quadratic import as_curvature
from ..options import check_dense_size, with_fields
from ..parts import traced_on_vectors
from ..problem.autodiff import diffrax_advice
from ..problem.lagrangian import Sum
from ..tracing.packing import Packed
from ..variables.layout import Layout
from ..variables.outputs import describe, like_variables
from .base import AbstractModel


class _Given(AbstractModel):
    fn: Any

    def __init__(self, fn: Callable[..., Any]) -> None:
        if not callable(fn):
            raise TypeError(f"{self._owner()} needs a function, not a {type(fn).__name__}.")
        self.fn = Packed(fn)

    @property
    def _is_users(self) -> bool:
        return True

    def _check(self, objective: Any) -> None:
        if isinstance(objective, Sum) and not any(objective.term.second):
            raise TypeError(
                f"models.{self._owner()} gives the objective's curvature, but the constraints "
                "cannot be differentiated twice. Use trjax.models.BFGS()."
                + diffrax_advice(objective.programs())
            )


class Hessian(_Given):
    """A Hessian of your own, or an approximation to it. General constraints add theirs.

    Args:
        fn: `fn(x, *args)`, a matrix over the flattened variables, or what `jax.hessian` returns.
    """

    def curvature(self, objective: Any, x: Vector, memory: Any) -> Matrix:
        return as_curvature(objective.with_constraints(x, Dense(self.fn(x)))).dense(x).matrix

    def _with_traced_code(self, layout: Layout, args: tuple[Any, ...]) -> Self:
        check_dense_size(layout.size, "models.Hessian", "Use trjax.models.HessianProduct.")
        return with_fields(self, fn=traced_on_vectors(_matrix, 1, layout, self.fn.unpack(), *args))


class HessianProduct(_Given):
    """Products with a Hessian of your own. General constraints add their curvature.

    Args:
        fn: `fn(x, v, *args)`, where `v` and the result are pytrees like `x`.
    """

    def curvature(self, objective: Any, x: Vector, memory: Any) -> Operator:
        return objective.with_constraints(x, lambda vector: self.fn(x, vector))

    def _with_traced_code(self, layout: Layout, args: tuple[Any, ...]) -> Self:
        return with_fields(self, fn=traced_on_vectors(_product, 2, layout, self.fn.unpack(), *args))


def _product(x: Vector, vector: Vector, layout: Layout, function: Any, *args: Any) -> Vector:
    output = function(layout.unflatten(x), layout.unflatten(vector), *args)
    return like_variables(output, layout, "The function of HessianProduct")


def _matrix(x: Vector, layout: Layout, function: Any, *args: Any) -> Matrix:
    output, shapes = function(layout.unflatten(x), *args), [each.shape for each in layout.leaves]
    blocks = jax.tree.leaves(output)
    found = [np.shape(each) for each in blocks]
    if not any(map(jnp.iscomplexobj, blocks)):
        if found == [2 * x.shape]:
            return jnp.asarray(blocks[0], x.dtype)
        if found == [row + column for row in shapes for column in shapes]:
            sizes, rest = [int(np.prod(each)) for each in shapes], iter(blocks)
            rows = [[jnp.reshape(next(rest), (k, m)) for m in sizes] for k in sizes]
            if sum(sizes) == len(x):  # no variable is complex
                return jnp.block(rows).astype(x.dtype)
    raise ValueError(
        f"The function of Hessian must return a real matrix of shape {2 * x.shape}, or what "
        f"jax.hessian returns, but it returned {describe(output)}."
    )
