"""Models whose curvature comes from autodiff at the current point."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from ..control import is_reversible
from ..hints import SYMMETRIC
from ..linalg.arithmetic import (
    Flag,
    Matrix,
    Scalar,
    Vector,
    diagonal_of,
    divide,
    dot,
    epsilon,
    finite_part,
    largest,
    root,
    select,
    times,
)
from ..linalg.probing import diagonal_size, row_sizes
from ..linalg.quadratic import Operator, Quadratic
from ..options import with_fields
from ..problem.objective import Objective
from ..problem.problem import FlatProblem
from ..sparse.matrix import Symmetric
from .base import AbstractModel, Local, Move

# The damping of a matrix-free model
_WRONG = 0.03  # the share of the model's curvature along a step by which it must fall short
_FEW = 0.03  # the largest share of the variables that may carry that error
_LEAST_MOVE = 0.01  # the share of the mean squared move that each variable counts as having made
_FADE, _SLOW_FADE = 0.1, 0.5  # its factor after an accurate step, and the least after another


class _Estimates(NamedTuple):
    """The memory of a matrix-free model."""

    diagonal: Vector
    damping: Vector  # curvature added to the variables whose gradients have overshot
    expected: Vector  # the undamped model's change of the gradient over the proposed step


def _next_damping(last: _Estimates, move: Move) -> Vector:
    """Stiffen the variables that the model got wrong, if they are few.

    In a large problem, a few strongly nonlinear variables otherwise hold the one radius so small
    that the rest zigzag. The damping fades within a few steps once the model is accurate.
    """
    scale = root(last.diagonal)
    squares = (scale * move.step) ** 2
    excess = jnp.maximum((move.gradient_change - last.expected) * move.step, 0)
    wrong = jnp.sum(excess) > _WRONG * jnp.abs(dot(last.expected, move.step))
    shares = divide(excess, jnp.sum(excess))
    wrong &= dot(shares, shares) * _FEW * len(shares) > 1
    above_noise = jnp.max(squares) > epsilon(scale) * largest(scale * move.x) ** 2
    learnt = last.diagonal * divide(excess, squares + _LEAST_MOVE * jnp.mean(squares))
    learns = move.informative & wrong & above_noise
    faded = jnp.where(move.informative, _FADE, 1) * last.damping
    return jnp.where(learns, jnp.maximum(learnt, _SLOW_FADE * last.damping), faded)


class _Autodiff(AbstractModel):
    """The memory is the matrix, or `_Estimates`. With those, a sparse matrix is formed anew."""

    _damps: bool = eqx.field(static=True, default=True, init=False, repr=False)

    _is_sparse: bool = eqx.field(static=True, default=False, init=False, repr=False)

    def _as_sparse(self) -> Self:
        return with_fields(self, _damps=False, _is_sparse=True)

    def _sparse(self, problem: FlatProblem, x: Vector) -> Symmetric:
        product = self._operator(problem.objective, x)
        return problem.structure.matrix(problem.objective, x, product).finite()

    def _as_printed(self) -> Self:
        return with_fields(self, _damps=False)

    @abc.abstractmethod
    def _expansion(self, objective: Objective, x: Vector) -> tuple[Scalar, Vector, Matrix]: ...

    @abc.abstractmethod
    def _operator(self, objective: Objective, x: Vector) -> Operator: ...

    def _product(self, objective: Objective, x: Vector) -> Operator:
        operator = self._operator(objective, x)
        return lambda vector: finite_part(operator(vector))

    def _blank(self, x: Vector, dense: bool) -> Any:
        zeros = jnp.zeros_like(x)
        return jnp.zeros_like(x, shape=x.shape * 2) if dense else _Estimates(zeros, zeros, zeros)

    def _evaluate(
        self, objective: Objective, x: Vector, memory: Any, first: Flag
    ) -> tuple[Scalar, Vector, Array]:
        if not isinstance(memory, _Estimates):
            value, gradient, matrix = self._expansion(objective, x)
            return value, gradient, finite_part(matrix)
        gradient, value = objective.gradient_and_value(x)
        if self._is_sparse:
            return value, gradient, memory.diagonal
        if objective.knows_diagonal:
            return value, gradient, finite_part(objective.hessian_diagonal(x))
        return value, gradient, diagonal_size(self._product(objective, x), memory.diagonal, first)

    def _start(self, memory: Any, found: Array, x: Vector, gradient: Vector, cold: Flag) -> Any:
        return memory._replace(diagonal=found) if isinstance(memory, _Estimates) else found

    def _update(self, memory: Any, found: Array, move: Move) -> Any:
        if not isinstance(memory, _Estimates):
            if is_reversible():  # JAX cannot transpose a branch that differs between lanes
                return select(move.accepted, found, memory)
            # Unlike a select, a branch is not computed again inside each of the matrix's readers.
            return lax.cond(move.accepted, lambda: found, lambda: memory)
        diagonal = jnp.where(move.accepted, found, memory.diagonal)
        damping = _next_damping(memory, move) if self._damps else memory.damping
        return memory._replace(diagonal=diagonal, damping=damping)

    def _expect(self, memory: Any, local: Local, step: Vector) -> Any:
        if not isinstance(memory, _Estimates):
            return memory
        if self._is_sparse:
            return memory._replace(diagonal=local.diagonal)
        return memory._replace(expected=local.quadratic.product(step) - memory.damping * step)

    def _at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local:
        if self._is_sparse:
            matrix = self._sparse(problem, x) if isinstance(memory, _Estimates) else memory
            quadratic = Quadratic.of_sparse(gradient, problem.structure.curvature(matrix))
            diagonal, magnitude = jnp.abs(matrix.diagonal), abs(matrix).times
        elif isinstance(memory, _Estimates):
            product, diagonal = self._product(problem.objective, x), memory.diagonal
            quadratic = Quadratic(
                gradient, lambda vector: product(vector) + memory.damping * vector
            )
            magnitude = lambda size: jnp.maximum(diagonal * size, row_sizes(product, size, 1))
        else:
            memory = checkpoint_name(memory, SYMMETRIC)
            quadratic, diagonal = Quadratic.dense(gradient, memory), jnp.abs(diagonal_of(memory))
            magnitude = lambda size: times(jnp.abs(memory), size)
        terms = lambda size, height: magnitude(size) + root(diagonal) * root(height)
        return Local(quadratic, diagonal, terms)


class Newton(_Autodiff):
    """The exact Hessian: as a matrix or by products, whichever the step needs."""

    _sees_saddles: ClassVar[bool] = True

    def _check(self, objective: Objective) -> None:
        if not any(objective.second):
            raise TypeError(
                "The objective cannot be differentiated twice, which models.Newton needs. Pass "
                "solver=trjax.TrustRegion(model=trjax.models.BFGS())."
            )

    def _expansion(self, objective: Objective, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        return objective.expansion(x)

    def _operator(self, objective: Objective, x: Vector) -> Operator:
        return objective.hessian_operator(x)


class GaussNewton(_Autodiff):
    """J^T J for least squares, reweighted under a robust loss. It needs first derivatives only."""

    def _check(self, objective: Objective) -> None:
        if not objective.has_residuals:
            raise TypeError(
                "models.GaussNewton needs residuals. Use trjax.least_squares, or models.Newton."
            )

    def _expansion(self, objective: Objective, x: Vector) -> tuple[Scalar, Vector, Matrix]:
        return objective.gauss_newton(x)

    def _operator(self, objective: Objective, x: Vector) -> Operator:
        return objective.gauss_newton_operator(x)
