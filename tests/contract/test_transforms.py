"""Lanes are independent, derivatives are right, dtypes follow the start, and it compiles once."""

import jax
import jax.numpy as jnp
import numpy as np

import trjax
from trjax import Status

from ..helpers import close, equations_of, rosenbrock
from .menu import batch_gradient, case, solve
from .solvers import every_solver

pytestmark = every_solver


def test_one_bad_lane_harms_no_other(entry):
    cases = [case("parabola", (0, 0), a) for a in (1, 2, 0, np.nan, -1)]
    gradient, x, status = batch_gradient(entry, cases, (1, 0, 0, 0, 0))
    close(x[:2, 0], (1, 0.5))
    failures = [Status.UNBOUNDED, Status.NONFINITE, Status.UNBOUNDED]
    assert list(status) == [Status.CONVERGED, Status.CONVERGED, *failures]
    close(gradient["p"][np.array([0, 1, 2, 4])], (-1, -0.25, 0, 0))
    assert gradient["p"][3] == 0
    assert not np.any(gradient["start"]) and not np.any(gradient["upper"])


def test_failed_lanes_leave_a_shared_gradient_finite(entry):
    good = [case("parabola", (0, 0), 1), case("parabola", (0, 0), 2)]
    bad = [case("log", (-1, 0), 1), case("bowl", (0, 0), 1, lower=1, upper=0)]
    bad.append(case("bowl", (0, 0), 1, factor=np.nan))
    gradient, _, status = batch_gradient(entry, bad + good, (1, 0, 0, 0, 0))
    assert list(status[:3]) == [Status.NONFINITE, Status.INVALID, Status.NONFINITE]
    close(gradient["shared"], -1.5)
    gradient, _, _ = batch_gradient(entry, bad + bad[:2], (1, 1, 1, 1, 1))
    assert gradient["shared"] == 0 and not np.any(gradient["p"])


def test_derivatives_at_and_off_bounds(entry):
    cases = [
        case("chain", (0, 0), 2, upper=(1, np.inf)),
        case("chain", (0, 0), 2, upper=(5, np.inf)),
        case("chain", (2, 2), 2),  # starts at the answer
        case("exponential", (0, 0), 2),
        case("valley", (5, -1), 2),  # singular
    ]
    gradients = [batch_gradient(entry, cases, weights)[0] for weights in np.eye(5)]
    by_p = np.array([each["p"] for each in gradients]).T
    by_upper = np.array([each["upper"][:, 0] for each in gradients]).T
    # The columns are x, y, the value and the two bound multipliers.
    close(by_p[0], (0, 0, 2, 2, 0))
    close(by_upper[0], (1, 1, -2, -2, 0))
    close(by_p[1:3], [(1, 1, 0, 0, 0)] * 2)
    close(by_p[3], (0.5, 0.5, -np.log(2), 0, 0))
    # Which of the valley's minimisers it follows depends on the solver's scale.
    share = by_p[4, 0] if entry.interior else 0.5
    close(by_p[4], (share, 1 - share, 0, 0, 0), 1e-7)
    assert not np.any(by_upper[1:])


def test_a_lane_is_the_same_alone_and_in_a_batch(entry):
    limits = [((1, -np.inf), (1, np.inf)), ((-np.inf, 2), (np.inf, 2)), (-np.inf, np.inf)]
    cases = [case("coupled", (0, 0), lower=low, upper=high) for low, high in limits]
    cases += [case("rosenbrock", (-1.2, 1)), case("log", (10, 1))]
    _, x, _ = batch_gradient(entry, cases, np.zeros(5))
    close(x[:2], [(1, 2.5), (1, 2)])
    close(x, [solve(entry, each).x for each in cases], 1e-9)


