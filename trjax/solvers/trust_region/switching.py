"""When a lane turns from cheap steps to dense ones.

Cheap steps can overlook negative curvature, and the small eigenvalues of an ill-conditioned model.
So the model is tested at the start, every few steps, and strictly before a success.
"""

from dataclasses import replace

import jax.numpy as jnp

from ...control import when
from ...linalg.arithmetic import LARGEST_SMALL, Flag, select
from ...models.evaluators import MatrixFree
from ...models.reserve import WithReserve
from ...problem.problem import FlatProblem
from ...status import Status
from ...steps.conditioning import LOOSE, STRICT, conditioning_of
from ..common.iterate import Iterate
from ..state import Verdict
from .constants import LOOSE_SHARE, TESTING_PERIOD
from .iteration import propose
from .saddles import without_effect
from .state import Parts, TrustRegionState


def propose_either(
    parts: Parts, problem: FlatProblem, state: TrustRegionState
) -> tuple[TrustRegionState, Verdict]:
    assert parts.cheap is not None
    cheap, was_dense = parts.cheap, state.memory.is_dense
    if problem.structure is not None and cheap.model.sees_saddles:
        return propose(cheap, problem, state)[:2]  # the dense step's arithmetic, less its zeros

    def cheaply() -> tuple[TrustRegionState, Verdict, Flag]:
        later, verdict, iterate = propose(cheap, problem, state)
        turns = _struggles(parts, state, iterate, verdict, running & ~was_dense)
        return later, _as_arrays(verdict), turns

    running = state.status == Status.RUNNING
    later, verdict, turns = when(~was_dense, cheaply, (state, _as_arrays(Verdict()), ~was_dense))

    def dense() -> tuple[TrustRegionState, Verdict]:
        progress = state.progress.with_gain(turns)._replace(rejections=0 * state.steps)
        zero, memory = jnp.zeros_like(state.radius), state.memory._replace(is_dense=turns)
        afresh = replace(
            state, radius=zero, scale=zero * state.scale, progress=progress, memory=memory
        )
        found, reasons, _ = propose(parts, problem, select(turns, afresh, state))
        return found, _as_arrays(reasons)

    return when(turns | was_dense, dense, (later, verdict))


def is_resolved(parts: Parts, problem: FlatProblem, state: TrustRegionState) -> Flag | bool:
    """Whether a fit has succeeded with cheap steps that determine all of its free variables."""
    model, (x, value, gradient) = parts.model, state.point
    is_cheap = isinstance(model, WithReserve | MatrixFree) and len(x) > LARGEST_SMALL
    if not (is_cheap and model.is_fit) or problem.is_coupled:
        return False
    diagonal = state.memory.diagonal
    resolved = state.status == Status.CONVERGED
    resolved &= ~jnp.any(without_effect(problem, state, diagonal, value))
    if isinstance(model, WithReserve):
        return resolved & ~state.memory.is_dense
    curvature = model.at(problem, x, gradient, state.memory).quadratic.curvature
    free = state.outcome(problem, state.point).side == 0
    found = conditioning_of(curvature, diagonal, free, resolved, STRICT, len(x), len(x))
    return resolved & found.resolved


def _as_arrays(verdict: Verdict) -> Verdict:
    return Verdict(*map(jnp.asarray, verdict))


def _struggles(
    parts: Parts, state: TrustRegionState, iterate: Iterate, verdict: Verdict, wanted: Flag
) -> Flag:
    assert parts.cheap is not None
    ends, products = verdict.converged, parts.step.products
    tests = wanted & (ends | (state.steps % TESTING_PERIOD == 0))
    held = (iterate.descent == 0) & (iterate.point.gradient != 0)
    accuracy = jnp.where(ends, STRICT, LOOSE)
    most = jnp.where(ends, products, round(LOOSE_SHARE * products))
    curvature, diagonal = iterate.local.quadratic.curvature, iterate.local.diagonal
    diagonal = diagonal if parts.cheap.is_direct else iterate.scale**2  # as the steps see it
    found = conditioning_of(curvature, diagonal, ~held, tests, accuracy, most, products)
    # On the way, negative curvature is no obstacle to conjugate gradients.
    passes = found.resolved | (found.curves_down & ~ends & (not parts.model.is_fit))
    return (tests & ~passes) | (wanted & verdict.stalled & ~ends)
