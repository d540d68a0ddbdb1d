"""Derivatives of an answer from its optimality conditions."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from ..linalg.arithmetic import Matrix, Vector, matmul
from ..linalg.curvature import face_matrix
from ..linalg.gram import orthogonalise
from ..linalg.symmetric import solve_by_products, solve_dense
from ..options import usual_promotion
from ..problem.autodiff import Directions, diffrax_advice, transposable_jvp
from ..problem.cost import favours_cheap_algebra
from ..problem.equations import Equations
from ..problem.objective import Objective
from ..problem.problem import FlatProblem
from ..run.linear import as_linear
from ..run.operation import as_constant
from ..sets import Oracle
from ..tracing.closures import has_operation
from ..tracing.varying import mesh_context
from .answer import Answer, Context, answer_at
from .cheap import solve_cheaply
from .conditions import Conditions, join
from .isolation import isolate
from .roots import solve_with_matrix, solve_with_products
from .strict import with_failure

Ending = tuple[Answer, Context, Any]


@eqx.filter_custom_jvp
def attach(problem: FlatProblem, solve: Callable[[], Ending], strict: bool) -> Ending:
    """`solve()`, with its answer as a differentiable function of `problem`.

    The call is inside, so that the context is stored only when a derivative reads it. If `strict`,
    a failure of the solve, or of the derivative's linear system, gives NaN.
    """
    return solve()


@attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Ending, Any]:
    with usual_promotion(), mesh_context(primals):  # a rule is traced long after its call
        return _derivative(primals, tangents)


def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Ending, Any]:
    ending = attach(*primals)  # through the rule again, so that higher derivatives are right
    (problem, _, strict), (answer, *rest) = primals, ending
    context, constant = lax.stop_gradient(ending[1]), jax.tree.map(lambda _: None, rest)
    usable, directions = context.has_derivative, Conditions(problem, context).objective.second
    if problem.is_black_box:
        raise TypeError(
            "A solve with a trjax.blackbox has no derivative. Write the function with jax.numpy, "
            'or pass diff="none" to treat the answer as a constant.'
        )
    if not any(directions):
        raise TypeError(
            "An implicit derivative needs second derivatives of the objective and the constraints, "
            'and JAX cannot take them. Write them with differentiable rules, or pass diff="none".'
            + diffrax_advice(problem.programs())
        )
    if problem.region is not None and isinstance(problem.region.body, Oracle):
        raise TypeError(
            "An Oracle does not show the face that the answer lies on, which an implicit "
            'derivative needs. Use trjax.sets.Projection, or pass diff="unrolled".'
        )
    unknowns, failed = join(answer.x, answer.row_multipliers), ~context.converged
    inputs = lambda problem: isolate(usable, (problem.in_charts(context.charts), unknowns, context))
    (problem, unknowns, context), (problem_change, _, _) = eqx.filter_jvp(
        inputs, (problem,), (tangents[0],)
    )

    def answer_from(problem: FlatProblem, unknowns: Vector) -> Answer:
        return answer_at(problem, *Conditions(problem, context).split(unknowns), context)

    move = _tangent_on_face if problem.is_coupled else _tangent_within_bounds
    move = _tangent_of_root if isinstance(problem.objective, Equations) else move
    moved = move(problem, problem_change, unknowns, context, strict)
    change = _jvp(answer_from, (problem, unknowns), (problem_change, moved), directions)
    change = jax.tree.map(lambda leaf: jnp.where(usable, leaf, 0), change)
    return ending, (with_failure(failed, tangents[0], change) if strict else change, *constant)


def _tangent_within_bounds(
    problem: FlatProblem, change: Any, x: Vector, context: Context, strict: bool
) -> Any:
    """How x moves: with its active bounds, and so that its free gradient stays zero."""
    conditions = Conditions(problem, context)
    objective, free = conditions.objective, conditions.free
    at_bounds = lambda problem: Conditions(problem, context).at_bounds(x)
    active = _jvp(at_bounds, (problem,), (change,), Directions())
    gradient = lambda problem, x: Conditions(problem, context).gradient(x)
    mixed = lambda pair: _jvp(gradient, pair[0], pair[1], objective.second)
    inputs = (problem, x), (change, active)
    may_be_cheap = problem.structure is not None or all(problem.objective.second)
    is_dense = conditions.is_small and not (may_be_cheap and favours_cheap_algebra(problem, len(x)))
    slope = as_linear(mixed, inputs) if is_dense and all(objective.second) else mixed(inputs)
    if slope is None:
        return active
    unit = free / conditions.scale
    right = jnp.where(free, -unit * slope, 0)

    def dense(right: Vector) -> Vector:
        rebase = _whitened if objective.is_overdetermined(len(x)) else None
        data = objective, x, unit
        return solve_dense(_free_hessian, data, right, conditions.rows, strict, as_constant, rebase)

    if is_dense:
        move = unit * dense(right)
    else:
        product = objective.hessian_operator(x)
        scaled = lambda vector: jnp.where(free, unit * product(unit * vector), 0)
        reserve = dense if conditions.is_small and problem.rows is None else None
        method = functools.partial(solve_cheaply, problem, x, unit, reserve)
        move = unit * solve_by_products(scaled, right, strict, method)
    return move if active is None else move + active


def _tangent_of_root(
    problem: FlatProblem, change: Any, x: Vector, context: Context, strict: bool
) -> Any:
    """How x moves so that the residuals stay zero. Only equal bounds hold a variable."""
    equations: Any = problem.objective
    at_bounds = lambda problem: Conditions(problem, context).at_bounds(x)
    held = _jvp(at_bounds, (problem,), (change,), Directions())
    residuals = lambda problem, x: problem.objective.residuals(x)
    mixed = lambda pair: _jvp(residuals, pair[0], pair[1], equations.first)
    inputs, is_dense = ((problem, x), (change, held)), equations.is_dense(len(x))
    slope = as_linear(mixed, inputs) if is_dense and all(equations.first) else mixed(inputs)
    if slope is None:
        return held
    solve = solve_with_matrix if is_dense else solve_with_products
    move = solve((equations, x, context.side == 0, context.scale), -slope, strict)
    return move if held is None else move + held


def _free_hessian(data: tuple[Objective, Vector, Vector]) -> Matrix:
    """The Hessian scaled by `unit`, with the identity for active variables, where that is zero."""
    objective, x, unit = data
    free = unit != 0
    hessian = jnp.where(free[:, None] & free, objective.expansion(x)[2], 0)
    return unit[:, None] * hessian * unit + ~free * jnp.eye(len(x), dtype=x.dtype)


def _whitened(data: tuple[Any, Vector, Vector]) -> tuple[Matrix, Matrix]:
    """A basis in which a fit's J^T J is the identity, and `_free_hessian` in it; or else zeros."""
    objective, x, unit = data
    identity = (unit == 0) * jnp.eye(len(x), dtype=x.dtype)
    rows = jnp.where(unit[:, None] != 0, unit[:, None] * objective.linearised(x)[2], 0)
    _, inverse, dependent, _ = orthogonalise(rows)
    images = jax.vmap(objective.hessian_operator(x))(inverse * unit)
    matrix = matmul(inverse, jnp.where(unit != 0, images * unit, 0).T)
    usable = ~jnp.any(dependent & (unit != 0))
    return inverse.T + identity, jnp.where(usable, (matrix + matrix.T) / 2 + identity, 0)


