"""A square system of equations, in the place of an objective."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..linalg.arithmetic import Matrix, Operator, Scalar, Vector, dot
from ..options import LARGEST_DENSE_DEFAULT
from ..tracing.terms import terms_of
from ..variables.layout import Layout
from ..variables.outputs import like_variables
from .autodiff import jacobian
from .blackbox import boxes_in
from .objective import Plain

# What a `Problem` has for its loss, if it is one of `root_find` or of `fixed_point`.
ROOT, FIXED_POINT = "root", "fixed point"
_LARGEST_DENSE_ITERATED = 16  # beyond it, a Jacobian would cost more than the whole iteration


class Equations(Plain):
    """`function` returns the residuals, which for a fixed point are fn(x) - x, and `aux`."""

    iterates: bool = eqx.field(static=True)

    def is_dense(self, size: int) -> bool:
        """Whether steps and derivatives form the Jacobian."""
        most = _LARGEST_DENSE_ITERATED if self.iterates else LARGEST_DENSE_DEFAULT
        return size <= most or not self.first.reverse or bool(boxes_in(self.programs()))

    def value_and_aux(self, x: Vector) -> tuple[Scalar, Any]:
        residuals, aux = self.function(x)
        return 0.5 * dot(residuals, residuals), aux

    def residuals(self, x: Vector) -> Vector:
        return self.function(x)[0]

    def gradient(self, x: Vector) -> Vector:
        """What is zero at an answer, as an objective's gradient is."""
        return self.residuals(x)

    def residuals_and_jacobian(self, x: Vector) -> tuple[Vector, Matrix]:
        """The Jacobian has a row per equation."""
        residuals, rows, _ = jacobian(lambda x: (self.residuals(x), None), x, self.first.forward)
        return residuals, rows.T

    def products(self, x: Vector, free: Any = True) -> tuple[Operator, Operator]:
        """With the Jacobian's `free` columns, and with their transpose."""
        held = lambda point: self.residuals(jnp.where(free, point, x))
        if self.first.forward:
            push = jax.linearize(held, x)[1]
            return push, _transposed(push, x)
        pull = jax.vjp(held, x)[1]
        first = lambda vector: pull(vector)[0]
        return _transposed(first, x), first

    def terms(self, x: Vector, precision: float) -> tuple[Vector, bool]:
        """The size of each residual's terms, and whether all of them could be seen."""
        if boxes_in(self.programs()):
            return jnp.zeros_like(x), False
        return terms_of(self.function.program.jaxpr, self.function.arrays, x, precision)


def _transposed(product: Operator, like: Vector) -> Operator:
    return lambda vector: jax.linear_transpose(product, like)(vector)[0]


def check_square(count: int, size: int) -> None:
    if count != size:
        raise ValueError(
            f"root_find needs as many equations as variables, but fn returned {count} for "
            f"{size}, where a complex number counts as two. For any other number of equations, "
            "use trjax.least_squares, and check that solution.value is small."
        )


def image_of(output: Any, layout: Layout) -> Vector:
    """The flat output of a function whose fixed point is sought."""
    if jax.tree_util.treedef_is_leaf(layout.structure) and isinstance(output, list | tuple):
        shapes = {jnp.shape(each) for each in jax.tree.leaves(output)}
        output = jnp.asarray(output) if shapes == {()} else output  # like a list for x0
    is_real = not any(leaf.is_complex for leaf in layout.leaves)
    if is_real and any(map(jnp.iscomplexobj, jax.tree.leaves(output))):
        raise TypeError("fn returned complex numbers, so x0 must be complex too.")
    return like_variables(output, layout, "fn")
