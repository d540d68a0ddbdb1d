"""The trust-region step as an Optax transformation."""

import contextlib
import dataclasses
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..arrays import read_leaves
from ..cauchy import Armijo
from ..cauchy.base import AbstractCauchy
from ..models import Newton
from ..models.base import AbstractModel
from ..options import cast_options, options_hold, real_scalar, require, usual_promotion, with_fields
from ..problem.objective import Plain
from ..problem.problem import FlatProblem, Posed, Problem
from ..radius import AbstractRadius, Classic
from ..solvers.life_cycle import with_checks
from ..solvers.method import prepare
from ..solvers.nonmonotone import Nonmonotone
from ..solvers.trust_region import TrustRegion
from ..solvers.trust_region.external import step_from
from ..status import Status
from ..steps import CG
from ..steps.base import AbstractStep
from ..storage.optax_state import OPTAX_FORMAT, TrustRegionState
from ..tracing.closures import Closed
from ..tracing.packing import Packed
from ..tracing.traced import on_each_device
from ..variables.layout import Start, read_start
from ..variables.manifold import warn_of_entries
from ._wrappers import (
    LastUpdate,
    as_vector,
    checked,
    least_visible,
    read_mask,
    read_updates,
    refuse_accumulation,
    zeroed,
)

__all__ = ["TrustRegionState", "trust_region"]


def trust_region(
    model: AbstractModel | None = None,
    step: AbstractStep | None = None,
    radius: AbstractRadius | None = None,
    reference: Nonmonotone | None = None,
    cauchy: AbstractCauchy | None = None,
    *,
    scaling: bool = False,
    initial_radius: ArrayLike | None = None,
    max_radius: ArrayLike = np.inf,
    lower: PyTree = None,
    upper: PyTree = None,
    constraints: Any = (),
    frozen: PyTree = None,
) -> optax.GradientTransformationExtraArgs:
    """One trust-region step for each `update`, which is zero if the step is rejected.

    Call `update(updates, state, params, value=..., grad=..., value_fn=..., **extra)`. Extra
    arguments that `value_fn` names are passed to it. The model and the ratio come from `value_fn`
    alone, so they agree on a minibatch. Entries of `updates` that a mask has set to zero are held.
    Clipping has no effect, and any [other change](migrating.md#optax) to them is an error.

    Args:
        model: by default `Newton()`.
        step: by default `CG()`, which needs only Hessian-vector products.
        radius: as for `trjax.TrustRegion`, as are `reference` and `cauchy`.
        scaling: whether to fit the region to the parameters' units, instead of a ball.
        initial_radius: the first radius, in place of the rule's own.
        max_radius: a limit on every step. With small minibatches, it acts as a learning rate.
        lower: as for `trjax.minimize`, as is `upper`.
        constraints: convex sets from `trjax.sets`.
        frozen: True for the parameters to hold, as for `optax.freeze`: a pytree prefix of booleans
            or arrays of them, or a function that makes one from the parameters.
    """
    if initial_radius is not None:
        first = real_scalar(initial_radius, "initial_radius")
        require((first > 0) & (first < np.inf), "initial_radius must be positive and finite.")
        where, is_none = lambda rule: rule.initial, lambda node: node is None
        radius = eqx.tree_at(where, radius or Classic(), first, is_leaf=is_none)
    limit = real_scalar(max_radius, "max_radius")
    require(limit > 0, "max_radius must be positive.")
    if frozen is not None and constraints:
        raise ValueError("With constraints, hold a parameter by equal lower and upper, not frozen.")
    parts = (model or Newton(), step or CG(), radius, reference)
    solver = with_fields(TrustRegion(*parts, cauchy, scaling=scaling), _is_external=True)
    filled = with_fields(solver, _cauchy=cauchy or Armijo())

    def init(params: PyTree) -> TrustRegionState:
        start = _read(params)
        with usual_promotion():
            x = start.vector()
            state = _present(start, _blank(filled, x), LastUpdate.start(x))
        return state._replace(value=jnp.full_like(state.value, jnp.inf))

    def update(
        updates: PyTree,
        state: TrustRegionState,
        params: PyTree = None,
        *,
        value: ArrayLike | None = None,
        grad: PyTree = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[PyTree, TrustRegionState]:
        if params is None or value_fn is None:
            raise TypeError(
                "trust_region needs the parameters and the loss: call "
                "update(grad, state, params, value=value, grad=grad, value_fn=loss)."
            )
        refuse_accumulation(optax.MultiSteps)
        limits = {"lower": lower, "upper": upper, "constraints": constraints}
        problem = Problem(_Loss(value_fn), (_named_by(value_fn, extra),), **limits)
        start = _read(params)
        layout = start.layout
        given, original = read_updates(updates, layout), read_updates(grad, layout)
        if given and original and all(map(operator.is_, given, original)):
            original = None  # so that the usual program holds no check
        masks = (given, original, None if frozen is None else read_mask(frozen, params, layout))

        def read() -> tuple[Any, ...]:
            with _naming_wrappers(params, grad):
                return *solver._with(problem, layout), start, state.leaves[1:], limit, masks

        return on_each_device(_update, read)

    return optax.GradientTransformationExtraArgs(init, update)


@contextlib.contextmanager
def _naming_wrappers(params: PyTree, grad: PyTree) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        is_masked = lambda node: isinstance(node, optax.MaskedNode)
        is_flat = eqx.is_array(params) and np.shape(params) != getattr(grad, "shape", None)
        is_flat &= grad is not None
        if not (is_flat or any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked)))):
            raise
        raise TypeError(
            "value_fn needs all of the parameters, in their own structure. Leave out "
            "optax.flatten, and in place of optax.masked, partition or selective_transform use "
            "trust_region(frozen=mask)."
        ) from error


