"""Solving under `jax.shard_map`, which types each value by the mesh axes over which it varies.

A solver's loops and branches mix constants with varying values, which those types forbid. Each
device solves its own problem, so the axes are taken off the inputs' types and put on the outputs'.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .closures import programs_in
from .equations import bind

Axes = frozenset[str]

HIDDEN: contextvars.ContextVar[Axes] = contextvars.ContextVar("hidden", default=frozenset())

# The identity on each device. Unlike that of `lax.pcast`, its transpose does not communicate.
_RETYPE = Primitive("trjax_retype")


@_RETYPE.def_abstract_eval
def _retyped(aval: Any, *, axes: Axes, share: float) -> Any:
    return aval.update(manual_axis_type=jax.sharding.ManualAxisType(varying=axes))


def _transposed(cotangent: Any, operand: Any, *, axes: Axes, share: float) -> list[Any]:
    return [_RETYPE.bind(cotangent * share, axes=axes_of(operand.aval), share=1.0)]


ad.deflinear2(_RETYPE, _transposed)
batching.primitive_batchers[_RETYPE] = lambda x, axis, **rest: (_RETYPE.bind(*x, **rest), axis[0])
mlir.register_lowering(_RETYPE, lambda context, operand, **_: [operand])


def axes_of(aval: Any) -> Axes:
    return aval.manual_axis_type.varying


@contextlib.contextmanager
def hiding(axes: Axes) -> Iterator[None]:
    """A user's function that is traced here can be called on values that have these axes hidden."""
    token = HIDDEN.set(axes)
    try:
        yield
    finally:
        HIDDEN.reset(token)


def shown(tree: Any, axes: Axes) -> Any:
    """Typed as varying over `axes`."""
    missing = lambda leaf: tuple(sorted(axes - axes_of(jax.typeof(leaf))))
    vary = lambda leaf: lax.pcast(leaf, missing(leaf), to="varying") if missing(leaf) else leaf
    return jax.tree.map(vary, tree) if axes else tree


def hidden(tree: Any, axes: Axes) -> Any:
    hide = lambda leaf: _RETYPE.bind(leaf, axes=axes_of(jax.typeof(leaf)) - axes, share=1.0)
    return jax.tree.map(hide, shown(tree, axes))


def restored(tree: Any, axes: Axes) -> Any:
    show = lambda leaf: _RETYPE.bind(leaf, axes=axes_of(jax.typeof(leaf)) | axes, share=1.0)
    return jax.tree.map(show, tree)


def bind_hidden(axes: Axes, equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """An equation that was traced with `axes` shown, on inputs that have them hidden."""
    if equation.primitive.name == "pvary":
        return shown(list(inputs), frozenset(equation.params["axes"]) - axes)
    if not any(programs_in(list(equation.params.values()))):
        return bind(equation, inputs)

    def as_traced(value: Any, name: Any) -> Any:
        # JAX sums an unvarying operand's cotangent over the devices, and `hidden` does so again.
        own = axes_of(name.aval)
        share = 1 / math.prod(lax.axis_size(axis) for axis in axes - own)
        return _RETYPE.bind(value, axes=own, share=share)

    outputs = bind(equation, list(map(as_traced, inputs, equation.invars)))
    return [_RETYPE.bind(x, axes=axes_of(jax.typeof(x)) - axes, share=1.0) for x in outputs]


def mesh_context(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """Without `jax.set_mesh`, constants have no mesh, and `vmap` cannot spread them over one."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(tree):
            mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.core.Tracer) else None
            if mesh is not None and mesh.explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()
