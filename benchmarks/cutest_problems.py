"""CUTEst problems from sif2jax, as functions of a flat vector."""

import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

MOST_EQUATIONS = 800  # longer programs are unrolled loops, which compile for minutes
# Their inequalities mean <= 0, unlike all others. Read as >= 0, they have no feasible point.
REVERSED = "CLEUVEN", "CMPC"


class Case(NamedTuple):
    name: str
    objective: Callable
    start: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None
    published: float | None
    equalities: Callable | None = None
    inequalities: Callable | None = None  # >= 0


def _import_sif2jax():
    # CLEUVEN7 is far too large for these benchmarks, and takes over a minute to import.
    name = "sif2jax.cutest._constrained_minimisation.cleuven7"
    skipped = types.ModuleType(name)
    skipped.CLEUVEN7 = lambda: None
    sys.modules.setdefault(name, skipped)
    import sif2jax

    return sif2jax


def _published(problem):
    if problem.name in ("MGH10LS", "MGH10SLS"):
        return 87.945855171  # NIST's certified value; sif2jax gives none, or one that is no minimum
    try:
        value = problem.expected_objective_value
    except NotImplementedError:
        return None
    return None if value is None else float(value)


def _case(problem, largest, most_equations):
    start, unravel = ravel_pytree(problem.y0)
    if start.size > largest:
        return None
    start = np.asarray(start, float)
    objective = lambda x: jnp.asarray(problem.objective(unravel(x), problem.args), float)
    parts = [None, None]
    constraint = lambda x: (None, None)
    if hasattr(problem, "constraint"):
        constraint = lambda x: problem.constraint(unravel(x))
        sizes = [sum(x.size for x in jax.tree.leaves(s)) for s in jax.eval_shape(constraint, start)]
        if start.size + sum(sizes) > largest:
            return None
        for side, size in enumerate(sizes):
            if size:
                sign = -1 if side and problem.name.startswith(REVERSED) else 1
                parts[side] = lambda x, k=side, sign=sign: sign * ravel_pytree(constraint(x)[k])[0]
    if len(jax.make_jaxpr(lambda x: (objective(x), constraint(x)))(start).eqns) > most_equations:
        return None
    lower = upper = None
    if getattr(problem, "bounds", None) is not None:
        lower, upper = (np.asarray(ravel_pytree(side)[0], float) for side in problem.bounds)
    return Case(problem.name, objective, start, lower, upper, _published(problem), *parts)


def _problems(kind):
    problems = getattr(_import_sif2jax(), f"{kind}_minimisation_problems")
    return sorted({problem.name: problem for problem in problems if problem is not None}.items())


def names_between(kind, smallest, largest):
    """Of the problems with `smallest` < n + m <= `largest`."""

    def size(problem):
        constraint = getattr(problem, "constraint", lambda x: None)
        shapes = jax.eval_shape(lambda: (problem.y0, constraint(problem.y0)))
        return sum(each.size for each in jax.tree.leaves(shapes))

    return [name for name, problem in _problems(kind) if smallest < size(problem) <= largest]


def load(kind, names=None, largest=100, most_equations=MOST_EQUATIONS):
    """The "unconstrained", "bounded" or "constrained" problems with n + m <= `largest`."""
    for name, problem in _problems(kind):
        if not names or name in names:
            case = _case(problem, largest, most_equations)
            if case:
                yield case
