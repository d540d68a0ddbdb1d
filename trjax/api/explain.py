"""`explain`: the route that each solve in a function takes, and why."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
from jax.interpreters import partial_eval

from ..kernel import Kernel
from ..options import default_platform
from ..run.loop import PLAIN
from ..run.operation import OPERATION
from ..run.route import choose_kernel
from ..tracing.closures import programs_in


class Explanation(NamedTuple):
    """How one solve runs.

    Attributes:
        route: "kernel" or "xla".
        reason: for "xla", what ruled the kernel out. For a large problem it ends by saying whether
            its matrices are sparse, or why not.
    """

    route: Literal["kernel", "xla"]
    reason: str

    def __str__(self) -> str:
        return f"{self.route}: {self.reason}"


class _Explanations(list[Explanation]):
    def __repr__(self) -> str:
        return "\n".join(f"solve {k}: {each}" for k, each in enumerate(self)) or "no solves"


def explain(fn: Callable[..., Any], *args: Any, **keywords: Any) -> list[Explanation]:
    """Trace `fn(*args, **keywords)`, and say how each solve in it would run. Nothing is solved.

    Each entry has a `route`, "kernel" or "xla", and a `reason`. A solve that no output of `fn`
    depends on never runs, and has no entry.
    """
    if not callable(fn):
        raise TypeError(f"explain needs a function, not a {type(fn).__name__}.")
    program = eqx.filter_make_jaxpr(fn)(*args, **keywords)[0].jaxpr
    program = partial_eval.dce_jaxpr(program, [True] * len(program.outvars))[0]
    return _Explanations(_solves(program, _platform((args, keywords))))


def _platform(inputs: Any) -> str:
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return default_platform()


def _solves(program: Any, platform: str) -> Iterator[Explanation]:
    for equation in program.eqns:
        options = equation.params
        if equation.primitive is OPERATION and options["plan"].is_solve:
            route, reason = _explained(equation, platform)
            yield Explanation(route, reason + options["plan"].algebra)
        elif equation.primitive.name == "name" and options["name"].startswith(PLAIN):
            yield Explanation("xla", options["name"].removeprefix(PLAIN))
        elif equation.primitive is not OPERATION:  # a solve inside another takes its route
            for inner in programs_in(list(options.values())):
                yield from _solves(inner, platform)


def _explained(equation: Any, platform: str) -> Explanation:
    if platform != "cpu":
        return Explanation("xla", f"the kernel is for a CPU, and the platform is {platform}")
    plan, batch = equation.params["plan"], equation.params["batch"]
    kernel = choose_kernel(plan, batch, [each.aval for each in equation.invars])
    if not isinstance(kernel, Kernel):
        return Explanation("xla", kernel)
    if not batch.sizes:
        return Explanation("kernel", "one problem" if plan.algebra else "one small problem")
    lanes = " x ".join(f"{size:,}" for size in batch.sizes)
    kind = "problems" if plan.algebra else "small problems"
    return Explanation("kernel", f"{lanes} {kind}, {kernel.width} at a time on each core")
