"""The solvers that the contract is tested on. A new one joins by adding a line."""

from typing import Any, NamedTuple

import numpy as np
import pytest

from trjax import (
    SQP,
    AugmentedLagrangian,
    Elements,
    Inequality,
    Nonmonotone,
    Separable,
    StructuredTrustRegion,
    TrustRegion,
    cauchy,
    models,
    radius,
    steps,
)


class Entry(NamedTuple):
    name: str
    solver: Any
    leaves_saddles: bool = False
    constraints: Any = ()
    separable: bool = False
    interior: bool = False  # its barrier centres the variables that nothing else decides

    def pose(self, function, size=2):
        """The objective in the form that the solver needs."""
        return Separable(Elements(function, [np.arange(size)])) if self.separable else function


# A row without limits changes no answer, but takes the path of general constraints.
_IDLE = Inequality(lambda x, *args: x[0] - x[1], upper=float("inf"))

ENTRIES = [
    Entry("default", TrustRegion(), leaves_saddles=True),
    Entry("cg", TrustRegion(step=steps.CG(), cauchy=cauchy.Goldstein(), reference=Nonmonotone())),
    Entry("bfgs", TrustRegion(models.BFGS(), steps.Dogleg(), cauchy=cauchy.Breakpoints())),
    Entry(
        "sr1", TrustRegion(models.SR1(), radius=radius.Recursive(), cauchy=cauchy.InexactArmijo())
    ),
    Entry(
        "lbfgs",
        TrustRegion(
            models.LBFGS(),
            steps.Lanczos(),
            radius.Window([0.8, 0.2]),
            None,
            cauchy.InexactBisection(),
        ),
    ),
    Entry("sqp", SQP(), leaves_saddles=True, interior=True, constraints=_IDLE),
    Entry("augmented", AugmentedLagrangian(), leaves_saddles=True, constraints=_IDLE),
    Entry("structured", StructuredTrustRegion(), separable=True),
]

every_solver = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
