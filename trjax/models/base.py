"""What the solver asks of a quadratic model."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from ..linalg.arithmetic import Flag, Matrix, Scalar, Vector, diagonal_of, times
from ..linalg.quadratic import Quadratic
from ..options import Checked
from ..problem.objective import Objective


class Move(NamedTuple):
    """A trial, as a model that learns from it sees it."""

    step: Vector
    gradient_change: Vector
    finite: Flag  # the objective was finite at its end
    accepted: Flag
    first: Flag  # there was no step: this is the start


class Local(NamedTuple):
    """The model at a point, and the sizes by which the solver judges what is small there."""

    quadratic: Quadratic
    diagonal: Vector  # about |H_ii|
    magnitude: Callable[[Vector], Vector]  # about |H| v

    @classmethod
    def dense(cls, gradient: Vector, matrix: Matrix) -> "Local":
        sizes = jnp.abs(matrix)
        quadratic = Quadratic.dense(gradient, matrix)
        return cls(quadratic, diagonal_of(sizes), lambda vector: times(sizes, vector))


class AbstractModel(Checked):
    """A source of curvature. What it keeps between steps is its memory, a pytree of arrays."""

    always_dense: ClassVar[bool] = False
    # A secant model's small step proves nothing about the objective.
    is_secant: ClassVar[bool] = False
    sees_saddles: ClassVar[bool] = False

    def check(self, objective: Objective) -> None:
        """Refuse an objective that this model cannot serve."""

    @abc.abstractmethod
    def blank(self, x: Vector, dense: bool) -> Any:
        """The memory before the first evaluation."""

    @abc.abstractmethod
    def evaluate(
        self, objective: Objective, x: Vector, memory: Any, first: Flag
    ) -> tuple[Scalar, Vector, Any]:
        """The value and gradient at a trial point, and whatever `update` needs from there."""

    @abc.abstractmethod
    def update(self, memory: Any, found: Any, move: Move) -> Any: ...

    @abc.abstractmethod
    def at(self, objective: Objective, x: Vector, gradient: Vector, memory: Any) -> Local: ...
