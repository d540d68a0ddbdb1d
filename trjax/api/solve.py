"""`solve`: check the options, run the solver, and attach the derivatives."""

import dataclasses
import functools
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PyTree

from ..control import cut_derivatives, on_mesh
from ..diff.answer import Context, answer_at, context_at
from ..diff.implicit import attach
from ..inference.errors import Errors
from ..linalg.arithmetic import first_of
from ..options import LARGEST_DENSE_DEFAULT, is_traced, step_count, usual_promotion
from ..problem.blackbox import Settled, raise_failures
from ..problem.problem import Posed, Problem, pose
from ..run.findings import examine
from ..run.loop import Finish, run, run_recorded
from ..run.solution import Solution
from ..solvers import life_cycle
from ..solvers.base import AbstractSolver, check_state, stamp_of
from ..solvers.entries import needs_entries, start_for
from ..solvers.life_cycle import Job, Tolerance
from ..solvers.method import prepare
from ..solvers.sparsity import structure_of, with_structure
from ..solvers.state import FlatState, State
from ..solvers.user_code import pack_solver
from ..status import Status
from ..tracing.packing import Packed
from ..tracing.traced import is_compiling, on_each_device
from ..variables.charts import Charts
from ..variables.layout import Layout, Start, read_start
from .choice import choose_solver, sparse_default
from .multipliers import present_multipliers
from .shapes import with_shapes

DEFAULT_MAX_STEPS = 1000
_MOST_KEPT = 10**7  # steps, whose scalars alone take 400 MB
# Together these compile a solver four times as fast. Later versions of XLA lack the second.
_QUICKLY: dict[str, Any] = {"xla_backend_optimization_level": 0}
_QUICKLY |= {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}

Diff = Literal["implicit", "strict", "unrolled", "none"]
Record = bool | Literal["iterates"]
Starts = tuple[Array, Charts | None]  # flat vectors, and their charts unless they share those


def solve(
    problem: Problem,
    start: PyTree | State,
    solver: AbstractSolver | None = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    errors: bool = False,
    diff: Diff = "implicit",
    history: Record = False,
    progress: bool = False,
    throw: bool = False,
) -> Solution:
    """Solve a `Problem` from a start, or go on from a state.

    From a state, `max_steps` counts further steps, `tol=None` keeps the state's tolerance, and
    `solver` must be the one that made it. If the problem is unchanged, the run goes on as if it
    had never stopped. If its data has changed, this is a warm start, and `steps` begins at zero.
    The keywords are those of `trjax.minimize`.
    """
    options = solver, tol, max_steps, diff, history, progress, throw
    return solve_from(problem, start, *options, errors=Errors.read(errors))


