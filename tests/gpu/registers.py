"""Fewer registers for a decoded program. PTX has one for each value: megabytes for a warp."""

import numpy as np

from .steps import FIRST_FREE, JUMPS, Operation


def share_registers(steps):
    """Renumber the registers in place, and return their number.

    Those that are written and then read within one run of steps, which is entered only at its top,
    share their places with those of other runs. So no read of poison is lost.
    """
    is_top = np.zeros(len(steps) + 1, bool)
    is_top[steps[np.isin(steps[:, 0], JUMPS), 3]] = True
    is_top[np.flatnonzero(steps[:, 0] == Operation.CALL) + 1] = True
    run_of = np.cumsum(is_top)

    columns = [5, 6, 7, 8, 4]  # a step reads its sources before it writes
    operands = steps[:, columns].ravel()
    uses = np.flatnonzero(operands >= FIRST_FREE)
    _, first, which = np.unique(operands[uses], return_index=True, return_inverse=True)
    last = np.zeros_like(first)
    np.maximum.at(last, which, uses)
    first_step, first_column = np.divmod(uses[first], len(columns))
    runs = run_of[first_step]
    is_brief = (first_column == len(columns) - 1) & (runs == run_of[last // len(columns)])

    places = FIRST_FREE + np.cumsum(~is_brief) - 1
    brief = np.flatnonzero(is_brief)
    brief = brief[np.argsort(runs[brief], kind="stable")]
    ranks = np.arange(len(brief)) - np.searchsorted(runs[brief], runs[brief])
    places[brief] = FIRST_FREE + np.sum(~is_brief) + ranks
    operands[uses] = places[which]
    steps[:, columns] = operands.reshape(-1, len(columns))
    return int(places.max(initial=FIRST_FREE)) + 1
