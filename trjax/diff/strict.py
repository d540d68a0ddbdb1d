"""The NaN by which `diff="strict"` marks the derivatives of a failed solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg.arithmetic import Flag, Tree


def with_failure(failed: Flag, inputs: Any, outputs: Tree) -> Tree:
    """The tangents of the `outputs`, tied by NaN to those of all the `inputs` where `failed`.

    In reverse, a cotangent of zero stays zero, so a loss can still leave such a lane out.
    """
    total = sum(jnp.sum(jnp.real(leaf)) for leaf in jax.tree.leaves(inputs))
    forward = lambda _, tangent: jnp.where(failed, jnp.nan, jnp.zeros_like(tangent))
    reverse = lambda _, cotangent: jnp.where(cotangent == 0, 0, forward(_, cotangent))

    def tied(leaf: Array) -> Array:
        # JAX's one way to give a linear map a transpose of its own
        spread = jnp.zeros_like(leaf) + jnp.asarray(total).astype(leaf.dtype)
        return leaf + lax.custom_linear_solve(lambda same: same, spread, forward, reverse)

    return jax.tree.map(tied, outputs)
