import concurrent.futures
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import trjax
from trjax import GeneratingSetSearch, Status, blackbox

from ..helpers import close

START = np.array([-1.2, 1.0])


class Simulator:
    def __init__(self):
        self.reset()

    def reset(self, fails_at=np.inf):
        self.points, self.threads, self.fails_at = [], set(), fails_at

    def __call__(self, x, shift=0.0):
        assert type(x) is np.ndarray and np.isfinite(x).all()
        if len(self.points) == self.fails_at:
            raise KeyError("the licence ran out")
        self.points.append(x)
        self.threads.add(threading.current_thread().name)
        return np.nan if x[0] < -1.3 else scipy.optimize.rosen(x - shift)


SIMULATOR = Simulator()
BOX = blackbox(SIMULATOR)


@pytest.fixture(autouse=True)
def _reset():
    SIMULATOR.reset()


def within(budget):
    return trjax.minimize(BOX, START, solver=GeneratingSetSearch(max_evaluations=budget))


def test_evaluations_are_the_calls_and_the_budget_is_kept():
    for budget in (1, 2, 5, 6, 7, 50, 10**6):
        SIMULATOR.reset()
        solution = within(budget)
        assert solution.evaluations == len(SIMULATOR.points) <= budget
        assert solution.status == (Status.CONVERGED if budget > 50 else Status.MAX_STEPS)
        assert solution.value == scipy.optimize.rosen(np.asarray(solution.x))
    close(solution.x, 1, 1e-7)
    assert min(x[0] for x in SIMULATOR.points) < -1.3, "it met a failed point"


@pytest.mark.thorough
def test_a_resumed_search_goes_on_as_if_it_had_not_stopped():
    whole, part = trjax.minimize(BOX, START, max_steps=12), trjax.minimize(BOX, START, max_steps=5)
    resumed = trjax.solve(trjax.Problem(BOX), part.state, max_steps=7)
    assert resumed.steps == 12 and resumed.evaluations == whole.evaluations + 1
    close(resumed.x, whole.x, 1e-10)


def test_an_exception_arrives_with_the_best_point():
    SIMULATOR.reset(fails_at=60)
    with pytest.raises(KeyError, match="licence") as caught:
        within(1000)
    values = [scipy.optimize.rosen(x) for x in SIMULATOR.points]
    assert len(values) == 60 and caught.value.best_value == min(values)
    close(caught.value.best_x, SIMULATOR.points[np.argmin(values)])
    SIMULATOR.reset()
    assert within(1000).success


@pytest.mark.thorough
def test_a_batch_calls_only_live_lanes_and_passes_on_an_exception():
    lane = lambda shift, upper: trjax.minimize(BOX, START, shift, lower=-2, upper=upper, tol=1e-3)
    shifts, uppers = np.linspace(0, 0.2, 259), np.r_[-3, np.full(258, 2.0)]
    solve = jax.jit(jax.vmap(lane))
    solution = solve(shifts, uppers)
    assert solution.evaluations.sum() == len(SIMULATOR.points) and solution.evaluations[0] == 0
    assert solution.status[0] == Status.INVALID and solution.success[1:].all()
    SIMULATOR.reset(fails_at=300)
    with pytest.raises(Exception, match=r"(?s)licence ran out.*best point so far"):
        jax.block_until_ready(solve(shifts, uppers))


def test_an_executor_gets_whole_polls():
    with concurrent.futures.ThreadPoolExecutor(2, "worker") as executor:
        solution = trjax.minimize(blackbox(SIMULATOR, executor=executor), START)
    assert solution.success and solution.evaluations == len(SIMULATOR.points)
    assert all(name.startswith("worker") for name in SIMULATOR.threads)


def test_a_sequential_poll_stops_at_the_first_success():
    solver = GeneratingSetSearch(model=False, initial=0.1)
    assert trjax.minimize(BOX, [0.0, 0.0], solver=solver, max_steps=1).evaluations == 2


def test_residuals_of_unknown_shape_over_a_pytree():
    calls, t = [], np.linspace(0, 2, 9)

    def residuals(p, label):
        calls.append(label)
        return p["height"] * np.exp(-p["rate"] * t) - 3 * np.exp(-0.7 * t)

    fit = trjax.least_squares(blackbox(residuals), {"height": 1, "rate": -1}, "run", lower=0)
    assert fit.success and calls == ["run"] * int(fit.evaluations)
    close([fit.x["height"], fit.x["rate"]], [3, 0.7], 1e-6)


def test_nonlinear_constraints_keep_the_bounds_and_the_budget():
    calls = []
    objective = blackbox(lambda x: calls.append(x) or x[0] * x[3] * x[:3].sum() + x[2])
    rows = [
        trjax.Inequality(blackbox(lambda x: np.array([np.prod(x)])), lower=25),
        trjax.Equality(lambda x: x @ x - 40),
    ]
    for budget in (3, 100, 333, 10**6):
        calls.clear()
        solver = trjax.AugmentedLagrangian(GeneratingSetSearch(max_evaluations=budget))
        limits = {"lower": 1, "upper": 5, "constraints": rows, "solver": solver}
        solution = trjax.minimize(objective, [1, 5, 5, 1], **limits)
        assert solution.evaluations == len(calls) <= budget and solution.success == (budget > 333)
        assert np.min(calls) >= 1 and np.max(calls) <= 5
    close(solution.value, 17.0140173, 1e-7)
    close([solution.multipliers[0][0], solution.multipliers[1]], [-0.55229366, 0.16146857], 1e-4)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="blackbox has no derivative"):
        jax.grad(lambda shift: trjax.minimize(BOX, START, shift).x[0])(0.1)
    with pytest.raises(TypeError, match="GeneratingSetSearch"):
        trjax.minimize(BOX, START, solver=trjax.TrustRegion())
    with pytest.raises(TypeError, match=r"trjax\.blackbox"):
        trjax.minimize(lambda x: np.exp(x).sum(), START)
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        trjax.minimize(blackbox(np.exp), jnp.ones(2))