def _tangent_on_face(
    problem: FlatProblem, change: Any, x: Vector, context: Context, strict: bool
) -> Any:
    """How x moves so that it stays a fixed point of the projected gradient step.

    In scaled variables, with J the projection's derivative and r the fixed point's first change,
    (I - J + J H) u = r. Putting u = r + J v makes that symmetric.
    """
    conditions = Conditions(problem, context)
    objective, scale = conditions.objective, conditions.scale
    run: Any = lambda function, data: function(data)
    run = as_linear if conditions.is_small and all(objective.second) else run
    # Unless the set moves, r is J times the target's change, which saves a second projection.
    projects = bool(jax.tree.leaves(change.region)) or not conditions.is_small
    first = run(functools.partial(_first_change, projects), (problem, x, context, change))
    if first is None:
        return None
    if conditions.is_small:
        jacobian, hessian, matrix = run(_on_face, (problem, x, context))
        first = first if projects else matmul(scale * first, jacobian) / scale
        right = matmul(jacobian, scale * first - matmul(hessian, scale * first))
        move = solve_dense(lambda same: same, matrix, right, conditions.rows, strict, as_constant)
        return first + matmul(jacobian, move) / scale
    product, tangent = objective.hessian_operator(x), _projection_tangent(conditions, x)
    excess = lambda vector: vector - product(vector / scale) / scale
    operator = lambda vector: tangent(vector - excess(tangent(vector)))
    move = solve_by_products(operator, tangent(excess(scale * first)), strict)
    return first + tangent(move) / scale


