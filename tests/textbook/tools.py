"""What the transcriptions share. They use NumPy alone, apart from the problems' derivatives."""

import jax
import numpy as np

import trjax


def derivatives(function):
    """The function and its first two derivatives, each from and to NumPy."""
    orders = (function, jax.jacobian(function), jax.hessian(function))
    return [lambda x, compiled=jax.jit(each): np.asarray(compiled(x)) for each in orders]  # noqa: B008


def in_ball(gradient, matrix, radius):
    """The minimiser of a quadratic in a ball, by bisection. It leaves out the hard case."""
    values, vectors = np.linalg.eigh(matrix)
    step_at = lambda shift: -vectors @ (vectors.T @ gradient / (values + shift))
    if values[0] > 0 and np.linalg.norm(step_at(0)) <= radius:
        return step_at(0)
    low = max(0, -values[0])
    high = low + np.linalg.norm(gradient) / radius
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(step_at(middle)) > radius else (low, middle)
    return step_at(high)


def bfgs(matrix, step, change):
    if step @ change <= 0:
        return matrix
    image = matrix @ step
    return (
        matrix
        + np.outer(change, change) / (step @ change)
        - np.outer(image, image) / (step @ image)
    )


def states_of(solver, problem, start, tol):
    """Each state, from the first to the one that has converged."""
    states = [solver.init(problem, np.array(start, float), tol=tol)]
    while states[-1].status == trjax.Status.RUNNING and len(states) < 300:
        states.append(solver.step(problem, states[-1]))
    assert states[-1].status == trjax.Status.CONVERGED
    return states