def test_float32_with_x64_on_inside_scan(entry):
    def turn(_, offset):
        wide = lambda x: (rosenbrock(x) + offset).astype(jnp.float64)
        solution = trjax.minimize(
            entry.pose(wide),
            jnp.float32([-1.2, 1]),
            solver=entry.solver,
            constraints=entry.constraints,
        )
        return None, solution

    solution = jax.lax.scan(turn, None, jnp.float32([0, 1e4]))[1]
    floats = [leaf for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"]
    assert {leaf.dtype for leaf in floats} == {np.dtype("float32")}
    assert np.all(solution.success)
    close(solution.x, 1, 5e-4)


def test_steps_by_hand_compile_once_and_resume_exactly(entry):
    traces = []

    def counted(x, a):
        traces.append(None)
        return rosenbrock(x, a)

    solver, problem = (
        entry.solver,
        trjax.Problem(entry.pose(counted), 1.0, constraints=entry.constraints),
    )
    states, step = [solver.init(problem, [-1.2, 1.0])], jax.jit(solver.step)
    close(states[0].value, 24.2)
    while states[-1].status == Status.RUNNING:
        with jax.debug_nans():
            states.append(step(problem, states[-1]))
        moved = np.linalg.norm(states[-1].x - states[-2].x, np.inf if entry.separable else 2)
        assert moved <= states[-2].radius * (1 + 1e-9) and states[-1].reference >= states[-1].value
    assert len(traces) == 2 and states[-1].steps == len(states) - 1
    close(states[-1].x, 1, 1e-7)
    again = step(problem, states[-1])
    assert jax.tree.all(jax.tree.map(np.array_equal, again, states[-1]))

    resumed = trjax.solve(problem, states[7], solver, max_steps=5).state
    assert resumed.steps == 12 and resumed.status == Status.RUNNING
    close(resumed.x, states[12].x, 1e-9)
    warm = trjax.solve(
        trjax.Problem(entry.pose(counted), 1.001, constraints=entry.constraints), states[-1], solver
    )
    assert warm.success and 0 < warm.steps < states[-1].steps / 2
    close(warm.x, (1.001, 1.001**2), 1e-7)


def test_a_resumed_run_obeys_its_new_tolerance_and_bounds(entry):
    def solve(start, upper, tol, steps=1000):
        limits = {"upper": upper, "constraints": entry.constraints}
        problem = trjax.Problem(entry.pose(rosenbrock), 1.0, **limits)
        return trjax.solve(problem, start, entry.solver, tol=tol, max_steps=steps)

    rough = solve([-1.2, 1.0], 2.0, 1e-1)
    fine = solve(rough.state, 2.0, 1e-9)
    assert rough.success and rough.optimality > 1e-9 and fine.success and fine.optimality <= 1e-9
    close(fine.x, 1, 1e-7)
    for earlier in (fine, solve([-1.2, 1.0], 2.0, 1e-9, steps=8)):
        bounded = solve(earlier.state, 0.5, 1e-9)
        assert bounded.success
        close(bounded.x, (0.5, 0.25), 1e-7)
    released = solve(bounded.state, 2.0, 1e-9)
    assert released.success
    close(released.x, 1, 1e-7)


def test_program_is_portable_and_does_not_grow_with_the_batch(entry):
    def function(x, a):
        return rosenbrock(x, a)

    def total(a):
        lane = lambda a: trjax.minimize(
            entry.pose(function, 3),
            jnp.zeros(3, "f4"),
            a,
            upper=2,
            solver=entry.solver,
            constraints=entry.constraints,
        )
        return jnp.sum(jax.vmap(lane)(a).x)

    gradient = jax.jit(jax.grad(total))
    few, many = (equations_of(gradient, np.ones(lanes, "f4")) for lanes in (10, 100_000))
    assert len(few) == len(many)
    assert not any("callback" in equation.primitive.name for equation in few)
    for equation in few:
        if equation.primitive.name == "dot_general":
            assert set(equation.params["precision"]) == {jax.lax.Precision.HIGHEST}
    exported = jax.export.export(gradient, platforms=["cuda", "tpu"])(np.ones(10, "f4"))
    assert exported.platforms == ("cuda", "tpu")
