"""Generating set search beside SciPy's solvers without derivatives.

`robustness` runs CUTEst's problems with n <= 10 and only bounds or linear constraints. A problem is
solved at the first feasible call that comes within 1e-5 of the possible decrease, which is measured
from the projected start to the best feasible value that any solver, or SLSQP, finds.
`speed` solves a batch of linearly constrained problems. `theorem` measures chi on failed polls.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import trjax

from .common import compile_timed, print_machine, print_table, rounded, time_in_turns
from .cutest_problems import load

BUDGETS = (10, 25, 50, 100, 250, 500)  # times n
FEASIBLE = 1e-8


class Spent(Exception):
    pass


class Linear:
    """A problem with lower <= A x <= upper, which records its calls."""

    def __init__(self, case, matrix, lower, upper):
        self.name, self.size, self.rows = case.name, len(case.start), (matrix, lower, upper)
        absent = np.full(self.size, np.inf)
        self.bounds = (-absent, absent) if case.lower is None else (case.lower, case.upper)
        self.function, self.gradient = jax.jit(case.objective), jax.jit(jax.grad(case.objective))
        sets = [trjax.sets.Polyhedron(*self.rows)] if len(matrix) else []
        self.limits = {"lower": self.bounds[0], "upper": self.bounds[1], "constraints": sets}
        self.start = np.asarray(search(case.start, self, 1).x)

    def violation(self, x):
        values = np.r_[x, self.rows[0] @ x]
        lower, upper = np.r_[self.bounds[0], self.rows[1]], np.r_[self.bounds[1], self.rows[2]]
        return np.max(np.maximum(lower - values, values - upper) / np.maximum(1, np.abs(values)))

    def __call__(self, x):
        if len(self.calls) >= BUDGETS[-1] * self.size:
            raise Spent
        self.calls.append((float(self.function(x)), self.violation(x)))
        return self.calls[-1][0]


def as_linear(case):
    """The problem, if its constraints have the same Jacobian at scattered points."""
    parts = [part or (lambda x: x[:0]) for part in (case.equalities, case.inequalities)]
    rows = jax.jit(lambda x: jnp.concatenate([part(x) for part in parts]))
    points = case.start + np.random.default_rng(0).normal(size=(3, len(case.start)))
    matrix, *others = np.asarray(jax.jit(jax.vmap(jax.jacfwd(rows)))(points))
    if not np.allclose(others, matrix, rtol=1e-12, atol=0):
        return None
    lower = -np.asarray(rows(0 * case.start))
    is_equality = np.arange(len(lower)) < len(parts[0](case.start))
    return Linear(case, matrix, lower, np.where(is_equality, lower, np.inf))


CURRENT = []
BOX = trjax.blackbox(lambda x: CURRENT[-1](x))  # one function, so that like shapes share a program


def search(start, problem, budget):
    CURRENT[:], problem.calls = [problem], []
    solver = trjax.GeneratingSetSearch(max_evaluations=budget)
    return trjax.minimize(BOX, start, solver=solver, max_steps=budget, **problem.limits)


def with_scipy(method, problem, **options):
    problem.calls, (matrix, lower, upper) = [], problem.rows
    rows = [each for each in (lower == upper, lower < upper) if each.any()]
    constraints = [scipy.optimize.LinearConstraint(matrix[k], lower[k], upper[k]) for k in rows]
    try:
        scipy.optimize.minimize(
            problem,
            problem.start,
            method=method,
            jac=(lambda x: np.array(problem.gradient(x))) if method == "SLSQP" else None,
            bounds=scipy.optimize.Bounds(*problem.bounds),
            constraints=() if method == "Nelder-Mead" else constraints,
            options=options,
        )
    except (Spent, ValueError):  # COBYLA refuses fixed variables beside linear constraints
        return


SOLVERS = {
    "trjax": lambda problem: search(problem.start, problem, BUDGETS[-1] * problem.size),
    "COBYLA": lambda problem: with_scipy("COBYLA", problem, tol=1e-10, maxiter=10**6),
    "COBYQA": lambda problem: with_scipy(
        "COBYQA", problem, final_tr_radius=1e-10, maxfev=10**6, maxiter=10**6
    ),
    "Nelder-Mead": lambda problem: with_scipy(
        "Nelder-Mead", problem, xatol=1e-10, fatol=0, maxfev=10**6, maxiter=10**6
    ),
    "SLSQP": lambda problem: with_scipy("SLSQP", problem, ftol=1e-14, maxiter=1000),
}


def problems(names):
    for kind in ("unconstrained", "bounded", "constrained"):
        for case in load(kind, names):
            problem = len(case.start) <= 10 and as_linear(case)
            if problem and problem.calls and np.isfinite(problem.calls[0][0]):
                yield problem


def calls_needed(records, first):
    """For each solver, the number of the call that solved the problem, or infinity."""
    values = {
        name: np.where((calls[:, 1] <= FEASIBLE) & np.isfinite(calls[:, 0]), calls[:, 0], np.inf)
        for name, calls in records.items()
    }
    best = min(first, *(each.min(initial=np.inf) for each in values.values()))
    good = {name: each <= best + 1e-5 * (first - best) for name, each in values.items()}
    return {name: np.argmax(each) + 1 if each.any() else np.inf for name, each in good.items()}


def robustness(names):
    shown, needed, outside = list(SOLVERS)[:-1], [], dict.fromkeys(SOLVERS, 0)
    for problem in problems(names):
        first, records = problem.calls[0][0], {}
        for name, solve in SOLVERS.items():
            solve(problem)
            records[name] = np.reshape(problem.calls, (-1, 2))
            outside[name] += np.sum(records[name][:, 1] > 1e-12)
        counts = calls_needed(records, first)
        needed.append([counts[name] / problem.size for name in shown])
        print(f"{problem.name:12}", *(f"{name} {counts[name]:<6}" for name in shown), flush=True)
    solved = np.sum(np.array(needed)[:, :, None] <= BUDGETS, axis=0)
    print_table(
        [f"Solved, of {len(needed)}", *(f"{each} n" for each in BUDGETS), "Infeasible calls"],
        [[name, *row, outside[name]] for name, row in zip(shown, solved, strict=True)],
    )


def speed(lanes=1024, looped=64):
    random = np.random.default_rng(0)
    centres, limits = random.normal(size=(lanes, 4)), random.uniform(0.2, 1, (lanes, 3))
    matrix, start = random.normal(size=(3, 4)), np.zeros(4)

    def objective(x, centre, library=jnp):
        gap = x - centre
        return library.sum(library.cosh(gap)) + 0.5 * library.sum((gap[1:] - gap[:-1]) ** 2)

    def lane(solver, centre, limit):
        rows = trjax.sets.Polyhedron(matrix, upper=limit)
        keywords = {"lower": -1, "upper": 1, "constraints": rows, "solver": solver}
        return trjax.minimize(objective, start, centre, tol=1e-6, **keywords).x

    def cobyqa(centre, limit):
        rows = scipy.optimize.LinearConstraint(matrix, ub=limit)
        keywords = {"bounds": [(-1, 1)] * 4, "constraints": rows, "method": "COBYQA"}
        return scipy.optimize.minimize(objective, start, (centre, np), tol=1e-6, **keywords).x

    truth = jax.jit(jax.vmap(lambda *data: lane(None, *data)))(centres, limits)
    batch = jax.vmap(lambda *data: lane(trjax.GeneratingSetSearch(), *data))
    compiled, compile_seconds = compile_timed(batch, centres, limits)
    runs = {
        "trjax": lambda: compiled(centres, limits),
        "COBYQA": lambda: np.array([*map(cobyqa, centres[:looped], limits[:looped])]),
    }
    results, seconds = time_in_turns(runs, 3)
    rates = {name: len(results[name]) / seconds[name] for name in runs}
    rows = []
    for name, x in results.items():
        errors = np.max(np.abs(x - truth[: len(x)]), axis=1)
        ratio = rates[name] / rates["COBYQA"]
        spread = (f"{each:.0e}" for each in (np.median(errors), errors.max()))
        rows.append([name, rounded(rates[name]), rounded(ratio), *spread])
    print_table(["Solver", "Solves a second", "Over COBYQA", "Median error in x", "Largest"], rows)
    print(f"Compiling took {compile_seconds:.1f} s.\n")


def broyden(x):
    first, second = (3 - 2 * x[0]) * x[0] - 2 * x[1] + 1, (3 - 2 * x[1]) * x[1] - x[0] + 1
    return jnp.abs(first) ** (7 / 3) + jnp.abs(second) ** (7 / 3)


def stationarity(gradient, matrix, slack):
    """chi: the most that -gradient . w reaches over feasible w of length at most one."""
    size = np.linalg.norm(gradient)
    # By duality, chi = min over y >= 0 of |gradient + A^T y| + y . slack.
    bound = lambda y: np.linalg.norm(gradient + matrix.T @ y) + y @ slack
    candidates = [
        scipy.optimize.nnls(np.r_[matrix.T, [weight * slack]], np.r_[-gradient, 0])[0]
        for weight in np.logspace(-8, 8, 65)
    ]
    return min(size, *map(bound, candidates))


def failed_polls(function, start, matrix, limits):
    """The step length and an upper bound on chi, at each failed poll of the paper's method."""
    solver = trjax.GeneratingSetSearch(model=False, initial=0.3, forcing=1e-4)
    rows = trjax.sets.Polyhedron(matrix, upper=limits)
    problem, found = trjax.Problem(function, constraints=rows), []
    state, gradient = solver.init(problem, start, tol=1e-7), jax.jit(jax.grad(function))
    while state.status == trjax.Status.RUNNING:
        last, state = state, solver.step(problem, state)
        if state.value == last.value:
            slack = np.maximum(limits - matrix @ np.asarray(last.x), 0)
            found.append((last.radius, stationarity(np.asarray(gradient(last.x)), matrix, slack)))
    return np.array(found)


