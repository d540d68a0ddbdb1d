"""`profile`: intervals that follow the shape of the likelihood."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..control import on_mesh
from ..inference.covariance import Noise, check_errors
from ..inference.intervals import intervals
from ..options import check_dense_size, real_scalar, require, usual_promotion
from ..problem.blackbox import raise_failures
from ..problem.problem import Posed, Problem, pose
from ..run.solution import Solution
from ..sets.bounds import Bounds
from ..solvers.method import prepare
from ..tracing.packing import Packed
from ..tracing.traced import on_each_device
from ..variables.layout import Start, read_start
from ..variables.manifold import Retraction
from .choice import choose_solver
from .shapes import with_shapes


def profile(
    problem: Problem,
    x: PyTree,
    level: ArrayLike = 0.95,
    *,
    noise: ArrayLike | None = None,
    observations: ArrayLike | None = None,
) -> tuple[PyTree, PyTree]:
    """The profile-likelihood interval of each variable, as MINOS finds it.

    It holds the values at which the objective, minimised over the other variables, is within the
    rise that `level` allows. See [errors and intervals](errors.md#asymmetric-intervals).

    Args:
        problem: a fit, or one whose function is a negative log-likelihood.
        x: its answer.
        level: the chance that an interval covers the truth: 0.6827 for one standard error.
        noise: of a fit, as for `trjax.covariance`, as is `observations`. Pass 1 for residuals that
            are divided by their true errors. By default it is estimated, as for an F-test.

    Returns:
        The lower ends and the upper ends, each like `x`. An interval that meets a bound ends there,
        one that never closes is infinite, and an end that was not found is NaN.
    """
    if isinstance(x, Solution):
        raise TypeError("profile needs the parameters: pass solution.x.")
    level, known, start = (
        real_scalar(level, "level"),
        Noise.read(noise, observations),
        read_start(x),
    )
    require((level > 0) & (level < 1), "level must be between 0 and 1, as 0.95 is.")
    if any(isinstance(each, Retraction) for each in start.layout.geometries):
        raise ValueError(
            "profile searches in one chart, which need not cover a trjax.Manifold. Use errors=True."
        )
    check_dense_size(start.layout.size, "profile", "For a sparse fit, use errors=True.")

    def read() -> tuple[Any, ...]:
        posed = with_shapes(pose(problem, start.layout), start)
        if posed.loss is None and (noise is not None or observations is not None):
            raise TypeError("noise and observations are for a fit, and a likelihood needs neither.")
        return posed, start, level, known

    return raise_failures(*on_each_device(_profile, read).unpack()).ends


class _Found(NamedTuple):
    """With the fields by which a black box's error is raised."""

    x: PyTree
    value: Array
    ends: tuple[PyTree, PyTree]


@jax.jit
@usual_promotion()
def _profile(posed: Posed, start: Start, level: Array, noise: Noise) -> Packed:
    posed, start, level, noise = on_mesh((posed, start, level, noise))
    x, layout = start.vector(), start.layout
    posed = dataclasses.replace(posed, box=posed.box or Bounds.absent(x))
    # A group's intervals are in the tangent space at x, so its chart stays there.
    problem = dataclasses.replace(posed.flatten(layout, x), layout=None)
    check_errors(problem, "profile")
    solver = prepare(choose_solver(problem, x), problem, posed, layout, x)
    ends = intervals(solver, problem, x, jnp.asarray(level, x.dtype), noise)
    ends = ends if layout.charts is None else ends - layout.anchor()
    low, high = (layout.present(end, others=False) for end in ends)
    value = jnp.where(jnp.any(jnp.isnan(ends)), jnp.inf, problem.objective.value(x))
    return Packed((problem.black_boxes, _Found(layout.present(x), value, (low, high))))
