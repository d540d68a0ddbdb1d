"""Why a solve stopped."""

import enum


class Status(enum.IntEnum):
    """The values of `Solution.status`, which is an integer array."""

    RUNNING = 0
    CONVERGED = 1
    MAX_STEPS = 2
    STALLED = 3
    NONFINITE = 4
    UNBOUNDED = 5
    INFEASIBLE = 6
    INVALID = 7

    @property
    def message(self) -> str:
        """The likely cause, and what to try."""
        return f"{self.name}: {_MESSAGES[self]}"


_MESSAGES = {
    Status.RUNNING: "the solver has not finished. Step again, or call trjax.solve on the state.",
    Status.CONVERGED: "the point passes the optimality test.",
    Status.MAX_STEPS: (
        "the limit on steps, or on a search's evaluations, came before the optimality test was "
        "passed. Raise max_steps or max_evaluations, start nearer the answer, or resume with "
        "trjax.solve(problem, solution.state, solver)."
    ),
    Status.STALLED: (
        "no step makes progress, yet the point fails the optimality test. Either tol is below "
        "what the dtype can reach (use tol=None, or float64), or the function is very noisy or not "
        "smooth here, or a custom derivative is wrong, or a step, model or radius rule of your own "
        "gains nothing where the built-in one would. A search also stalls beside points where "
        "the function fails, and where its cone needs a larger capacity. If the function has a "
        "term such as abs(x).sum(), take it out and pass its weights as l1=."
    ),
    Status.NONFINITE: (
        "the start, or the function or one of its derivatives there, is NaN or infinite. Check "
        "the data for NaN, and start inside the function's domain."
    ),
    Status.UNBOUNDED: (
        "the value or the variables ran off towards infinity, so there is probably no minimum. "
        "Check the objective's sign, or add bounds or regularisation."
    ),
    Status.INFEASIBLE: (
        "no point was found that satisfies the constraints. Check that they, and the bounds, "
        "do not contradict each other. If they are nonlinear, try another start."
    ),
    Status.INVALID: (
        "a traced input is out of range: lower > upper, a NaN bound, a negative tol or "
        "max_steps, a loss_scale that is not positive, a weight of l1 that is negative or not "
        "finite, an option of the solver or of a set, or an element's index. "
        "Run this lane alone, outside jit and vmap, to see which."
    ),
}
