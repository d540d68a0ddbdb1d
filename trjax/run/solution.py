"""The result of a solve."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..options import is_traced
from ..solvers.state import State
from ..status import Status
from .display import as_html, as_text
from .findings import Findings
from .history import History
from .table import as_table
from .uncertainty import Uncertainty


class Solution(eqx.Module):
    """The result of a solve. It is a pytree, so under `vmap` every field gains a batch axis.

    Attributes:
        x: the answer, with the structure of `x0`.
        value: the objective at `x`. For least squares, half the sum of the losses.
        aux: what the function returned beside its output at `x`, if `has_aux`.
        success: whether `status` is `CONVERGED`.
        status: a `trjax.Status`, as an integer array.
        steps: the trial steps, rejected ones included.
        evaluations: the points at which the solver evaluated the function.
        optimality: the infinity norm of P(x - g) - x, where P projects onto the feasible set.
            With general constraints, that of the KKT residual.
        violation: how far `x` is from feasible.
        multipliers: one entry for each item of `constraints`; for a general constraint, in the
            structure of its output.
        bound_multipliers: like `x`: positive at an upper bound, negative at a lower one.
        history: a `trjax.History` if it was asked for, and otherwise None.
        state: the solver's last state, from which `trjax.solve` can go on.
    """

    x: PyTree
    value: Array
    aux: Any
    success: Array
    status: Array
    steps: Array
    evaluations: Array
    optimality: Array
    violation: Array
    multipliers: tuple[Any, ...]
    bound_multipliers: PyTree
    history: History | None
    state: State = eqx.field(repr=False)
    _findings: Findings | None = eqx.field(repr=False, default=None)
    _uncertainty: Uncertainty | None = eqx.field(repr=False, default=None)

    @property
    def errors(self) -> PyTree:
        """The standard errors, like `x`, after `errors=True` or from `curve_fit`; otherwise None.

        That of a fixed variable is zero, and that of an undetermined one is infinite.
        """
        found = self._uncertainty
        return found and self.state._layout.present(found.errors, others=False)

    @property
    def covariance(self) -> Any:
        """The matrix to `errors`, in the order of `jax.tree.leaves(x)`, as the table's columns are.

        It is None without them, and for a large sparse fit: `trjax.covariance` gives parts of that.
        """
        return self._uncertainty and self._uncertainty.covariance

    def to_pandas(self) -> Any:
        """A table with a row for each lane, and a column for each variable.

        With errors, `height` is followed by `height_error`. Then come `cost`, which is `value`; for
        a fit with errors `reduced_chi_square`; and the name of the `status`. A lane that had no
        data, or could not start, has NaN for its numbers.
        """
        if is_traced(self):
            raise TypeError("to_pandas needs values, so call it outside jit and vmap.")
        return as_table(self)

    def lane(self, index: Any) -> "Solution":
        """The solution of one lane of a batch, or of those that an array of indices picks."""
        if not np.ndim(self.status):
            raise ValueError("This is the solution of one problem, so it has no lanes.")
        if not is_traced(index):
            np.broadcast_to(False, np.shape(self.status))[index]  # JAX would clamp a wrong index
        return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, self)

    def _is_readable(self) -> bool:
        fields = (self.status, self.value, self.steps, self.optimality, self.violation)
        known = all(map(eqx.is_array, fields)) and not is_traced(self)
        return (
            known
            and self.status.dtype.kind == "i"
            and bool(np.all(np.isin(self.status, list(Status))))
        )

    def __repr__(self) -> str:
        return as_text(self) if self._is_readable() else super().__repr__()

    def _repr_html_(self) -> str | None:
        return as_html(self) if self._is_readable() else None

    @property
    def message(self) -> str:
        """Why the solver stopped, and what to try. For a batch, a line for each status in it."""
        if is_traced(self.status):
            raise TypeError("message is text, so read it outside jit and vmap. Inside, use status.")
        status, meaning = np.asarray(self.status), self.state._flat.meaning
        if status.ndim == 0:
            remarks = meaning(Status(int(status))), self._remark(()), self._noise(), self._counts()
            return " ".join(filter(None, remarks))
        lines = [
            f"{count} of {status.size} lanes {meaning(Status(int(code)))}"
            for code, count in zip(*np.unique(status, return_counts=True), strict=True)
        ]
        found = (np.reshape(x, (*status.shape, -1)).any(-1) for x in self._findings or ())
        marked = sum(found, np.zeros(status.shape, int)) > 0 if status.size else status
        for lanes in (marked & (status != Status.CONVERGED), marked & (status == Status.CONVERGED)):
            if np.any(lanes):
                first = tuple(np.argwhere(lanes)[0].tolist())
                lines.append(
                    f"Lane {', '.join(map(str, first))}, the first of {np.sum(lanes)} with such a "
                    f"remark: {self._remark(first)}"
                )
        return "\n".join(filter(None, [*lines, self._noise(), self._counts()]))

    def _counts(self) -> str:
        failed = np.isin(self.status, [Status.STALLED, Status.NONFINITE, Status.INVALID]).any()
        if not (failed and self._uncertainty and self._uncertainty.is_of_counts):
            return ""
        return (
            "In a Poisson fit no count or mean may be negative, and no mean zero where there are "
            "counts. Start from a positive background, and give it a lower bound."
        )

    def _noise(self) -> str:
        flat = getattr(self.state._flat, "inner", self.state._flat)
        if flat.measurement is None:
            return ""
        levels = np.asarray(flat.measured_noise)
        levels = levels[levels > 1e3 * np.finfo(levels.dtype).eps * np.abs(flat.point.value)]
        if not levels.size:
            return ""
        where = f" in {levels.size} lanes" if np.ndim(self.status) else ""
        return (
            f"The function is noisy{where}: values within {levels.max():.0e} cannot be told apart."
        )

    def _remark(self, lane: tuple[int, ...]) -> str:
        if self._findings is None:
            return ""
        return Findings(*(np.asarray(each)[lane] for each in self._findings)).describe()
