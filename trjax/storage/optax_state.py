"""The state of `trjax.optax.trust_region`, which `trjax.load` must know without Optax."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..cauchy import Armijo
from ..models import Newton
from ..options import with_fields
from ..solvers.nonmonotone import Nonmonotone
from ..solvers.trust_region import TrustRegion
from ..steps import Exact

OPTAX_FORMAT = 2  # the last format that changed these leaves
OWN_LEAVES = 3  # a stamp and a `Watch`, before those of the solver's state


class TrustRegionState(NamedTuple):
    """The state of `trust_region`.

    Attributes:
        value: the loss after the update, on the batch that made it.
        grad: its gradient there.
        radius: the radius of the next step.
        ratio: the last step's actual over predicted decrease.
        accepted: whether the last update moved the parameters.
        status: a `trjax.Status`. Unless it is `RUNNING`, the update was zero.
        leaves: private.
    """

    value: Array
    grad: PyTree
    radius: Array
    ratio: Array
    accepted: Array
    status: Array
    leaves: tuple[Array, ...]  # nameless, or optax.tree.get would find a second `value`


def unpacked(state: TrustRegionState) -> Any:
    """The solver's state in `leaves`, with the model's memory and the rule's carry as one tuple."""
    leaves = state.leaves[OWN_LEAVES:]
    reference = Nonmonotone(leaves[-2].shape[-1])
    solver: Any = TrustRegion(Newton(), Exact(), None, reference, Armijo())
    solver = with_fields(solver, _is_external=True)
    blank = jax.eval_shape(lambda: solver._blank(None, jnp.zeros(1), jnp.zeros(())))
    count = len(leaves) - len(jax.tree.leaves(blank)) + 1
    return jax.tree.unflatten(jax.tree.structure(with_fields(blank, memory=(0,) * count)), leaves)