class _Loss(eqx.Module):
    function: Callable[..., Any]

    def __call__(self, params: PyTree, keywords: dict[str, Any]) -> Any:
        return self.function(params, **keywords)


def _named_by(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The rest are meant for other members of a chain."""
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: each for name, each in extra.items() if takes_any or name in parameters}


def _read(params: PyTree) -> Start:
    # As arrays, a list of numbers stays a list, which the updates must be too.
    strong = lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf))
    params = read_leaves(params)
    params = jax.tree.map(lambda x: strong(x) if eqx.is_array_like(x) else x, params)
    if (start := read_start(params)).layout.has_only_groups:
        warn_of_entries("Optax adds its updates")
        return read_start(params, groups=False)
    start.layout.refuse_manifolds("Optax, which adds its updates,", "Use solver.step.")
    return start


def _blank(solver: Any, x: Array) -> Any:
    return cast_options(solver, x.dtype)._blank(None, x, jnp.asarray(-1, x.dtype))


def _present(start: Start, state: Any, last: LastUpdate) -> TrustRegionState:
    gradient = start.layout.present(state.point.gradient, others=False)
    # JAX's gradient by a complex number is the conjugate of that by its two parts.
    gradient = jax.tree.map(jnp.conj, gradient)
    fields = (state.radius, state.ratios[0], state.accepted, state.status)
    stamp = jnp.zeros((0, OPTAX_FORMAT, 0), bool)  # so that no loader misreads another format
    leaves = (stamp, *last, *jax.tree.leaves(state))
    return TrustRegionState(state.point.value, gradient, *fields, leaves)


@jax.jit
@usual_promotion()
def _update(
    packed: Packed, posed: Posed, start: Start, leaves: Any, max_radius: Array, masks: Any
) -> tuple[PyTree, TrustRegionState]:
    packed, posed, start, leaves, masks = lax.stop_gradient((packed, posed, start, leaves, masks))
    x, layout = start.vector(), start.layout
    problem = posed.flatten(layout, x)
    solver: Any = prepare(packed.unpack(), problem, posed, layout, x)
    blank = jax.eval_shape(lambda: (LastUpdate.start(x), _blank(solver, x)))
    expected, structure = jax.tree.flatten(blank)
    if [(each.shape, each.dtype) for each in expected] != [(x.shape, x.dtype) for x in leaves]:
        raise ValueError("This state was made for other parameters, or by other parts. Call init.")
    last, state = jax.tree.unflatten(structure, leaves)
    precision = max(float(jnp.finfo(leaf.stored).eps) for leaf in layout.leaves)
    given, original, frozen = masks
    if given and original:
        vectors = as_vector(given, layout), as_vector(original, layout)
        x = checked(x, *vectors, not problem.is_coupled, precision)

    inside, probe = problem.project(x), jnp.zeros_like(x)
    held = masked = jnp.zeros(x.shape, bool)
    if not problem.is_coupled:
        gradient = problem.objective.gradient(inside)
        masked |= frozen is not None and as_vector(frozen, layout) != 0
        masked |= given is not None and zeroed(given, original, gradient, layout, last.marks)
        held = last.held(x) & ~masked
        probe = problem.project(x - jnp.copysign(2 * least_visible(x, precision), gradient)) - x
        problem = _holding(problem, masked | held, jnp.where(masked, x, inside))

    solver = with_fields(solver, _max_radius=max_radius.astype(x.dtype))
    valid = problem.valid & options_hold(solver) & (max_radius > 0)
    state = with_checks(step_from(solver, problem, state, inside), problem.contains(inside), valid)
    change = jnp.where(held, probe, state.point.x - x)
    change = jnp.where((state.status <= Status.STALLED) & ~masked, change, 0)
    last = LastUpdate.after(x, change, held, masked, precision)
    return layout.present(change, others=False), _present(start, state, last)


def _holding(problem: FlatProblem, held: Array, x: Array) -> FlatProblem:
    """The problem whose loss ignores the `held` entries, and reads them from `x`."""
    objective = problem.objective
    function = Closed(lambda y: objective.value_and_aux(jnp.where(held, x, y)), x)
    objective = Plain(objective.first, objective.second, function)
    return dataclasses.replace(problem, objective=objective)
