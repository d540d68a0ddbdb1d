"""The sparsity of a large problem: found once from its traced program, and used at every point."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.arithmetic import Flag, Vector, epsilon, largest
from ..linalg.quadratic import Operator
from ..linalg.saddle_point import Factoring
from ..options import LARGEST_DENSE_DEFAULT, default_platform, is_traced, usual_promotion
from ..sparse.colouring import Hessian, Jacobian
from ..sparse.dependence import TooDense
from ..sparse.detection import Detector
from ..sparse.factoriser import Budget, choose_factoriser
from ..sparse.matrix import Pattern, Sparse, Symmetric
from ..sparse.squares import Squares, square_of
from ..sparse.system import SparseCurvature, System
from ..tracing.fingerprint import value_key
from ..tracing.packing import Static
from ..variables.layout import Layout
from .constraints import Rows
from .lagrangian import Sum, Weighted
from .partitioned import Partitioned
from .problem import FlatProblem, Posed

Kind = Literal["fit", "objective", "cheap objective", "program", "program with slacks"]

_MOST_VARIABLES = 500_000
# The sizes of a program, in variables plus constraints, up to which dense matrices beat a band,
# and the host.
SMALL_PROGRAM, _MEDIUM_PROGRAM = 128, 400
_MOST_WORK = 2e10
_WIDEST_IN_PROGRAM = 1000  # entries of a row; without a pattern, a program fares far worse
_EQUATIONS_FOR_EACH = 200  # variable, that are worth reading where dense steps would serve too
# Conjugate gradients do poorly on fits and constraints. On an objective over a grid they are ten
# times as fast as a factor, so that gets one only if it costs no more than this many products.
_PRODUCTS = 100


class Structure(abc.ABC):
    """Equal structures share compiled solvers."""

    key: tuple[Any, ...]
    factoriser: Any
    system: Any = None  # with general constraints
    passes: int  # of autodiff, for the matrices at one point

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.key == other.key

    def __str__(self) -> str:
        return f"sparse, from {self.passes} passes of autodiff: {self.factoriser.describe()}"

    @abc.abstractmethod
    def matrix(self, objective: Any, x: Vector, product: Operator) -> Symmetric:
        """That of the model whose `product` this is."""

    def curvature(self, matrix: Symmetric) -> SparseCurvature:
        return SparseCurvature(matrix, len(matrix.diagonal), self.factoriser, system=self.system)


class OfFit(Structure):
    def __init__(self, pattern: Any, budget: Budget) -> None:
        self._jacobian = jacobian = Jacobian(pattern)
        if jacobian.is_full.any():
            raise TooDense("a residual depends on too many variables")
        square, length = square_of(jacobian.pattern), jacobian.passes * pattern.shape[0]
        self.factoriser = choose_factoriser(square, pattern.shape[1], budget)
        self._squares = Squares(jacobian.pattern, jacobian.sources, length, square)
        self.key, self.passes = (jacobian.pattern, self.factoriser.is_portable), jacobian.passes

    def matrix(self, objective: Any, x: Vector, product: Any = None) -> Symmetric:
        """J^T W J."""
        residuals, push = jax.linearize(objective.residuals, x)
        weighted = lambda vector: objective.weighted(residuals, push(vector))
        return self._squares(self._jacobian.products(weighted, push, x))


class OfObjective(Structure):
    def __init__(self, pattern: Any, budget: Budget) -> None:
        self.hessian = Hessian(pattern)
        self.factoriser = choose_factoriser(self.hessian.pattern, pattern.shape[0], budget)
        self.key = self.hessian.pattern, self.factoriser.is_portable
        self.passes = self.hessian.passes

    def matrix(self, objective: Any, x: Vector, product: Operator) -> Symmetric:
        return self.hessian(product, x)


class OfProgram(OfObjective):
    """The Hessian is the Lagrangian's. The first `ranges` rows have slacks, after the variables."""

    def __init__(self, hessian: Hessian, jacobian: Jacobian, ranges: int, budget: Budget) -> None:
        self.hessian, self.jacobian, self.budget = hessian, jacobian, budget
        pattern, slacks = jacobian.pattern, np.arange(ranges)
        count, size = pattern.shape
        places = np.r_[pattern.rows, slacks], np.r_[pattern.columns, size + slacks]
        rows = Pattern(*places, (count, size + ranges))
        self.system = System(self.hessian.pattern, rows, self.jacobian.is_full, budget)
        self.key, self.factoriser = (self.system,), self.system.factoriser
        self.passes = self.hessian.passes + self.jacobian.passes

    def values_and_jacobian(self, rows: Rows, x: Vector) -> tuple[Vector, Sparse]:
        values, push = jax.linearize(rows.function, x)
        return values, self.jacobian(push, lambda y: jax.vjp(rows.function, x)[1](y)[0], x)

    def fits(self, rows: Rows, x: Vector) -> Flag:
        """Whether the rows still have this pattern, by one product with their Jacobian."""
        probe = jnp.asarray(np.cos(np.arange(len(x)) ** 1.5), x.dtype)
        jacobian = self.values_and_jacobian(rows, x)[1]
        error = jnp.abs(jacobian.times(probe) - jax.jvp(rows.function, (x,), (probe,))[1])
        return ~jnp.any(error > epsilon(x) ** 0.5 * largest(jacobian.values))

    def with_slacks(self, jacobian: Sparse) -> Sparse:
        """[J, -I]."""
        added = len(self.system.rows) - len(jacobian.values)
        return Sparse(jnp.pad(jacobian.values, (0, added), constant_values=-1), self.system.rows)

    def blank_jacobian(self, x: Vector) -> Sparse:
        return Sparse(jnp.zeros_like(x, shape=len(self.jacobian.pattern)), self.jacobian.pattern)

    def factoring(self, hessian: SparseCurvature, rows: Sparse, corner: Vector) -> Factoring:
        return self.system.factoring(hessian.matrix, rows, corner)

    def row_space(self, matrix: Sparse) -> Any:
        return self.system.row_space(matrix)


