import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trjax
from benchmarks.search import BROYDEN_ROWS, EXAMPLES, broyden, failed_polls, pyramid
from trjax import GeneratingSetSearch, Status
from trjax.sets import Polyhedron

from ..helpers import close, generators

pytestmark = pytest.mark.thorough

APEX = Polyhedron(pyramid(8)[0], upper=0)
ASKEW = np.array([1, np.tan(np.pi / 8), 1.1])


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("name", EXAMPLES)
def test_chi_is_of_the_order_of_the_step_length(name):
    lengths, chi = failed_polls(*EXAMPLES[name]).T
    assert lengths.min() <= 1e-7 and np.all(chi <= 50 * lengths)


def test_coordinate_directions_alone_stall():
    matrix, limits = BROYDEN_ROWS
    walled = lambda x: jnp.where(jnp.all(matrix @ x <= limits), broyden(x), jnp.inf)
    solver = GeneratingSetSearch(model=False, initial=0.3)
    stuck = trjax.minimize(walled, [-0.9, -0.9], solver=solver)
    assert stuck.value > 0.1 and stuck.status == Status.STALLED
    rows = Polyhedron(matrix, upper=limits)
    solution = trjax.minimize(broyden, [-0.9, -0.9], solver=solver, constraints=rows)
    assert solution.success
    close(solution.value, 0.09519946886)


def test_leaves_a_degenerate_vertex_or_says_that_it_could_not_look():
    def solve(**options):
        solver = GeneratingSetSearch(model=False, **options)
        return trjax.minimize(distance, np.zeros(3), ASKEW, constraints=APEX, solver=solver)

    close(solve().value, 2.379213905)
    cramped = solve(capacity=3)
    assert cramped.status == Status.STALLED and "capacity" in cramped.message


CALLS = []
LOGGED = trjax.blackbox(lambda x, centre: CALLS.append(x) or np.sum(np.cosh(x - centre)))


@hypothesis.given(generators)
def test_no_call_leaves_a_degenerate_polyhedron(random):
    matrix, vertex = random.integers(-2, 3, (7, 4)).astype(float), random.uniform(-1, 1, 4)
    upper = matrix @ vertex + random.choice([0, 0, 0.3], 7)
    lower = np.where(random.random(7) < 0.15, matrix @ vertex, -np.inf)
    limits = {"lower": -1, "upper": 1, "constraints": Polyhedron(matrix, lower, upper)}
    start, centre = random.normal(size=(2, 4)) * 2
    CALLS.clear()
    solution = trjax.minimize(LOGGED, start, centre, **limits)
    rows = np.array(CALLS) @ matrix.T
    assert np.all(np.abs(CALLS) <= 1) and np.all((rows <= upper + 1e-12) & (rows >= lower - 1e-12))
    assert solution.success and solution.evaluations == len(CALLS)
    close(solution.x, trjax.minimize(hyperbolic, start, centre, **limits).x, 1e-6)


def hyperbolic(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


def test_a_batch_in_float32_has_derivatives_and_an_empty_lane():
    def first(centre, total):
        rows = Polyhedron(jnp.ones(2), total, total)
        limits = {"lower": 0, "constraints": rows, "solver": GeneratingSetSearch()}
        solution = trjax.minimize(distance, jnp.float32([3, 3]), centre, **limits)
        return solution.x[0], solution.status

    centres, totals = jnp.float32([[0.5, 0], [5, 0], [0, 0]]), jnp.float32([1, 1, -1])
    slopes = jax.vmap(jax.value_and_grad(first, (0, 1), has_aux=True))
    (x, status), (by_centre, by_total) = jax.jit(slopes)(centres, totals)
    assert list(status) == [Status.CONVERGED, Status.CONVERGED, Status.INFEASIBLE]
    close(x[:2], (0.75, 1), 1e-3)
    close(by_centre, [(0.5, -0.5), (0, 0), (0, 0)], 1e-4)
    close(by_total, (0.5, 1, 0), 1e-4)


def test_the_papers_rules_hold_step_by_step():
    rules = {"initial": 1.0, "contraction": 0.3, "expansion": 1.0, "max_epsilon": 0.1}
    solver = GeneratingSetSearch(model=False, forcing=lambda length: length**1.5, **rules)
    problem = trjax.Problem(distance, np.array([2.0, 0.3]), lower=0, upper=1)
    state = solver.init(problem, [0.2, 0.9], tol=1e-4)
    assert state.radius == 1
    while state.status == Status.RUNNING:
        with jax.debug_nans():
            last, state = state, solver.step(problem, state)
        if state.value < last.value:
            assert state.value < last.value - last.radius**1.5 and state.radius == last.radius
        elif state.status == Status.RUNNING:
            close(state.radius, max(0.3 * last.radius, 1e-4), 1e-6)
    close(state.x, (1, 0.3), 0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"contraction": 1}, "contraction"), ({"poll": "all"}, "poll"), ({"forcing": -1}, "forcing")],
)
def test_options_are_checked(options, words):
    with pytest.raises(ValueError, match=words):
        GeneratingSetSearch(**options)


def test_a_curved_set_is_refused():
    with pytest.raises(ValueError, match="not Ball"):
        limits = {"constraints": trjax.sets.Ball(1), "solver": GeneratingSetSearch()}
        trjax.minimize(jnp.sum, np.ones(2), **limits)
