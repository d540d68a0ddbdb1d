"""The interface of a model."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from ..linalg.arithmetic import Flag, Matrix, Operator, Scalar, Vector, dot
from ..parts import Part
from ..problem.autodiff import Directions
from ..problem.objective import Objective


class Move(NamedTuple):
    """What a model knows of the step that was just tried. Its vectors are flat.

    Attributes:
        x: the trial point.
        step: from the current point to it.
        gradient_change: over that step.
        informative: false if the trial was not finite, or a hundred times worse than predicted.
            The solver then keeps the old memory.
        accepted: whether the solver moves there.
    """

    x: Vector
    step: Vector
    gradient_change: Vector
    informative: Flag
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