def find_structure(posed: Posed, layout: Layout, kind: Kind) -> Structure | str | None:
    """The structure; or why there is none; or None for a small problem."""
    leaves, tree = jax.tree.flatten((posed, layout))
    if layout.size > _MOST_VARIABLES:
        return f"no pattern is sought beyond {_MOST_VARIABLES:,} variables"
    shapes = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
        for x in map(jax.typeof, leaves)
    ]
    if not all(isinstance(size, int) for each in shapes for size in each.shape):
        return "its data has a symbolic shape"
    moving = set(map(id, jax.tree.leaves(layout.charts)))
    # The fewer values it reads, the more later calls share the result.
    for kinds in ("", "biu", "biuf"):
        is_read = lambda x: not is_traced(x) and getattr(jax.typeof(x).dtype, "kind", "?") in kinds  # noqa: B023
        pairs = zip(leaves, shapes, strict=True)
        data = [np.array(x, y.dtype) if is_read(x) and id(x) not in moving else y for x, y in pairs]
        key = tuple(value_key(x) if isinstance(x, np.ndarray) else x for x in data)
        options = kind, kinds or "biu", default_platform() == "cpu"
        found, needs_indices = _found(Static(data, key), tree, *options)
        if not needs_indices or (kinds and not isinstance(found, str)):
            return found
    return found if isinstance(found, Structure) else "its pattern depends on traced indices"


@functools.lru_cache(maxsize=32)
@usual_promotion()
def _found(
    data: Static, tree: Any, kind: Kind, kinds: str, has_host: bool
) -> tuple[Structure | str | None, bool]:
    """The flag says that the values of more indices could help."""
    layout, seen = jax.tree.unflatten(tree, data.value)[1], []
    size, x = layout.size, jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    may_be_dense = not kind.startswith("program") and size <= LARGEST_DENSE_DEFAULT
    detector = Detector(kinds, _EQUATIONS_FOR_EACH * size if may_be_dense else None)

    def flatten(leaves: Any, x: Vector) -> FlatProblem:
        posed, layout = jax.tree.unflatten(tree, leaves)
        return posed.flatten(layout, x)

    def pattern(product: Callable[[Any, Vector, Vector], Vector]) -> Any:
        def linear(leaves: Any, vector: Vector) -> Vector:
            return product(flatten(leaves[1:], leaves[0]), leaves[0], vector)

        return detector.pattern(linear, [x, *data.value], x)

    jax.eval_shape(lambda *inputs: seen.append(flatten(*inputs)), data.value, x)
    objective, rows = seen[0].objective, seen[0].rows
    has_host &= not may_be_dense and (rows is None or size + len(rows) > _MEDIUM_PROGRAM)
    products = _PRODUCTS if kind == "cheap objective" else np.inf
    budget = Budget(has_host * _MOST_WORK, products, kind == "program with slacks")
    if rows is not None and size + len(rows) <= SMALL_PROGRAM:
        return None, False
    needed = [objective.first.forward if kind == "fit" else objective.second.forward]
    needed += [] if rows is None else [*rows.first, rows.second.forward]
    if not all(needed):
        return "JAX cannot take the derivatives that colouring needs", False
    try:
        if kind == "fit":
            found: Structure = OfFit(pattern(_push_residuals), budget)
        elif rows is None:
            found = OfObjective(pattern(_push_gradient), budget)
        else:
            jacobian = pattern(lambda problem, x, v: jax.jvp(problem.rows.function, (x,), (v,))[1])
            slacks = rows.ranges if kind == "program with slacks" else 0
            hessian = Hessian(pattern(_push_gradient), _WIDEST_IN_PROGRAM)
            found = OfProgram(hessian, Jacobian(jacobian, _WIDEST_IN_PROGRAM), slacks, budget)
    except TooDense as error:
        return str(error) or "its pattern is dense", detector.met_unknown_indices
    return found, detector.met_unknown_indices


def _push_residuals(problem: Any, x: Vector, vector: Vector) -> Vector:
    return jax.jvp(problem.objective.residuals, (x,), (vector,))[1]


def _push_gradient(problem: FlatProblem, x: Vector, vector: Vector) -> Vector:
    objective, rows = problem.objective, problem.rows
    if isinstance(objective, Partitioned) and rows is None:  # its elements need no reading
        blocks = [
            jnp.ones((len(x.columns), *x.columns.shape), vector.dtype) for x in objective.groups
        ]
        return objective.product(blocks, vector)
    if rows is not None:
        objective = Sum(objective, Weighted(rows, rows.limits.lower))
    return jax.jvp(objective.gradient, (x,), (vector,))[1]
