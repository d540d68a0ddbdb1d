"""The interface of a radius rule."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..linalg.arithmetic import Flag, Scalar
from ..options import Checked, cast_options, real_scalar, with_fields
from ..tracing.traced import Traced
from ..variables.layout import Layout


class Trial(NamedTuple):
    """What a radius rule knows of the step that was just tried."""

    radius: Scalar
    """The radius that limited it."""
    length: Scalar
    """Its length, in the norm of the trust region."""
    accepted: Flag
    ratios: Float[Array, " memory"]
    """Actual over predicted decrease, newest first, rejected steps included. Always finite."""
    steps: Int[Array, ""]
    """The steps so far, this one included. Entries of `ratios` past that many are zero."""

    @property
    def ratio(self) -> Scalar:
        return self.ratios[0]


class AbstractRadius(Checked):
    """The base class of radius rules. A rule of your own needs only `update`.

    The solver decides acceptance, and after a rejection it caps the radius at half the step's
    length, so no rule can make it try the same step twice.

    Attributes:
        initial: the first radius, or None to choose it from the model.
    """

    initial: Any = eqx.field(default=None, kw_only=True)
    # What a rule of the user's computes, so that a changed one compiles again.
    _program: Any = eqx.field(default=None, init=False, static=True, repr=False)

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

    def _with_traced_code(self, layout: Layout, args: tuple[Any, ...]) -> Self:
        if type(self).update.__module__.startswith(__name__.rpartition(".")[0]):
            return self

        def first_update(ratios: Array, rule: AbstractRadius) -> Any:
            rule, zero = cast_options(rule, ratios.dtype), ratios[0]
            trial = Trial(zero, zero, zero > 0, ratios, zero.astype(jnp.int32))
            return rule.update(trial, rule.init(zero))

        ratios = jax.ShapeDtypeStruct((self.memory,), layout.dtype)
        traced = Traced(first_update, (ratios,), (self,), lifts=False)
        return with_fields(self, _program=traced.program)

    def _as_printed(self) -> Self:
        """The rule of a textbook method, which starts at a radius of one."""
        return (
            with_fields(self, initial=real_scalar(1.0, "initial")) if self.initial is None else self
        )

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        if self.initial is not None:
            yield (self.initial > 0) & (self.initial < jnp.inf), "0 < initial < inf"
