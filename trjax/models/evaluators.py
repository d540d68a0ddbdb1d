"""How a solver evaluates a model, and what it keeps of it between steps."""

import abc
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from ..control import evaluate_guarded, is_reversible
from ..hints import SYMMETRIC
from ..linalg.arithmetic import (
    Flag,
    Matrix,
    Operator,
    Scalar,
    Vector,
    all_finite,
    diagonal_of,
    finite_part,
    root,
    select,
    times,
)
from ..linalg.curvature import Curvature, Dense, Factored, Products
from ..linalg.gram import triangle, true_on_faces
from ..linalg.probing import diagonal_size, row_sizes
from ..linalg.quadratic import Quadratic, as_curvature
from ..problem.objective import Objective
from ..problem.problem import FlatProblem
from ..sparse.matrix import Symmetric
from ..variables.outputs import describe
from . import damping
from .base import Move
from .given import Hessian
from .newton import GaussNewton, Newton
from .secant import measured_terms

# What the trust region's axes follow: the model's diagonal as it is; that diagonal, evened out and
# slow to fall; that and the variables' sizes; or those sizes and the columns of a Jacobian.
Axes = Literal["diagonal", "evened", "sizes", "columns"]


class Local(NamedTuple):
    """The model at a point, and the sizes by which the solver judges what is small there."""

    quadratic: Quadratic
    diagonal: Vector  # about |H_ii|
    # From the size of x and of the value, the size of the terms that each gradient entry sums.
    terms: Callable[[Vector, Scalar], Vector]
    axes: Axes


def exact_local(quadratic: Quadratic, diagonal: Vector, magnitude: Operator, axes: Axes) -> Local:
    """For the objective's own curvature H, where `magnitude` multiplies by about |H|."""
    terms = lambda size, height: magnitude(size) + root(diagonal) * root(height)
    return Local(quadratic, diagonal, terms, axes)


class Evaluator(abc.ABC):
    """A model, in the form that suits a problem and a step. Its memory is part of the state."""

    is_exact = True  # its curvature is the objective's, so that a short step is evidence
    is_small_fit = False  # its Jacobian can be dense, and its start is a guess at one basin

    def __init__(self, model: Any) -> None:
        self.model = model
        self.sees_saddles = isinstance(model, Newton | Hessian)
        self.is_fit = isinstance(model, GaussNewton) and self.is_exact

    @abc.abstractmethod
    def blank(self, x: Vector) -> Any:
        """The memory before the first evaluation."""

    @abc.abstractmethod
    def evaluate(
        self, objective: Objective, x: Vector, memory: Any, cold: Flag
    ) -> tuple[Scalar, Vector, Any]:
        """The value and gradient at a trial point, and what `start` or `update` needs of it."""

    @abc.abstractmethod
    def start(self, memory: Any, found: Any, x: Vector, gradient: Vector, cold: Flag) -> Any:
        """The memory at a start. Unless that is `cold`, what was learnt before is kept."""

    @abc.abstractmethod
    def update(self, memory: Any, found: Any, move: Move) -> Any: ...

    @abc.abstractmethod
    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local: ...

    def proposed(self, memory: Any, local: Local, step: Vector) -> Any:
        return memory

    def inherited(self, memory: Any) -> Any:
        """By a warm start."""
        return memory


class StoredMatrix(Evaluator):
    """The memory is the matrix, which comes with the gradient from one pass."""

    axes: Axes = "sizes"

    def blank(self, x: Vector) -> Any:
        return jnp.zeros_like(x, shape=x.shape * 2)

    def expansion(self, objective: Any, x: Vector, added: Any = None) -> tuple[Scalar, Vector, Any]:
        """The value, the gradient and the memory at x. Only a fit has `added` damping."""
        value, gradient, matrix = self.model._expansion(objective, x)
        return value, gradient, finite_part(matrix)

    def evaluate(self, objective: Any, x: Vector, memory: Any, cold: Flag) -> Any:
        return self.expansion(objective, x)

    def start(self, memory: Any, found: Any, x: Vector, gradient: Vector, cold: Flag) -> Any:
        return found

    def update(self, memory: Any, found: Any, move: Move) -> Any:
        if is_reversible():  # JAX cannot transpose a branch that differs between lanes
            return select(move.accepted, found, memory)
        # Unlike a select, a branch is not computed again inside each of the matrix's readers.
        return lax.cond(move.accepted, lambda: found, lambda: memory)

    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local:
        matrix = Dense(checkpoint_name(memory, SYMMETRIC))
        diagonal = jnp.abs(diagonal_of(matrix.matrix))
        return exact_local(Quadratic(gradient, matrix), diagonal, abs(matrix), self.axes)


