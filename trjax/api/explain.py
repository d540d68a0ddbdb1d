"""`explain`: the route that each solve in a function takes, and why."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.extend.backend
from jax.interpreters import partial_eval

from ..kernel import CUDA, Kernel
from ..options import default_platform
from ..run.loop import PLAIN
from ..run.operation import OPERATION
from ..run.route import choose_kernel
from ..tracing.closures import programs_in

_PLATFORMS = ("cpu", "cuda", "gpu", "rocm", "tpu")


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

    With `platform="cuda"` it tells, on any machine, what an NVIDIA GPU would do; "cpu", "rocm" and
    "tpu" work likewise. If `fn` itself has a parameter of that name, it gets the keyword instead.
    """
    if not callable(fn):
        raise TypeError(f"explain needs a function, not a {type(fn).__name__}.")
    is_asked = "platform" in keywords and not _passes_on(fn, keywords["platform"])
    platform = keywords.pop("platform") if is_asked else None
    if platform not in (None, *_PLATFORMS):
        raise ValueError(f"platform must be one of {', '.join(_PLATFORMS)}, not {platform!r}.")
    program = eqx.filter_make_jaxpr(fn)(*args, **keywords)[0].jaxpr
    program = partial_eval.dce_jaxpr(program, [True] * len(program.outvars))[0]
    platform = platform or _platform((args, keywords))
    if platform == "gpu":  # JAX's name for the cards of either maker
        platform = "rocm" if "rocm" in jax.extend.backend.backends() else "cuda"
    return _Explanations(_solves(program, platform))


def _passes_on(fn: Callable[..., Any], platform: Any) -> bool:
    """Whether the keyword `platform` is meant for `fn`."""
    try:
        parameters = inspect.signature(fn).parameters
    except ValueError:
        return False
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    is_known = isinstance(platform, str) and platform in _PLATFORMS
    return "platform" in parameters or (takes_any and not is_known)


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
    plan, batch = equation.params["plan"], equation.params["batch"]
    kernel = choose_kernel(platform, plan, batch, [each.aval for each in equation.invars])
    if not isinstance(kernel, Kernel):
        return Explanation("xla", kernel)
    if not batch.sizes:
        return Explanation("kernel", "one problem" if plan.algebra else "one small problem")
    lanes = " x ".join(f"{size:,}" for size in batch.sizes)
    kind = "problems" if plan.algebra else "small problems"
    if isinstance(kernel.target, CUDA):
        threads = kernel.target.threads(kernel.source, math.prod(batch.sizes))
        return Explanation("kernel", f"{lanes} {kind}, in one launch of {threads:,} threads")
    return Explanation("kernel", f"{lanes} {kind}, {kernel.source.width} at a time on each core")
