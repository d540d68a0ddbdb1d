"""Checking what users' functions return."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..linalg.arithmetic import Vector
from .layout import Layout


def describe(output: Any) -> str:
    if eqx.is_array(output):
        return f"an array of shape {output.shape} and dtype {output.dtype}"
    return "None" if output is None else f"a {type(output).__name__}"


def like_variables(output: Any, layout: Layout, name: str) -> Vector:
    """Flatten what a user's function returned in place of a point or a direction."""
    layout.refuse_manifolds("A function that returns variables")
    expected = [leaf.shape for leaf in layout.leaves]
    try:
        nodes = layout.structure.flatten_up_to(output)
        shapes: Any = [jnp.shape(nodes[leaf.position]) for leaf in layout.leaves]
    except (TypeError, ValueError):
        shapes = describe(output)
    if shapes != expected:
        raise ValueError(
            f"{name} must return a pytree like x0, with arrays of shapes {expected}, but it "
            f"returned {shapes}."
        )
    return layout.flatten(output)
