"""Derivatives of an answer from its optimality conditions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..linalg.arithmetic import Vector, matmul
from ..linalg.symmetric import solve_dense, solve_matrix_free
from ..options import usual_promotion
from ..problem.autodiff import Directions, transposable_jvp
from ..problem.problem import FlatProblem
from ..sets import Oracle
from .answer import Answer, Context, answer_at, fixed_point
from .isolation import isolate

_LARGEST_DENSE = 300


@eqx.filter_custom_jvp
def attach(problem: FlatProblem, answer: Answer, context: Context) -> Answer:
    """`answer`, as a differentiable function of `problem`."""
    return answer


@attach.def_jvp
@usual_promotion()
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    problem, _, context = primals
    objective, sound = problem.objective, context.sound
    if not any(objective.second):
        raise TypeError(
            "An implicit derivative needs the objective's second derivatives, and JAX cannot "
            'take them. Write it with differentiable rules, or pass diff="none".'
        )
    if problem.region is not None and isinstance(problem.region.body, Oracle):
        raise TypeError(
            "An Oracle does not show the face that the answer lies on, which an implicit "
            'derivative needs. Use trjax.sets.Projection, or pass diff="unrolled".'
        )
    answer = attach(*primals)  # through the rule again, so that higher derivatives are right
    (problem, x, context), (problem_change, _, _) = eqx.filter_jvp(
        lambda problem: isolate(sound, (problem, answer.x, context)), (problem,), (tangents[0],)
    )
    move = _move_on_face if problem.is_coupled else _move_within_bounds
    change = _push(
        lambda problem, x: answer_at(problem, x, context),
        (problem, x),
        (problem_change, move(problem, problem_change, x, context)),
        objective.second,
    )
    return answer, jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), change)


def _move_within_bounds(problem: FlatProblem, change: Any, x: Vector, context: Context) -> Any:
    """How x moves: with its active bounds, and so that its free gradient stays zero."""
    free = context.side == 0

    def pinned(problem: FlatProblem) -> Vector:
        if problem.region is None:
            return x
        bounds = problem.region.bounds
        return jnp.where(free, x, jnp.where(context.side < 0, bounds.lower, bounds.upper))

    held = _push(pinned, (problem,), (change,), Directions())
    gradient = lambda problem, x: problem.objective.gradient(x)
    force = _push(gradient, (problem, x), (change, held), problem.objective.second)
    if force is None:
        return held
    if len(x) <= _LARGEST_DENSE:
        hessian = jnp.where(free[:, None] & free, problem.objective.expansion(x)[2], 0)
        move = solve_dense(hessian + jnp.diag((~free).astype(x.dtype)), jnp.where(free, -force, 0))
    else:
        unit, product = free / context.scale, problem.objective.hessian_operator(x)
        scaled = lambda vector: jnp.where(free, unit * product(unit * vector), 0)
        move = unit * solve_matrix_free(scaled, jnp.where(free, -unit * force, 0))
    return move if held is None else move + held


def _move_on_face(problem: FlatProblem, change: Any, x: Vector, context: Context) -> Any:
    """How x moves so that it stays a fixed point of the projected gradient step.

    In scaled variables, with J the projection's derivative and r the fixed point's first change,
    (I - J + J H) u = r. Putting u = r + J v makes that symmetric.
    """
    scale, objective, region = context.scale, problem.objective, problem.region
    assert region is not None and region.body is not None
    stepped = lambda problem: fixed_point(problem, x, problem.objective.gradient(x), context).x
    first = _push(stepped, (problem,), (change,), objective.second)
    if first is None:
        return None
    target = x - objective.gradient(x) / scale**2
    derivative = jax.linearize(lambda y: region.nearest(y, scale**2).x, target)[1]
    tangent = lambda vector: scale * derivative(vector / scale)
    if len(x) <= _LARGEST_DENSE:
        identity = jnp.eye(len(x), dtype=x.dtype)
        jacobian = jax.vmap(tangent)(identity)
        hessian = objective.expansion(x)[2] / scale[:, None] / scale
        matrix = matmul(jacobian, matmul(hessian, jacobian) + identity - jacobian)
        # Moves that J ignores leave the matrix singular up to noise, which would spoil its inverse.
        filler = 1.0 if region.body._is_polyhedral else problem.precision**0.7
        matrix += filler * (identity - jacobian)
        right = matmul(jacobian, matmul(identity - hessian, scale * first))
        return first + matmul(jacobian, solve_dense((matrix + matrix.T) / 2, right)) / scale
    product = objective.hessian_operator(x)
    excess = lambda vector: vector - product(vector / scale) / scale
    operator = lambda vector: tangent(vector - excess(tangent(vector)))
    return first + tangent(solve_matrix_free(operator, tangent(excess(scale * first)))) / scale


def _without_branches(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn branches into selects before differentiating, by a `vmap` over one lane.

    JAX cannot transpose a branch that is batched after it was differentiated, which is the order
    in which `grad` of `vmap` treats a custom rule.
    """

    def one_lane(*inputs: Any) -> Any:
        outputs = jax.vmap(function)(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], inputs))
        return jax.tree.map(lambda leaf: leaf[0], outputs)

    return one_lane


def _push(
    function: Callable[..., Any], primals: tuple[Any, ...], tangents: Any, directions: Directions
) -> Any:
    """The output's tangent, with None for a zero, as `eqx.filter_jvp` gives it."""
    if primals[0].objective.has_branches:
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
    return unravel_output(
        transposable_jvp(flat_output, flat, ravel_pytree(tangents)[0], directions)
    )
