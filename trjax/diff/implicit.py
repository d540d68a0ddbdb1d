"""Derivatives of an answer from its optimality conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..linalg.symmetric import solve_dense, solve_matrix_free
from ..problem.autodiff import Directions, transposable_jvp
from ..problem.problem import FlatProblem
from .isolation import isolate

_LARGEST_DENSE = 300


class Answer(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Vector
    value: Scalar
    aux: Any
    bound_multipliers: Vector


class Context(NamedTuple):
    """What the rule takes as fixed."""

    sound: Flag  # the lane has derivatives
    side: Vector  # -1 at an active lower bound, 1 at an active upper one, 0 elsewhere
    scale: Vector  # units in which the Hessian is well scaled


def answer_at(problem: FlatProblem, x: Vector, side: Vector) -> Answer:
    value, aux = problem.objective.value_and_aux(x)
    gradient = jnp.zeros_like(x) if problem.bounds is None else problem.objective.gradient(x)
    return Answer(x, value, aux, jnp.where(side != 0, -gradient, 0))


@eqx.filter_custom_jvp
def attach(problem: FlatProblem, answer: Answer, context: Context) -> Answer:
    """`answer`, as a differentiable function of `problem`."""
    return answer


@attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Answer, Answer]:
    problem, _, context = primals
    objective, sound = problem.objective, context.sound
    if not any(objective.second):
        raise TypeError(
            "An implicit derivative needs the objective's second derivatives, and JAX cannot "
            'take them. Write it with differentiable rules, or pass diff="none".'
        )
    answer = attach(*primals)  # through the rule again, so that higher derivatives are right
    (problem, x, context), (problem_change, _, _) = eqx.filter_jvp(
        lambda problem: isolate(sound, (problem, answer.x, context)), (problem,), (tangents[0],)
    )
    x_change = _move(problem, problem_change, x, context)
    change = _push(
        lambda problem, x: answer_at(problem, x, context.side),
        (problem, x),
        (problem_change, x_change),
        objective.second,
    )
    return answer, jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), change)


def _move(problem: FlatProblem, change: FlatProblem, x: Vector, context: Context) -> Vector:
    """How x moves: with its active bounds, and so that its free gradient stays zero."""
    free, directions = context.side == 0, problem.objective.second

    def pinned(problem: FlatProblem) -> Vector:
        if problem.bounds is None:
            return x
        return jnp.where(free, x, jnp.where(context.side < 0, *jax.tree.leaves(problem.bounds)))

    held = None if problem.bounds is None else _push(pinned, (problem,), (change,), Directions())
    gradient = lambda problem, x: problem.objective.gradient(x)
    force = _push(gradient, (problem, x), (change, held), directions)
    if force is None:
        return held
    unit = jnp.where(free, 1 / context.scale, 0)
    if len(x) <= _LARGEST_DENSE:
        hessian = jnp.where(free[:, None] & free, problem.objective.expansion(x)[2], 0)
        matrix = hessian + jnp.diag(jnp.where(free, 0, 1).astype(x.dtype))
        move = solve_dense(matrix, jnp.where(free, -force, 0))
    else:
        product = problem.objective.hessian_operator(x)
        scaled = lambda vector: jnp.where(free, unit * product(unit * vector), 0)
        move = unit * solve_matrix_free(scaled, jnp.where(free, -unit * force, 0))
    return move if held is None else move + held


def _push(
    function: Callable[..., Any], primals: tuple[Any, ...], tangents: Any, directions: Directions
) -> Any:
    """The output's tangent, with None for a zero, as `eqx.filter_jvp` gives it."""
    if all(directions):
        if not jax.tree.leaves(tangents):
            return jax.tree.map(lambda _: None, eqx.filter_eval_shape(function, *primals))
        return eqx.filter_jvp(function, primals, tangents)[1]
    is_none = lambda node: node is None
    moves = jax.tree.map(lambda each, _: each is not None, tangents, primals, is_leaf=is_none)
    moving, fixed = eqx.partition(primals, moves, is_leaf=is_none)
    flat, unravel = ravel_pytree(moving)
    output = lambda flat: eqx.filter(function(*eqx.combine(unravel(flat), fixed)), eqx.is_inexact_array)
    unravel_output = ravel_pytree(output(flat))[1]
    flat_output = lambda flat: ravel_pytree(output(flat))[0]
    return unravel_output(transposable_jvp(flat_output, flat, ravel_pytree(tangents)[0], directions))