def solve_from(
    problem: Problem,
    start: PyTree | Start | State,
    solver: AbstractSolver | None,
    tol: ArrayLike | None,
    max_steps: ArrayLike | None,
    diff: Diff,
    history: Record,
    progress: bool,
    throw: bool,
    *,
    errors: Errors | None = None,
    starts: Starts | None = None,
) -> Solution:
    """With `starts`, which are flat vectors like `start`, it is the best solution from those."""
    if solver is not None and not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be one such as trjax.TrustRegion(), but is {solver!r}.")
    if diff not in get_args(Diff):
        raise ValueError(f'diff must be "implicit", "strict", "unrolled" or "none", not {diff!r}.')
    if history not in (False, True, "iterates"):
        raise ValueError(f'history must be False, True or "iterates", not {history!r}.')
    if isinstance(start, Solution):
        raise TypeError("To go on from a solution, pass solution.state or solution.x.")
    limit = step_count(DEFAULT_MAX_STEPS if max_steps is None else max_steps, "max_steps")
    length = None
    if history or diff == "unrolled":
        if is_traced(limit):
            raise TypeError(
                'With history or diff="unrolled", max_steps fixes a shape, so it cannot be traced.'
            )
        if (length := int(limit)) > _MOST_KEPT:
            raise ValueError(
                f'With history or diff="unrolled", every one of max_steps steps takes memory, so '
                f"it can be at most {_MOST_KEPT:,}, but it is {max_steps}."
            )
    if isinstance(start, State) and needs_entries(problem, start._layout, solver):
        start = read_start(start.x, groups=False)  # what it has learnt is of the tangent space
    start = start if isinstance(start, Start | State) else start_for(problem, start, solver)
    layout = start._layout if isinstance(start, State) else start.layout

    def read() -> tuple[Any, ...]:
        posed = with_shapes(pose(problem, layout), start)
        packed = pack_solver(solver, problem, layout)
        return packed, posed, start, starts, Tolerance.read(tol), limit, errors

    def compiled(packed: Packed, posed: Posed, start: Start | State, *rest: Any) -> Packed:
        # Under `shard_map`, these are retyped copies of the start and its layout.
        own, state = (
            (start._layout, start._flat) if isinstance(start, State) else (start.layout, None)
        )
        posed = with_structure(posed, own, solver or sparse_default(posed), state)
        # Callbacks take far longer than a small solver's arithmetic, however poor its code.
        on_host = any(isinstance(each, Settled) and each.precision for each in posed.functions)
        is_light = on_host and own.size <= LARGEST_DENSE_DEFAULT
        jitted = _unoptimised if is_light and not is_compiling() else _optimised
        return jitted(packed, posed, start, *rest, diff, history, length, bool(progress))

    packed = on_each_device(compiled, read)
    solution = raise_failures(*packed.unpack())
    return _raise_on_failure(solution) if throw else solution


@usual_promotion()
def _solve(
    packed: Packed,
    posed: Posed,
    start: Start | State,
    starts: Starts | None,
    tol: Tolerance,
    max_steps: Array,
    errors: Errors | None,
    diff: Diff,
    history: Record,
    length: int | None,
    progress: bool,
) -> Packed:
    packed, posed, start, tol, max_steps = on_mesh((packed, posed, start, tol, max_steps))
    if isinstance(start, State):
        layout, origin, x = start._layout, start._flat, start._flat.point.x
    else:
        layout, origin = start.layout, start.vector()
        x = origin
    problem = posed.flatten(layout, x)
    solver = packed.unpack() or choose_solver(problem, x, origin)
    solver = solver._resuming(origin) if isinstance(start, State) else solver
    solver = prepare(solver, problem, posed, layout, x)
    if isinstance(start, State) and structure_of(origin) not in (None, problem.structure):
        # Its matrices are of another pattern, so only its point and its tolerance hold.
        limit = jnp.where(tol.given, tol.limit, jnp.maximum(origin.tol, 0))
        problem = problem.in_charts(origin.charts)
        origin, tol = x, Tolerance(limit, tol.given | (origin.tol >= 0))
    elif isinstance(start, State):
        check_state(solver, problem, start)
    if errors is not None:
        errors.check(problem, len(x))
    job = Job(solver, problem, origin, tol, max_steps)
    finish = functools.partial(_finish, diff == "unrolled")
    if starts is not None:
        inputs = lax.stop_gradient((job, on_mesh(starts)))
        pending = Partial(functools.partial(_best, finish, progress), *inputs)
    elif length is None:
        pending = run(job, finish, progress)
    else:
        iterates = history == "iterates"
        pending = run_recorded(job, finish, length, iterates, diff == "unrolled", progress)
    is_implicit = diff in ("implicit", "strict")
    answer, context, rest = attach(problem, pending, diff == "strict") if is_implicit else pending()
    state, status, optimality, violation, findings, rows = (
        lax.stop_gradient(rest) if is_implicit else rest
    )
    if rows is not None and history == "iterates":
        points, charts = rows.x
        rows = dataclasses.replace(rows, x=layout.in_charts(charts).present_points(points))

    fixed_problem = lax.stop_gradient(problem)
    multipliers, bound_multipliers = present_multipliers(posed, layout, fixed_problem, answer)
    varying = fixed_problem if diff == "none" else problem
    solution = Solution(
        x=_present(layout, answer.x, context, diff),
        value=answer.value,
        aux=answer.aux.unpack(),
        success=status == Status.CONVERGED,
        status=status,
        steps=state.steps,
        evaluations=state.evaluations,
        optimality=optimality,
        violation=violation,
        multipliers=multipliers,
        bound_multipliers=bound_multipliers,
        history=rows if history else None,
        state=State(stamp_of(solver, layout), layout, state),
        _findings=findings,
        _uncertainty=None if errors is None else errors.at(varying, answer, context),
    )
    return Packed((problem.black_boxes, solution))


