"""Parts as a user would write them."""

from collections.abc import Callable

import jax.numpy as jnp

import trjax


class Shifted(trjax.steps.AbstractStep):
    """A few Newton iterations on the secular equation, from a shift that is definite."""

    iterations: int = 4
    solver: Callable = jnp.linalg.solve

    def solve(self, quadratic, radius):
        matrix, gradient = quadratic.matrix(), quadratic.gradient
        rows = jnp.sum(jnp.abs(matrix), axis=1)
        identity = jnp.eye(len(rows), dtype=rows.dtype)
        step = -self.solver(matrix, gradient)
        shift = jnp.max(rows - 2 * jnp.diag(matrix), initial=0) + 1e-3
        for _ in range(self.iterations):
            fits = (step @ step <= radius**2) & (step @ gradient < 0) & (quadratic(step) < 0)
            step = jnp.where(fits, step, -self.solver(matrix + shift * identity, gradient))
            shift *= 4
        return step


class Steepest(trjax.steps.AbstractStep):
    def solve(self, quadratic, radius):
        slope = jnp.linalg.norm(quadratic.gradient)
        direction = -quadratic.gradient / slope
        curvature = direction @ quadratic.product(direction)
        return direction * jnp.where(curvature * radius > slope, slope / curvature, radius)


class Broyden(trjax.models.AbstractModel):
    """Powell's symmetric Broyden update."""

    def init(self, x, gradient):
        return jnp.eye(len(x))

    def update(self, memory, move):
        step, square = move.step, move.step @ move.step
        error = (move.gradient_change - memory @ step) / square
        both = jnp.outer(error, step) + jnp.outer(step, error)
        return memory + both - (error @ step) * jnp.outer(step, step) / square

    def curvature(self, objective, x, memory):
        return memory


class Halving(trjax.cauchy.AbstractCauchy):
    def search(self, quadratic, feasible, radius):
        lengths = 0.5 ** jnp.arange(6, dtype=radius.dtype)
        steps = jnp.stack([feasible.project(-each * quadratic.gradient) for each in lengths])
        values = jnp.stack([quadratic(each) for each in steps])
        return steps[jnp.argmin(values)]