def _first_change(projects: bool, data: tuple[FlatProblem, Vector, Context, Any]) -> Any:
    problem, x, context, change = data

    def stepped(problem: FlatProblem) -> Vector:
        moved = Conditions(problem, context)
        target = x - moved.objective.gradient(x) / moved.scale**2
        return moved.nearest(target) if projects else target

    return _jvp(stepped, (problem,), (change,), Conditions(problem, context).objective.second)


def _projection_tangent(conditions: Conditions, x: Vector) -> Callable[[Vector], Vector]:
    scale = conditions.scale
    target = x - conditions.objective.gradient(x) / scale**2
    derivative = jax.linearize(conditions.nearest, target)[1]
    return lambda vector: scale * derivative(vector / scale)


def _on_face(data: tuple[Any, Vector, Context]) -> tuple[Matrix, Matrix, Matrix]:
    """J, H and the symmetric system's matrix."""
    problem, x, context = data
    conditions = Conditions(problem, context)
    jacobian = jax.vmap(_projection_tangent(conditions, x))(jnp.eye(len(x), dtype=x.dtype))
    hessian = conditions.objective.expansion(x)[2] / conditions.scale[:, None] / conditions.scale
    # On J's null space the matrix is singular up to noise, which would spoil its inverse.
    filler = 1.0 if problem.region.body._is_polyhedral else problem.precision**0.7
    return jacobian, hessian, face_matrix(jacobian, hessian, filler)


def _without_branches(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn branches into selects before differentiating, by a `vmap` over one lane.

    JAX cannot transpose a branch that is batched after it was differentiated, which is the order
    in which `grad` of `vmap` treats a custom rule.
    """

    def one_lane(*inputs: Any) -> Any:
        outputs = jax.vmap(function)(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], inputs))
        return jax.tree.map(lambda leaf: leaf[0], outputs)

    return one_lane


def _jvp(
    function: Callable[..., Any], primals: tuple[Any, ...], tangents: Any, directions: Directions
) -> Any:
    """The output's tangent, with None for a zero, as `eqx.filter_jvp` gives it."""
    if has_operation([each.program.jaxpr for each in primals[0].programs()], ("cond",)):
        function = _without_branches(function)
    if all(directions):
        if not jax.tree.leaves(tangents):
            return jax.tree.map(lambda _: None, eqx.filter_eval_shape(function, *primals))
        return eqx.filter_jvp(function, primals, tangents)[1]
    is_none = lambda node: node is None
    moves = jax.tree.map(lambda each, _: each is not None, tangents, primals, is_leaf=is_none)
    moving, fixed = eqx.partition(primals, moves, is_leaf=is_none)
    flat, unravel = ravel_pytree(moving)
    output = lambda flat: eqx.filter(
        function(*eqx.combine(unravel(flat), fixed)), eqx.is_inexact_array
    )
    unravel_output = ravel_pytree(output(flat))[1]
    flat_output = lambda flat: ravel_pytree(output(flat))[0]
    change = transposable_jvp(flat_output, flat, ravel_pytree(tangents)[0], directions)
    return unravel_output(change)
