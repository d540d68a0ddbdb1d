"""The interface of a model."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from ..linalg.arithmetic import Flag, Matrix, Operator, Scalar, Vector, dot
from ..parts import Part
from ..problem.autodiff import Directions
from ..problem.objective import Objective


class Move(NamedTuple):
    """What a model knows of the step that was just tried. Its vectors are flat."""

    x: Vector
    """The trial point."""
    step: Vector
    gradient_change: Vector
    informative: Flag
    """False if the trial was not finite, or far worse than predicted. The solver then ignores what
    `update` returns."""
    accepted: Flag


class AbstractModel(Part):
    """The base class of models. A [model of your own](parts.md#a-model) needs only `curvature`.

    What it keeps between steps is its memory, any pytree of arrays of fixed shapes.
    """

    _methods: ClassVar[tuple[str, ...]] = ("init", "update", "curvature")

    def init(self, x: Vector, gradient: Vector) -> Any:
        """The memory at a start."""
        return None

    def update(self, memory: Any, move: Move) -> Any:
        """The memory after a trial, whether that was accepted or not."""
        return memory

    @abc.abstractmethod
    def curvature(
        self, objective: Callable[[Vector], Scalar], x: Vector, memory: Any
    ) -> Matrix | Operator:
        """The Hessian at the flat point `x`: a matrix, or a function that multiplies by one."""

    def _check(self, objective: Objective) -> None:
        """Refuse an objective that this model cannot serve."""

    def _example(self, x: Vector) -> Any:
        memory = self.update(self.init(x, x), Move(x, x, x, x[0] > 0, x[0] > 0))
        found = self.curvature(_Example(Directions(), Directions()), x, memory)
        return found(x) if callable(found) else found


class _Example(Objective):
    def programs(self) -> tuple[()]:
        return ()

    def value_and_aux(self, x: Vector) -> tuple[Scalar, None]:
        return dot(x, x), None

    gauss_newton_operator = Objective.hessian_operator