class StoredSparse(StoredMatrix):
    def __init__(self, model: Any, structure: Any) -> None:
        super().__init__(model)
        self.structure = structure

    def blank(self, x: Vector) -> Symmetric:
        return Symmetric.zeros(self.structure.hessian.pattern, x.dtype)

    def matrix(self, objective: Any, x: Vector) -> Symmetric:
        return self.structure.matrix(
            objective, x, self.model.curvature(objective, x, None)
        ).finite()

    def evaluate(self, objective: Any, x: Vector, memory: Any, cold: Flag) -> Any:
        return *objective.gradient_and_value(x)[::-1], self.matrix(objective, x)

    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local:
        quadratic = Quadratic(gradient, self.structure.curvature(memory))
        # A fit's shared parameter needs an axis that shrinks with the data, whatever its size.
        axes: Axes = "evened" if self.is_fit else self.axes
        return exact_local(quadratic, jnp.abs(memory.diagonal), abs(memory).times, axes)


class _Fit(NamedTuple):
    matrix: Matrix | None  # J^T J, with the damping
    lower: Matrix | None  # or else its triangular factor
    squares: Vector  # the diagonal of J^T J
    damping: Vector  # added to that diagonal at the next point


class StoredFit(StoredMatrix):
    """If it `factors`, it keeps a triangle, which holds a condition number that J^T J could not."""

    is_small_fit = True

    def __init__(self, model: Any, factors: bool, damps: bool, is_held: Any = None) -> None:
        """`is_held(x)` tells whether x may be on a face of the feasible set."""
        super().__init__(model)
        self.factors, self.damps, self.is_held = factors, damps, is_held
        self.axes = "columns" if factors else "sizes"

    def blank(self, x: Vector) -> _Fit:
        matrix, zeros = super().blank(x), jnp.zeros_like(x)
        dense, lower = (None, matrix) if self.factors else (matrix, None)
        return _Fit(dense, lower, zeros, zeros)

    def expansion(self, objective: Any, x: Vector, added: Any = None) -> tuple[Scalar, Vector, Any]:
        value, gradient, rows = objective.linearised(x)
        products = times(rows, rows.T)
        matrix = Dense(products).plus(added).matrix
        found = _Fit(matrix, None, diagonal_of(products), added)
        if self.factors:
            lower = triangle(rows, matrix, added)[0]
            if self.is_held is not None:
                lower = true_on_faces(lower, matrix, self.is_held(x))
            found = found._replace(matrix=None, lower=lower)
        return value, gradient, jax.tree.map(finite_part, found)

    def evaluate(self, objective: Any, x: Vector, memory: _Fit, cold: Flag) -> Any:
        value, gradient, found = self.expansion(objective, x, memory.damping)
        return value, gradient, (found, gradient)

    def start(self, memory: Any, found: Any, x: Vector, gradient: Vector, cold: Flag) -> _Fit:
        return found[0]

    def update(self, memory: _Fit, found: Any, move: Move) -> _Fit:
        (found, gradient), added = found, memory.damping
        if self.damps:
            squares = jnp.maximum(memory.squares, found.squares)
            added = damping.of_vanishing_columns(added, squares, gradient, move)
        return super().update(memory, found, move)._replace(damping=added)

    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local:
        if not self.factors:
            return super().at(problem, x, gradient, memory.matrix)
        curvature = Factored(memory.lower)
        local = super().at(problem, x, gradient, curvature.matrix)
        return local._replace(quadratic=Quadratic(gradient, curvature))

    def inherited(self, memory: _Fit) -> _Fit:
        return memory._replace(damping=jnp.zeros_like(memory.damping))


class _Estimates(NamedTuple):
    diagonal: Vector
    damping: Vector  # curvature added to the variables whose gradients have overshot
    expected: Vector  # the undamped model's change of the gradient over the proposed step


class MatrixFree(Evaluator):
    def __init__(self, model: Any, damps: bool) -> None:
        super().__init__(model)
        self.damps, self.sees_saddles = damps, False

    def _product(self, objective: Objective, x: Vector) -> Operator:
        operator = self.model.curvature(objective, x, None)
        return lambda vector: finite_part(operator(vector))

    def blank(self, x: Vector) -> _Estimates:
        return _Estimates(*[jnp.zeros_like(x)] * 3)

    def evaluate(self, objective: Objective, x: Vector, memory: Any, cold: Flag) -> Any:
        gradient, value = objective.gradient_and_value(x)
        if objective.knows_diagonal:
            return value, gradient, finite_part(objective.hessian_diagonal(x))
        return value, gradient, diagonal_size(self._product(objective, x), memory.diagonal, cold)

    def start(self, memory: Any, found: Any, x: Vector, gradient: Vector, cold: Flag) -> Any:
        return memory._replace(diagonal=found)

    def update(self, memory: Any, found: Any, move: Move) -> Any:
        diagonal, added, expected = memory
        added = damping.of_overshoots(diagonal, added, expected, move) if self.damps else added
        return _Estimates(jnp.where(move.accepted, found, diagonal), added, expected)

    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local:
        product, diagonal = self._product(problem.objective, x), memory.diagonal
        quadratic = Quadratic(gradient, lambda vector: product(vector) + memory.damping * vector)
        magnitude = lambda size: jnp.maximum(diagonal * size, row_sizes(product, size, 1))
        return exact_local(quadratic, diagonal, magnitude, "evened")

    def proposed(self, memory: Any, local: Local, step: Vector) -> Any:
        return memory._replace(expected=local.quadratic.product(step) - memory.damping * step)


