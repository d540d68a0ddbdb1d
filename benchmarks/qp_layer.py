"""A batch of quadratic programs on polyhedra and their gradient, beside qpax.

Errors are against the solution of the optimality conditions on the right active set, in NumPy.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import qpax

import trjax

from .common import compile_timed, print_machine, print_table, time_in_turns


def make(lanes, size, count, spread=1.0):
    """With a planted answer. At a small `spread`, the rows come in nearly parallel pairs."""
    random = np.random.default_rng(0)
    half, rows = random.normal(size=(lanes, size, size)), random.normal(size=(lanes, count, size))
    rows[:, 1::2] = (1 - spread) * rows[:, :-1:2] + spread * rows[:, 1::2]
    hessian = half @ half.mT / size + 0.1 * np.eye(size)
    x, active = random.normal(size=(lanes, size)), random.random((lanes, count)) < 0.5
    amounts = random.uniform(0.1, 1, (lanes, count))
    slope = -np.matvec(hessian, x) - np.vecmat(active * amounts, rows)
    limits = np.matvec(rows, x) + ~active * amounts * spread
    held = active[..., None] * rows
    system = np.block([[hessian, held.mT], [held, ~active[..., None] * np.eye(count)]])
    pulled = np.linalg.solve(system, np.pad(x, [(0, 0), (0, count)])[..., None])[:, :size, 0]
    return (slope, hessian, rows, limits), x, -pulled


def with_trjax(slope, hessian, rows, limits):
    cost, inside = (
        lambda x: x @ (hessian @ x / 2 + slope),
        trjax.sets.Polyhedron(rows, upper=limits),
    )
    solution = trjax.minimize(cost, 0 * slope, constraints=inside)
    return solution.x, solution.success


def with_qpax(slope, hessian, rows, limits):
    options = {"solver_tol": 1e-8, "target_kappa": 1e-8}
    x = qpax.solve_qp_primal(hessian, slope, rows[:0], limits[:0], rows, limits, **options)
    return x, True


def layer(solve):
    def loss(*data):
        x, solved = jax.vmap(solve)(*data)
        return jnp.sum(x**2) / 2, (x, solved)

    return jax.grad(loss, has_aux=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=[1024, 20, 14])
    shape, rows = parser.parse_args().shape, []
    print_machine()
    solvers = {"trjax": with_trjax, "qpax": with_qpax}
    built = {name: compile_timed(layer(x), *make(*shape)[0]) for name, x in solvers.items()}
    for spread in (1.0, 1e-3, 1e-6):
        data, answers, slopes = make(*shape, spread)
        runs = {name: lambda x=x, data=data: x[0](*data) for name, x in built.items()}
        results, seconds = time_in_turns(runs, 3)
        for name, (gradient, (x, solved)) in results.items():
            pairs = (x, answers), (gradient, slopes)
            right = [np.mean(np.max(np.abs(a - b), axis=1) <= 1e-4) for a, b in pairs]
            shares = (f"{each:.1%}" for each in (np.mean(solved), *right))
            rows.append((spread, name, *shares, f"{seconds[name]:.3f}", f"{built[name][1]:.1f}"))
    header = "Spread of rows", "Solver", "Success", "x right", "Gradient right", "s", "Compile s"
    print_table(header, rows)


if __name__ == "__main__":
    main()
