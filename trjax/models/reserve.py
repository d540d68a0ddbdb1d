"""The evaluator of `steps.Switching`: a cheap form of a model, with the dense one in reserve."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..control import when
from ..linalg.arithmetic import Flag, Vector
from ..linalg.curvature import Explicit
from ..linalg.quadratic import Quadratic
from ..problem.objective import Objective
from ..problem.problem import FlatProblem
from . import damping
from .base import Move
from .evaluators import Evaluator, Local, MatrixFree, StoredMatrix


class Reserve(NamedTuple):
    """It holds no matrix, which the lanes that never need one would have to carry too."""

    diagonal: Vector
    damping: Vector  # of a fit's vanishing columns
    is_dense: Flag  # the lane has turned to dense steps


class WithReserve(Evaluator):
    """The model `at` a point is the `dense` one, formed anew, or else the `cheap` one. The two
    share a memory, so that a lane can turn from one to the other."""

    def __init__(self, cheap: MatrixFree, dense: StoredMatrix, is_dense: bool) -> None:
        super().__init__(dense.model)
        self.cheap, self.dense, self.is_dense = cheap, dense, is_dense
        self.sees_saddles = (dense if is_dense else cheap).sees_saddles
        self.is_small_fit = dense.is_small_fit

    def blank(self, x: Vector) -> Reserve:
        return Reserve(jnp.zeros_like(x), jnp.zeros_like(x), jnp.zeros_like(x, bool, ()))

    def evaluate(self, objective: Objective, x: Vector, memory: Any, cold: Flag) -> Any:
        gradient, value = objective.gradient_and_value(x)
        estimate = lambda: self.cheap.evaluate(objective, x, memory, cold)[2]
        diagonal = when(~memory.is_dense, estimate, memory.diagonal)
        return value, gradient, (diagonal, gradient)

    def start(self, memory: Any, found: Any, x: Vector, gradient: Vector, cold: Flag) -> Reserve:
        return memory._replace(diagonal=found[0])

    def update(self, memory: Reserve, found: Any, move: Move) -> Reserve:
        (diagonal, gradient), added = found, memory.damping
        if self.is_small_fit:
            squares = jnp.maximum(memory.diagonal, diagonal)
            added = damping.of_vanishing_columns(added, squares, gradient, move)
        return Reserve(jnp.where(move.accepted, diagonal, memory.diagonal), added, memory.is_dense)

    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local:
        if not self.is_dense:
            local = self.cheap.at(problem, x, gradient, memory)
            if problem.structure is None:
                return local
            damped = Quadratic(gradient, local.quadratic.curvature.plus(memory.damping))
            return local._replace(quadratic=damped, diagonal=local.diagonal + memory.damping)
        formed = self.dense.expansion(problem.objective, x, memory.damping)[2]
        return self.dense.at(problem, x, gradient, formed)

    def proposed(self, memory: Any, local: Local, step: Vector) -> Reserve:
        # An explicit matrix shows its diagonal, of which the damping is no part.
        is_explicit = isinstance(local.quadratic.curvature, Explicit)
        return memory._replace(diagonal=local.diagonal - is_explicit * memory.damping)

    def inherited(self, memory: Reserve) -> Reserve:
        return memory._replace(damping=jnp.zeros_like(memory.damping))