class Sparse(MatrixFree):
    """It forms its matrix anew in each step, so that a run can go on without one."""

    def __init__(self, model: Any, structure: Any) -> None:
        super().__init__(model, damps=False)
        self.stored = StoredSparse(model, structure)
        self.sees_saddles = self.stored.sees_saddles

    def evaluate(self, objective: Objective, x: Vector, memory: Any, cold: Flag) -> Any:
        return *objective.gradient_and_value(x)[::-1], memory.diagonal

    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local:
        return self.stored.at(problem, x, gradient, self.stored.matrix(problem.objective, x))

    def proposed(self, memory: Any, local: Local, step: Vector) -> Any:
        return memory._replace(diagonal=local.diagonal)


class Learnt(Evaluator):
    """Through the three methods of `AbstractModel`. The model may be wrong, so the size of the
    gradient's terms is measured. If `dense`, the solver gets a matrix."""

    is_exact = False

    def __init__(self, model: Any, dense: bool) -> None:
        super().__init__(model)
        self.dense = dense

    def _first(self, x: Vector, gradient: Vector) -> Any:
        typed = lambda leaf: leaf.astype(x.dtype) if leaf.dtype.kind == "f" else leaf
        return jax.tree.map(lambda leaf: typed(jnp.asarray(leaf)), self.model.init(x, gradient))

    def blank(self, x: Vector) -> Any:
        zeros = lambda leaf: jnp.zeros_like(x, leaf.dtype, leaf.shape)
        return jax.tree.map(zeros, jax.eval_shape(self._first, x, x))

    def evaluate(self, objective: Objective, x: Vector, memory: Any, cold: Flag) -> Any:
        return *objective.gradient_and_value(x)[::-1], None

    def start(self, memory: Any, found: Any, x: Vector, gradient: Vector, cold: Flag) -> Any:
        return select(cold, self._first(x, gradient), memory)

    def update(self, memory: Any, found: Any, move: Move) -> Any:
        learnt = evaluate_guarded(self.model.update, memory, move)
        kind = lambda leaf: (
            f"{jnp.result_type(leaf).name.rstrip('0123456789')}{list(jnp.shape(leaf))}"
        )
        if (given := jax.tree.map(kind, learnt)) != (first := jax.tree.map(kind, memory)):
            raise ValueError(
                f"{self.model._owner()}.update must return a memory like that of init, {first}, "
                f"but it returned {given}."
            )
        learnt = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), learnt, memory)
        return select(move.informative & all_finite(learnt), learnt, memory)

    def at(self, problem: FlatProblem, x: Vector, gradient: Vector, memory: Any) -> Local:
        found = self.model.curvature(problem.objective, x, memory)
        curvature: Any = self._checked(found, x) if self.model._is_users else as_curvature(found)
        curvature = curvature.dense(x) if self.dense else curvature
        diagonal = curvature.diagonal(x)
        axes: Axes = "sizes" if isinstance(curvature, Dense) else "diagonal"
        terms = measured_terms(problem, x, gradient, diagonal)
        return Local(Quadratic(gradient, curvature), diagonal, terms, axes)

    def _checked(self, found: Any, x: Vector) -> Curvature:
        def checked(array: Any, shape: tuple[int, ...]) -> Any:
            if getattr(array, "shape", None) != shape or jnp.iscomplexobj(array):
                raise ValueError(
                    f"{self.model._owner()}.curvature must return a real matrix of shape "
                    f"{2 * x.shape}, or a function whose result has shape {x.shape}, but it gave "
                    f"{describe(array)}."
                )
            return finite_part(jnp.asarray(array, x.dtype))

        if callable(found):
            return Products(lambda vector: checked(found(vector), x.shape))
        matrix = checked(found, 2 * x.shape)
        return Dense(matrix / 2 + matrix.T / 2)


def is_exact(model: Any) -> bool:
    return isinstance(model, Newton | GaussNewton) and not model._is_users


def with_matrix(model: Any, structure: Any = None) -> Evaluator:
    """For a solver that always needs a matrix."""
    if not is_exact(model):
        return Learnt(model, dense=True)
    return StoredMatrix(model) if structure is None else StoredSparse(model, structure)