_jit = functools.partial(jax.jit, _solve, static_argnames=("diff", "history", "length", "progress"))
_optimised, _unoptimised = _jit(), _jit(compiler_options=_QUICKLY)


def _present(layout: Layout, x: Array, context: Context, diff: Diff) -> PyTree:
    if context.charts is None:
        return layout.present(x)
    layout = layout.in_charts(context.charts)
    if diff == "strict":
        return layout.present(x)
    # A failed lane's chart may hold NaN, which even a zero derivative would pick up.
    cut = functools.partial(cut_derivatives, ~context.has_derivative | (diff == "none"))
    return cut(cut(layout).present(x))


def _finish(unrolled: bool, job: Job, state: FlatState, rows: Any) -> tuple[Any, ...]:
    status = life_cycle.final_status(state)
    outcome = life_cycle.outcome(job.solver, job.problem, state)
    job = job._replace(problem=job.problem.in_charts(outcome.charts))
    fixed_problem = lax.stop_gradient(job.problem)
    point, fixed = outcome.point, lax.stop_gradient(outcome)
    findings = examine(*lax.stop_gradient((job.solver, job.problem, state)), fixed, status)
    if not job.solver._is_factored(job.problem):
        status = jnp.where(findings.unresolved, int(Status.STALLED), status)
    context = context_at(fixed_problem, fixed, status)
    if unrolled:
        failed, context = ~context.has_derivative, context._replace(charts=outcome.charts)
        inputs = cut_derivatives(failed, (job.problem, point.x, outcome.multipliers))
        answer = cut_derivatives(failed, answer_at(*inputs, context))
    else:
        answer = answer_at(fixed_problem, point.x, outcome.multipliers, context, point)
    violation = fixed_problem.violation(fixed.point.x)
    return answer, context, (state, status, fixed.optimality, violation, findings, rows)


def _best(finish: Finish, progress: bool, job: Job, starts: Starts) -> tuple[Any, ...]:
    """What `_finish` gives for the best of the solves."""
    one = lambda x, charts: job._replace(start=x, problem=job.problem.in_charts(charts))
    endings = jax.vmap(lambda *start: run(one(*start), finish, progress)())(*starts)
    answer, context, (_, status, _, violation, *_) = endings
    is_finite = jnp.isfinite(answer.value) & jnp.isfinite(violation) & (status != Status.INVALID)
    is_feasible = is_finite & (violation <= job.problem.precision**0.5)
    rank = first_of([context.converged, is_feasible, is_finite], [0, 1, 2], 3)
    cost = first_of([rank < 2, rank == 2], [answer.value, violation])
    winner = jnp.argmin(jnp.where(rank == jnp.min(rank), cost, jnp.inf))
    return jax.tree.map(lambda each: each[winner], endings)


def _raise_on_failure(solution: Solution) -> Solution:
    if not is_traced(solution.status):
        if not solution.success:
            raise RuntimeError(f"The solve failed. {solution.message}")
        return solution
    messages = [f"The solve failed. {solution.state._flat.meaning(each)}" for each in Status]
    arrays, rest = eqx.partition(solution, eqx.is_array)
    checked = eqx.branched_error_if(arrays, ~solution.success, solution.status, messages)
    return eqx.combine(checked, rest)
