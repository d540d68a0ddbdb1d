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
    interior: bool = False  # its barrier moves the variables that nothing else decides
    # The form of its planted problems. Those in OTHER_FORMS set them.
    equalities: bool = False
    fits: bool = False
    bounded: bool = True
    blocks: int = 1  # of five variables, and with constraints of one row
    tangled: bool = False  # its pattern is dense
    spare: int = 0  # looser copies of each inequality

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

# The menu's problems have none of these forms, so these entries solve only planted ones.
OTHER_FORMS = [
    Entry("sqp_equalities", SQP(), equalities=True, blocks=2),
    Entry("composite", SQP(reference=Nonmonotone()), equalities=True, blocks=2),
    Entry("sqp_unbounded", SQP(), equalities=True, bounded=False, blocks=2),
    Entry("augmented_equalities", AugmentedLagrangian(), equalities=True, blocks=2),
    Entry("fit", TrustRegion(), fits=True),
    Entry("fit_cg", TrustRegion(step=steps.CG()), fits=True),
    Entry("fit_equalities", SQP(), fits=True, equalities=True),
    Entry("switching", TrustRegion(step=steps.Switching()), blocks=8, tangled=True),
    Entry("switching_fit", TrustRegion(step=steps.Switching()), fits=True, blocks=8, tangled=True),
    Entry("banded_fit", TrustRegion(), fits=True, blocks=14),
    Entry("sparse", TrustRegion(), blocks=61),
    Entry("sparse_fit", TrustRegion(), fits=True, blocks=61),
    Entry("sparse_equalities", SQP(), equalities=True, blocks=22),
    Entry("many_inequalities", SQP(), constraints=True, blocks=2, spare=30),
]

every_solver = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
