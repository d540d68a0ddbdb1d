"""The solver: its options, and its place in the life cycle."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ...linalg.arithmetic import Flag, Scalar, Vector, norm
from ...models import BFGS, LBFGS, Newton
from ...models.base import AbstractModel
from ...models.evaluators import is_exact, with_matrix
from ...options import DENSE_LIMIT, check_dense_size, real_scalar, with_fields
from ...parts import thawed
from ...problem.problem import FlatProblem, Posed
from ...problem.structure import SMALL_PROGRAM, Kind
from ...radius import AbstractRadius, Classic
from ..base import AbstractSolver
from ..common.constants import LEAST_RATIO
from ..method import Method, check_part
from ..nonmonotone import Nonmonotone
from ..state import Comparison, Evaluation, Evidence, FlatState, Verdict
from . import iteration, merit, restoration
from .barrier import InteriorPoint
from .common import ProgramMethod, blank_candidate, evidence_of
from .constants import (
    MANY_INEQUALITIES,
    MOST_JACOBIAN_ENTRIES,
    RADIUS,
    TEXTBOOK_RADIUS,
    TEXTBOOK_RATIO,
)
from .iterate import Iterate
from .primal_dual.method import PrimalDual
from .program import Program, Sample, form_of, has_rows
from .safeguards import Safeguards, default_safeguards
from .scaling import Linearisation, Units
from .state import Candidate, Parts, Proposal, SQPState


class SQP(ProgramMethod, AbstractSolver):
    """Trust-region sequential quadratic programming, with dense or sparse matrices.

    With only `Equality` constraints it is the nonmonotone method of Wu and Zhou, on Fletcher's
    merit function. Inequalities, bounds and sets add slacks and a barrier to the same step (Byrd,
    Hribar and Nocedal 1999). Without sets, `SQP()` takes a [primal-dual
    step](methods.md#the-primal-dual-step) instead, as does a large program with a built-in `model`.

    Args:
        model: of the Lagrangian: `Newton` by default, or any other that has a matrix.
        reference: a `trjax.Nonmonotone`; by default `Nonmonotone(5, 0.5)`.
        radius: from `trjax.radius`.
        accept: a step is accepted if its ratio exceeds this; by default 1e-4, or with `textbook`
            0.01.
        textbook: run Wu and Zhou's method [without any addition](methods.md#the-papers-as-printed).
            It takes only `Equality` constraints.
    """

    _model: AbstractModel | None
    _reference: Nonmonotone
    _radius: AbstractRadius
    _accept: Scalar
    _textbook: bool = eqx.field(static=True)
    _is_composite: bool = eqx.field(static=True, repr=False)  # whatever the program's size

    def __init__(
        self,
        model: AbstractModel | None = None,
        reference: Nonmonotone | None = None,
        *,
        radius: AbstractRadius | None = None,
        accept: ArrayLike | None = None,
        textbook: bool = False,
    ) -> None:
        self._model = check_part(model, AbstractModel, "model", "trjax.models.BFGS()")
        if isinstance(model, LBFGS):
            raise ValueError(
                "SQP needs a matrix, which models.LBFGS never forms. Use trjax.models.BFGS(), or "
                "trjax.AugmentedLagrangian(inner=trjax.TrustRegion(model=trjax.models.LBFGS()))."
            )
        self._is_composite = textbook or any(x is not None for x in (reference, radius, accept))
        self._is_composite |= model is not None and model._is_users
        reference = check_part(reference, Nonmonotone, "reference", "trjax.Nonmonotone()")
        radius = check_part(radius, AbstractRadius, "radius", "trjax.radius.Classic()")
        self._reference = reference or Nonmonotone()
        radius = radius or Classic(**TEXTBOOK_RADIUS if textbook else RADIUS)
        self._radius, self._textbook = radius._as_printed() if textbook else radius, bool(textbook)
        usual = TEXTBOOK_RATIO if textbook else LEAST_RATIO
        self._accept = real_scalar(usual if accept is None else accept, "accept")

    def _requirements(self) -> Iterator[tuple[Any, str]]:
        yield (self._accept >= 0) & (self._accept < 1), "0 <= accept < 1"

    def _sparse_kind(self, posed: Posed, size: int) -> Kind | None:
        exact = self._model is None or is_exact(self._model)
        suits = posed.has_rows and size > SMALL_PROGRAM / 2 and exact and not self._textbook
        kind: Kind = "program with slacks" if self._is_composite else "program"
        return kind if suits else None

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() if self._is_composite else {"model": self._model}

    def _resuming(self, state: Any) -> Self:
        return with_fields(self, _is_composite=self._is_composite or isinstance(state, SQPState))

    def _prepare(self, problem: FlatProblem, posed: Any, layout: Any, x: Vector) -> Method:
        is_primal_dual = not self._is_composite and _takes_primal_dual(self._model, problem, x)
        primal_dual = lambda model: PrimalDual(model, form_of(problem, model, x))
        if problem.structure is not None:
            model = self._model or Newton()
            model._check(problem.objective)
            return primal_dual(model) if is_primal_dual else with_fields(self, _model=model)
        advice = "Use the matrix-free trjax.AugmentedLagrangian()."
        advice += f" It is not solved as sparse, as {problem.sparsity}." if problem.sparsity else ""
        count = 0 if problem.rows is None or is_primal_dual else len(problem.rows)
        check_dense_size(len(x) + count, "SQP", advice)
        if not has_rows(problem, x):
            raise ValueError(
                "SQP needs smooth conditions, which an L1Ball, a Projection and an Oracle lack. "
                "Use trjax.AugmentedLagrangian(), or trjax.TrustRegion() if there are only sets."
            )
        program = Program(problem, x)
        check_dense_size(len(x) + program.from_sets + count, "SQP", advice)
        if self._textbook and program.has_barrier:
            raise ValueError(
                "Wu and Zhou's method has only equalities, so SQP(textbook=True) takes no "
                "Inequality, bounds or sets. Leave out textbook, and it adds a barrier for them."
            )
        lagrangian = program.lagrangian(program.row_limits.lower, 1.0)
        model = self._model or (Newton() if any(lagrangian.second) else BFGS())
        model._check(lagrangian)
        if is_primal_dual:
            return primal_dual(model)
        return with_fields(self, _model=model._as_printed() if self._textbook else model)

    def _blank(self, problem: FlatProblem, x: Vector, tol: Scalar) -> SQPState:
        program, model = Program(problem, x), with_matrix(thawed(self._model), problem.structure)
        radius = thawed(self._radius)
        shared = FlatState.blank_fields(x, tol, radius.memory, self._safeguards().measures_noise)
        zeros = lambda *shape: jnp.zeros_like(x, shape=shape)
        zero, point, rows, z = zeros(), shared["point"], zeros(program.count), program.padded(x)
        jacobian = program.matrices.blank_jacobian(x)
        matrix = jax.eval_shape(program.matrices.with_slacks, jacobian)
        shapes = matrix, jax.eval_shape(program.matrices.row_space, matrix)
        matrix, space = jax.tree.map(lambda each: zeros(*each.shape), shapes)
        place, sample = InteriorPoint(z, zeros(2, len(z)) + 1), Sample(point, rows, jacobian)
        linear = Linearisation(zero, rows, rows, 0 * place.gaps[0], matrix)
        iterate = Iterate(sample, place, linear, space, rows, zero)
        shared["best"] = candidate = blank_candidate(problem, point)
        return SQPState(
            **shared,
            iterate=iterate,
            proposal=Proposal.jumping(place, rows, zero),
            units=Units(jnp.ones_like(x), rows + 1, zero + 1, place.gaps[0]),
            limits=program.limits,
            memory=model.blank(x),
            carry=radius.init(zero),
            scaled_radius=zero + 1,
            penalty=zero + 1,
            earlier=merit.forgotten(zeros(self._reference.memory, 2)),
            current=candidate,
            barrier_parameter=zero,
            margin=zero + 1,
            restoring=zero > 0,
            feasibility=restoration.start(iterate),
            structure=problem.structure,
        )

    def _inherit(self, problem: FlatProblem, blank: Any, earlier: Any) -> SQPState:
        return replace(blank, units=earlier.units, memory=earlier.memory, penalty=earlier.penalty)

    def _evaluate(self, problem: FlatProblem, state: Any, live: Flag | bool) -> Evaluation:
        state = replace(state, trial=problem.unless(jnp.logical_not(live), state.trial))
        return iteration.evaluate(*self._bound(problem, state), state)

    def _start(self, problem: FlatProblem, state: Any, start: Evaluation) -> SQPState:
        return iteration.start(*self._bound(problem, state), state, start)

    def _judge(self, problem: FlatProblem, state: Any, trial: Evaluation) -> SQPState:
        return iteration.judge(*self._bound(problem, state), state, trial)

    def _propose(self, problem: FlatProblem, state: Any) -> tuple[SQPState, Verdict]:
        return iteration.propose(*self._bound(problem, state), state)

    def _relabelled(self, state: SQPState, relabel: Callable[[Vector], Vector]) -> SQPState:
        state = super()._relabelled(state, relabel)
        sample, place = state.iterate[:2]
        place = place.relabelled(relabel, len(state.point.x))
        sample = sample._replace(point=sample.point._replace(x=relabel(sample.point.x)))
        return replace(state, iterate=state.iterate._replace(sample=sample, place=place))

    def _compare(self, problem: FlatProblem, state: SQPState, trial: Evaluation) -> Comparison:
        return merit.compare(state, trial.found[0], problem.precision)

    def _evidence(self, problem: FlatProblem, state: SQPState) -> Evidence:
        at = state.iterate
        return evidence_of(state, at.sample, at.linear.terms, problem.precision)

    def _cost(self, state: SQPState, candidate: Candidate) -> Scalar:
        price = 2 * norm(state.iterate.multipliers) + state.units.objective
        return candidate.outcome.point.value + price * candidate.violation

    def _safeguards(self) -> Safeguards:
        return Safeguards() if self._textbook else default_safeguards()

    def _bound(self, problem: FlatProblem, state: SQPState) -> tuple[Parts, Program]:
        (model, radius), safeguards = thawed((self._model, self._radius)), self._safeguards()
        options = self._reference, self._accept, safeguards, safeguards.mode(state)
        parts = Parts(with_matrix(model, problem.structure), radius, *options)
        return parts, Program(problem, state.point.x)


def suits_primal_dual(problem: FlatProblem, x: Vector) -> bool:
    """The composite step's work grows with the cube of the variables plus the constraints."""
    if problem.rows is None or problem.is_coupled:
        return False
    size, count = len(x), len(problem.rows)
    fits = (
        size * count <= MOST_JACOBIAN_ENTRIES and size + count - problem.rows.ranges <= DENSE_LIMIT
    )
    return problem.structure is not None or fits


def _takes_primal_dual(model: AbstractModel | None, problem: Any, x: Vector) -> bool:
    """Without an exact Hessian, the composite step does better on a small program."""
    if not suits_primal_dual(problem, x):
        return False
    rows = problem.rows
    has_hessian = (
        type(model) is Newton if model else any(problem.objective.second.meet(rows.second))
    )
    is_large = len(x) + len(rows) > SMALL_PROGRAM or rows.ranges > len(x) + MANY_INEQUALITIES
    return has_hessian or is_large
