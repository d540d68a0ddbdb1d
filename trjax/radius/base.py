"""The interface of a radius rule."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..options import real_scalar, with_fields
from ..parts import Part


class _Fields(NamedTuple):
    radius: Scalar
    length: Scalar
    accepted: Flag
    ratios: Float[Array, " memory"]
    steps: Int[Array, ""]


@jax.tree_util.register_pytree_node_class
class Trial(_Fields):
    """What a radius rule knows of the step that was just tried. It unpacks into the first five.

    Attributes:
        radius: the radius that limited it.
        length: its length, in the norm of the trust region.
        accepted: whether the solver took it.
        ratios: actual over predicted decrease, newest first, rejected steps included. All finite.
        steps: the steps so far, this one included. Entries of `ratios` past that many are zero.
        gradient_norm: the 2-norm of the gradient at the point from which the next step starts.
            With bounds or sets it is that of P(x - g) - x. In `SQP` it is that of the Lagrangian's
            gradient and the constraints' residual together, in the units of `length`.
    """

    gradient_norm: Any

    def __new__(cls, *fields: Any, gradient_norm: Any = jnp.nan, **named: Any) -> Self:
        trial = super().__new__(cls, *fields, **named)
        trial.gradient_norm = gradient_norm
        return trial

    @property
    def ratio(self) -> Scalar:
        """The newest of `ratios`."""
        return self.ratios[0]

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | {"gradient_norm": self.gradient_norm} | changes)

    def tree_flatten(self) -> tuple[Any, None]:
        return (*self, self.gradient_norm), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        return cls(*leaves[:-1], gradient_norm=leaves[-1])


class AbstractRadius(Part):
    """The base class of radius rules. [Your own](parts.md#a-radius-rule) needs only `update`.

    The solver decides acceptance. After a rejection it caps the radius at half the step's length,
    or with `textbook=True` only if the rule would otherwise try the same step again.

    Attributes:
        initial: the first radius, or None to choose it from the model.
    """

    initial: Any = eqx.field(default=None, kw_only=True)
    _methods: ClassVar[tuple[str, ...]] = ("init", "update")

    @property
    def memory(self) -> int:
        """How many ratios `Trial.ratios` and `state.ratios` hold."""
        return 1

    def init(self, zero: Scalar) -> Any:
        """The first carry, any pytree of arrays. `zero` has the variables' dtype."""
        return None

    @abc.abstractmethod
    def update(self, trial: Trial, carry: Any) -> tuple[Scalar, Any]:
        """The next radius and the next carry."""

    def _example(self, x: Vector) -> Any:
        zero, ratios = x[0], jnp.full(self.memory, x[0])
        trial = Trial(zero, zero, zero > 0, ratios, zero.astype(jnp.int32), gradient_norm=zero)
        found = self.update(trial, self.init(zero))
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise TypeError(f"{self._owner()}.update must return a pair (radius, carry).")
        return found

    def _as_printed(self) -> Self:
        """The rule of a textbook method, which starts at a radius of one."""
        return (
            with_fields(self, initial=real_scalar(1.0, "initial")) if self.initial is None else self
        )

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"