def pyramid(faces):
    angles = 2 * np.pi * np.arange(faces) / faces
    return np.c_[np.cos(angles), np.sin(angles), np.ones(faces)], np.zeros(faces)


BROYDEN_ROWS = np.array([[1.0, 1], [1, -2], [-2, 1]]), np.array([-1, 1.5, 1.5])
EXAMPLES = {
    "Broyden": (broyden, [-0.9, -0.9], *BROYDEN_ROWS),
    "apex of 8 faces": (lambda x: x @ x - 2 * x[2], [0.2, 0.1, -1], *pyramid(8)),
}


def theorem():
    rows = []
    for name, example in EXAMPLES.items():
        lengths, chi = failed_polls(*example).T
        rows.append([name, len(chi), f"{lengths.min():.0e}", f"{np.max(chi / lengths):.2g}"])
    print_table(["Problem", "Failed polls", "Last length", "Largest chi / length"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["theorem", "speed", "robustness"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--problems", nargs="+", help="names for robustness; by default all")
    options = parser.parse_args()
    print_machine()
    warnings.simplefilter("ignore")
    runs = {"theorem": theorem, "speed": speed, "robustness": lambda: robustness(options.problems)}
    for part in options.parts:
        runs[part]()


if __name__ == "__main__":
    main()
