"""The profile-likelihood intervals of all variables, and their derivatives."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..control import cut_derivatives
from ..diff.answer import answer_at, context_at
from ..diff.implicit import attach
from ..linalg.arithmetic import Scalar, Vector, diagonal_of, divide, finite_part, root
from ..options import usual_promotion
from ..problem.problem import FlatProblem
from ..run.loop import run
from ..solvers import life_cycle
from ..solvers.life_cycle import Job
from ..solvers.method import Method
from ..solvers.state import FlatState
from .covariance import Noise, spread_at
from .quantiles import normal_quantile, student_quantile
from .search import End, Ray, find_end

_BLIND_STEP = 0.1  # of a variable that has no standard error
# As shares of the objective's rise: the fall that shows that x is no minimiser, and the rounding
# error that leaves too little of the rise.
_LOWER, _NOISY = 0.02, 0.05


def intervals(
    solver: Method, problem: FlatProblem, x: Vector, level: Scalar, noise: Noise
) -> Float[Array, "2 n"]:
    """The lower ends, and the upper ones."""
    failed = ~jnp.isfinite(problem.objective.value(x))
    objective, point = cut_derivatives(failed, (problem.objective, x))
    spread, least = spread_at(problem, x, None, noise), objective.value(point)
    quantile = normal_quantile(level)
    if spread.freedom is not None and noise.deviation is None:
        quantile = student_quantile(level, spread.freedom)
    dispersion = 1.0 if spread.dispersion is None else spread.dispersion
    rise = finite_part(dispersion * quantile**2 / 2)

    # The first trials are the ends that the covariance gives.
    covariance, size = lax.stop_gradient(spread.covariance), len(x)
    variances = diagonal_of(covariance)
    blind = _BLIND_STEP * jnp.where(x == 0, 1, jnp.abs(x))
    first = jnp.where(jnp.isfinite(variances), quantile * root(finite_part(variances)), blind)
    slopes = divide(finite_part(covariance), finite_part(variances)[:, None])
    is_pinned = first <= 16 * problem.precision * jnp.abs(x)
    # One more lane holds nothing, and so tests that x is a minimiser.
    places, signs = np.arange(2 * size + 1) % size, np.repeat([-1, 1, 0], [size, size, 1])
    first = jnp.where(is_pinned[places] | (signs == 0), 0, lax.stop_gradient(first)[places])
    held = jnp.asarray(signs[:, None] * np.eye(size)[places], x.dtype)
    end = lambda *own: _end_of(Ray(solver, problem, x, least, rise, *own))
    found = jax.vmap(end)(held, first, signs[:, None].astype(x.dtype) * slopes[places])

    is_sound = jnp.min(found.lowest) >= least - _LOWER * rise
    is_sound &= problem.precision * jnp.abs(least) <= _NOISY * rise
    ends = jnp.where(is_sound | is_pinned, found.place[:-1].reshape(2, size), jnp.nan)
    # Without a degree of freedom the noise may be anything.
    bounds: Any = problem.region.bounds  # type: ignore[union-attr]
    widest = jnp.where(np.array([[True], [False]]), bounds.lower, bounds.upper)
    ends = jnp.where(jnp.isfinite(dispersion), ends, widest)
    is_valid = problem.valid & (level > 0) & (level < 1) & jnp.isfinite(least) & problem.holds(x)
    return jnp.where(is_valid, ends, jnp.nan)


def _end_of(ray: Ray) -> End:
    found = find_end(ray)
    place = _implicit(ray, found)
    for moving in (ray.origin, ray.bound):
        place = jnp.where(~found.arrived & (found.place == moving), moving, place)
    return found._replace(place=place)


@eqx.filter_custom_jvp
def _implicit(ray: Ray, found: End) -> Scalar:
    """The end, which moves so that the least value there stays at the limit."""
    return found.place


@_implicit.def_jvp
def _implicit_jvp(primals: tuple[Ray, End], tangents: tuple[Any, Any]) -> tuple[Scalar, Scalar]:
    (ray, found), place = primals, _implicit(*primals)

    def excess(ray: Ray, place: Scalar) -> Scalar:
        job = ray.job(place, jnp.where(found.arrived, found.x, ray.x))
        answer = attach(job.problem, run(job, _finish, False), False)[0]
        return answer.value - ray.least - ray.rise

    with usual_promotion():
        held = jnp.where(found.arrived, place, ray.origin)
        slope = jax.jvp(lambda place: excess(ray, place), (held,), (jnp.ones_like(held),))[1]
        change = eqx.filter_jvp(lambda ray: excess(ray, held), (ray,), tangents[:1])[1]
        factor = divide(-1.0, jnp.where(found.arrived, slope, 0))
        return place, jnp.zeros_like(place) if change is None else factor * change


def _finish(job: Job, state: FlatState, _: Any) -> tuple[Any, ...]:
    outcome = life_cycle.outcome(job.solver, job.problem, state)
    context = context_at(job.problem, outcome, life_cycle.final_status(state))
    point = outcome.point
    return answer_at(job.problem, point.x, outcome.multipliers, context, point), context, ()
