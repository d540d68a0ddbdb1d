"""A solver's state: inside the loop, and as the user sees it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from ..linalg.arithmetic import Flag, Scalar, Vector
from ..status import Status
from ..variables.charts import Charts
from ..variables.layout import Layout
from .common.measurement import Measurement
from .common.point import Point
from .common.progress import Progress


class Outcome(NamedTuple):
    """What a run returns, and what its derivatives take as fixed."""

    # With general constraints the gradient is the Lagrangian's, and with `l1` a subgradient.
    point: Point
    optimality: Scalar
    side: Vector  # -1 at an active lower bound, 1 at an active upper one, `AT_KINK`, or else 0
    scale: Vector  # in the variables scale * x, curvature is about one
    multipliers: Vector | None = None  # of the general constraints; zero where inactive
    row_scale: Vector | None = None  # the same as `scale`, for the multipliers
    charts: Charts | None = None  # that the point is in


class Evaluation(NamedTuple):
    """What a solver found at its trial point."""

    point: Point
    finite: Flag
    found: Any = None  # whatever else judging it needs
    calls: Int[Array, ""] | int = 1  # of the objective


class Comparison(NamedTuple):
    """The function whose noise would harm a step, at the current point and at the trial."""

    here: Point
    trial: Point
    noise: Scalar  # that the solver allows for


class Verdict(NamedTuple):
    """The reasons to stop that hold."""

    converged: Flag | bool = False
    stalled: Flag | bool = False
    unbounded: Flag | bool = False
    infeasible: Flag | bool = False
    nonfinite: Flag | bool = False
    exhausted: Flag | bool = False  # its evaluations


# Numbers that would change with the problem, each with the error of computing it again.
Evidence = list[tuple[Array, ArrayLike]]


class FlatState(eqx.Module):
    """The fields of every solver's state."""

    point: Point
    trial: Vector  # the point to evaluate next
    optimality: Scalar
    radius: Array
    ratios: Array
    reference: Scalar
    accepted: Flag  # of the last trial
    # The rest belong to the life cycle.
    tol: Scalar  # negative for None
    steps: Int[Array, ""]
    evaluations: Int[Array, ""]
    status: Int[Array, ""]
    # The next advance takes no step: it evaluates the start. So the objective has one call site
    # in the compiled program, and a lane of a batch can start while others are under way.
    fresh: Flag
    cold: Flag  # and it keeps nothing from an earlier run
    progress: Progress
    best: Any  # None for a solver that never leaves its best point
    measurement: Measurement | None  # None for a solver that does not measure noise
    # For variables on manifolds: those that the coordinates are in, and those of `best`.
    charts: Charts | None = eqx.field(default=None, kw_only=True)
    best_charts: Charts | None = eqx.field(default=None, kw_only=True)

    @property
    def measured_noise(self) -> Scalar | float:
        return 0.0 if self.measurement is None else self.measurement.levels_at(self.point.value)[0]

    @property
    def confirmed_noise(self) -> Scalar | float:
        return 0.0 if self.measurement is None else self.measurement.levels_at(self.point.value)[1]

    @property
    def is_live(self) -> Flag:
        """Whether it is running, or has yet to be evaluated."""
        return self.fresh | (self.status == Status.RUNNING)

    @property
    def is_resumable(self) -> Flag:
        return (self.status <= Status.STALLED) & (self.evaluations > 0)

    @staticmethod
    def meaning(status: Status) -> str:
        """The message for a run that ends so."""
        return status.message

    @staticmethod
    def blank_fields(
        x: Vector, tol: Scalar, memory: int = 1, measures: bool = False
    ) -> dict[str, Any]:
        """The shared fields of a fresh state that keeps `memory` ratios."""
        zero = jnp.zeros_like(x, shape=())
        count = zero.astype(jnp.int32)
        return {
            "point": Point(x, zero, jnp.zeros_like(x)),
            "trial": x,
            "optimality": zero,
            "radius": zero,
            "ratios": jnp.zeros_like(x, shape=memory),
            "reference": zero,
            "accepted": count > 0,
            "tol": tol,
            "steps": count,
            "evaluations": count,
            "status": count + int(Status.RUNNING),
            "fresh": count == 0,
            "cold": count == 0,
            "progress": Progress.start(x, zero),
            "best": None,
            "measurement": Measurement.none(x) if measures else None,
        }


class State(eqx.Module):
    """Where a solver stands: a pytree of arrays, made by `solver.init` and `solver.step`."""

    # Empty. Its shape names the format, the solver and the variables, so a loader checks them.
    _same_solver_and_variables: Array
    _layout: Layout
    _flat: Any

    @property
    def x(self) -> PyTree:
        """The current point, with the structure of `x0`."""
        return self._layout.in_charts(self._flat.charts).present(self._flat.point.x)

    @property
    def value(self) -> Array:
        """The objective at `x`."""
        return self._flat.point.value

    @property
    def radius(self) -> Array:
        """The radius of the next step, which is no longer in the 2-norm.

        `StructuredTrustRegion` has one for each element, in its own norm.
        """
        return self._flat.radius

    @property
    def ratios(self) -> Array:
        """The last ratios of actual to predicted decrease, newest first; zero before any."""
        return self._flat.ratios

    @property
    def reference(self) -> Array:
        """The value that the next trial point has to beat."""
        # The compiler may round two copies of one value differently.
        return jnp.maximum(self._flat.reference, self.value)

    @property
    def steps(self) -> Array:
        """The trial steps so far, rejected ones included."""
        return self._flat.steps

    @property
    def status(self) -> Array:
        """A `trjax.Status`, as an integer array."""
        return self._flat.status

    def __repr__(self) -> str:
        names = ("x", "value", "radius", "steps", "status")
        return f"State({', '.join(f'{name}={getattr(self, name)}' for name in names)})"
