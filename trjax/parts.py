"""The base of the parts that users may write: steps, models, radius rules and Cauchy searches."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax

from .linalg.arithmetic import Tree, Vector
from .options import Checked, cast_options, with_fields
from .tracing.packing import Packed
from .tracing.traced import Traced
from .variables.layout import Layout


class Part(Checked):
    _methods: ClassVar[tuple[str, ...]]  # those that a user may write
    # What those compute, so that a changed part compiles again.
    _program: Any = eqx.field(default=None, init=False, static=True, repr=False)

    @property
    def _is_users(self) -> bool:
        """Whether the user's code decides what it does, so that a solver cannot trust it."""
        modules = (getattr(type(self), name).__module__ for name in self._methods)
        return any(not str(module).startswith("trjax.") for module in modules)

    def _example(self, x: Vector) -> Any:
        """Call each of the user's methods once, as a solver would for variables like `x`."""
        raise NotImplementedError

    def _with_traced_code(self, layout: Layout, args: tuple[Any, ...]) -> Self:
        if not self._is_users:
            return self
        call = lambda x, part: cast_options(part, x.dtype)._example(x)
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        return with_fields(self, _program=Traced(call, (x,), (self,), lifts=False).program)

    def _as_printed(self) -> Self:
        """The part as a textbook method has it."""
        return self


def traced_on_vectors(
    call: Callable[..., Any], count: int, layout: Layout, *rest: Any
) -> Callable[..., Any]:
    """`call(*vectors, layout, *rest)` as it is now, as a function of `count` flat vectors."""
    layout.refuse_manifolds("A Hessian or a preconditioner of your own", "Leave it out.")
    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    return Traced(call, (x,) * count, (layout, *rest))


class _Constant(Packed):
    """A leaf that is no array."""

    __init__ = Packed.__init__


def frozen(tree: Tree) -> Tree:
    """With only arrays for leaves, so that a part's integers and functions pass a traced loop."""
    return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else _Constant(leaf), tree)


def thawed(tree: Tree) -> Tree:
    is_constant = lambda node: isinstance(node, _Constant)
    return jax.tree.map(lambda x: x.unpack() if is_constant(x) else x, tree, is_leaf=is_constant)
