"""A solve as one primitive of JAX, so that its route is chosen only when it is lowered.

By then the platform is known, and so are the axes of every `vmap` and the outputs that are used.
Operand k has those axes, outermost first, for which `owned[k]` is true. Nothing is broadcast, so
data that lanes share is held once.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun, unmapped_aval
from jax.interpreters import batching, mlir, partial_eval
from jax.tree_util import Partial

from ..kernel import Kernel, direct_call
from ..options import usual_promotion
from ..sparse.host import runs_here
from .lanes import in_xla
from .plan import Loop, Plan, trace
from .route import TARGETS, Batch, choose_kernel, in_kernel, misses_kernel, warn_of_fallback
from .split import split

OPERATION = Primitive("trjax_solve")
OPERATION.multiple_results = True


def planned(
    loop: Loop | None, finish: Callable[..., Any], inputs: Any, algebra: str = ""
) -> Partial:
    """A pytree to call, for `finish(inputs, last state)` or with no loop for `finish(inputs)`.

    It has no derivative, and a second call traces nothing again.
    """
    plan, operands, structure = trace(finish, loop, lax.stop_gradient(inputs), True, algebra)
    return Partial(
        functools.partial(_constant, plan, structure=structure), lax.stop_gradient(operands)
    )


def as_constant(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`function(inputs)` without derivatives, and in the kernel if it can be."""
    return _constant(*trace(function, None, lax.stop_gradient(inputs), False))


def on_arrays(function: Callable[[Any], Any], like: tuple[Any, ...]) -> Callable[..., Any]:
    """For a function of a tuple of real arrays `like` these that returns one, and is called often.

    The result takes NumPy arrays for the inputs and the output, and gives a call that fills that.
    """
    plan = trace(function, None, like, False)[0]
    kernel = choose_kernel("cpu", plan, Batch((), ((),) * len(like), (0,)), ())
    if isinstance(kernel, Kernel) and not kernel.checks:
        call = functools.partial(direct_call, kernel.loaded, kernel.source)
        return lambda *arrays: call([*arrays[:-1], *kernel.tables], arrays[-1:])
    compiled = jax.jit(jaxpr_as_fun(plan.program.finish))
    return lambda *arrays: lambda: np.copyto(arrays[-1], compiled(*arrays[:-1])[0])


def _constant(plan: Plan, operands: list[Any], structure: Any) -> Any:
    return jax.tree.unflatten(structure, bind(plan, lax.stop_gradient(operands)))


def bind(plan: Plan, operands: list[Any], sizes: tuple[int, ...] = (), owned: Any = None) -> Any:
    """All outputs of the plan, for operands that have the axes of a batch that they own."""
    wanted = tuple(range(len(plan.program.finish.out_avals)))
    batch = Batch(sizes, tuple(owned or [()] * len(operands)), wanted)
    # Whatever searches a program for an operation looks into `parts`.
    parts = tuple(each for each in plan.program if each is not None)
    return OPERATION.bind(*operands, plan=plan, batch=batch, parts=parts)


@OPERATION.def_effectful_abstract_eval
def _types(*operands: Any, plan: Plan, batch: Batch, parts: Any) -> Any:
    avals = [plan.program.finish.out_avals[each] for each in batch.wanted]
    for axis, size in reversed(list(enumerate(batch.sizes))):
        owner, axes = next(x for x in zip(operands, batch.owned, strict=True) if x[1][axis])
        spread = owner.sharding.spec[sum(axes[:axis])]
        if spread is not None:
            on_mesh = lambda x: x.sharding.update(mesh=owner.sharding.mesh)  # noqa: B023
            avals = [each.update(sharding=on_mesh(each)) for each in avals]
        avals = [unmapped_aval(size, 0, each, spread) for each in avals]
    return avals, frozenset().union(*(each.effects for each in parts))


def _add_axis(operands: Any, axes: Any, *, batch: Batch, **rest: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    owned = [(axis is not None, *old) for axis, old in zip(axes, batch.owned, strict=True)]
    moved = [jnp.moveaxis(x, axis, 0) if axis else x for x, axis in pairs]
    batch = Batch((size, *batch.sizes), tuple(owned), batch.wanted)
    return OPERATION.bind(*moved, batch=batch, **rest), [0] * len(batch.wanted)


def _drop_unused(used: list[bool], *rest: Any) -> Any:
    equation = rest[-1]  # jax 0.12 passes one more argument before it
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    kept = lambda items: [each for each, is_used in zip(items, used, strict=True) if is_used]
    batch = equation.params["batch"]
    params = equation.params | {"batch": batch._replace(wanted=tuple(kept(batch.wanted)))}
    return [True] * len(equation.invars), equation.replace(
        outvars=kept(equation.outvars), params=params
    )


def _routed(platform: str, stays_here: bool, plan: Plan, batch: Batch, *operands: Any) -> Any:
    types = list(map(jax.typeof, operands))
    kernel = choose_kernel(platform, plan, batch, types) if stays_here else None
    if isinstance(kernel, Kernel):
        return in_kernel(kernel, plan, batch, *operands)
    if kernel is not None and misses_kernel(platform, plan, batch):
        warn_of_fallback(kernel, plan, batch)
        plan = split(plan, bind)
    return in_xla(platform == "cpu", plan, batch, *operands)


def _over_mesh(run: Callable[..., Any], batch: Batch, context: Any) -> Callable[..., Any]:
    """On a mesh with explicit axes, each device solves the lanes that it holds."""
    mesh = next((x.sharding.mesh for x in context.avals_in if x.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return functools.partial(run, batch)
    spread = context.avals_out[0].sharding.spec[: len(batch.sizes)]
    specs = [jax.P(*itertools.compress(spread, owned)) for owned in batch.owned]

    def on_device(*operands: Any) -> Any:
        pairs = list(zip(operands, batch.owned, strict=True))
        size = lambda k: next(x.shape[sum(owned[:k])] for x, owned in pairs if owned[k])
        return run(batch._replace(sizes=tuple(map(size, range(len(spread))))), *operands)

    def whole(*operands: Any) -> Any:
        with jax.sharding.use_abstract_mesh(mesh):
            operands = tuple(map(jax.sharding.reshard, operands, specs))
            options: dict[str, Any] = {"axis_names": set(mesh.explicit_axes), "check_vma": False}
            return jax.shard_map(
                on_device, in_specs=tuple(specs), out_specs=jax.P(*spread), **options
            )(*operands)

    return whole


def _lower(platform: str, context: Any, *operands: Any, plan: Plan, batch: Batch, **_: Any) -> Any:
    # An exported program must run where this process's kernels do not exist.
    routed = functools.partial(_routed, platform, runs_here(context), plan)
    function = _over_mesh(routed, batch, context)
    with jax.enable_x64(plan.x64), usual_promotion():
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


OPERATION.def_impl(lambda *operands, plan, batch, parts: in_xla(True, plan, batch, *operands))
batching.primitive_batchers[OPERATION] = _add_axis
partial_eval.dce_rules[OPERATION] = _drop_unused
mlir.register_lowering(OPERATION, functools.partial(_lower, "another"))
for _platform in TARGETS:
    mlir.register_lowering(OPERATION, functools.partial(_lower, _platform), platform=_platform)
