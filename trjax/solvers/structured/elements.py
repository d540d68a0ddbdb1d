"""The elements' models: evaluating them, learning them, and summing them.

The penalty of an augmented Lagrangian is one last element, of all the variables and matrix-free.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.arithmetic import Flag, Scalar, Vector, dot, finite_part, huge, select
from ...linalg.probing import diagonal_size, row_sizes
from ...linalg.quadratic import Quadratic
from ...models.base import AbstractModel, Move
from ...models.evaluators import Local, exact_local, with_matrix
from ...models.secant import measured_terms
from ...problem.lagrangian import Sum
from ...problem.objective import Objective
from ...problem.partitioned import Entries, Partitioned, diagonals, times_each
from ...problem.problem import FlatProblem
from ..common.noise import rounding_error
from ..state import Point
from .rules import Decreases, PerElement


class Expansion(NamedTuple):
    values: PerElement
    gradients: Entries
    memory: Any  # the Hessians, or what a secant model keeps. For the penalty, its diagonal.


def split(objective: Objective) -> tuple[Any, Objective | None]:
    """The separable part, and the penalty if there is one."""
    return (objective.base, objective.term) if isinstance(objective, Sum) else (objective, None)


class Models:
    """Each method takes or returns one `Expansion` for each group, and then the penalty's."""

    def __init__(self, problem: FlatProblem, model: AbstractModel) -> None:
        self.problem, self.model = problem, with_matrix(model)
        self.model.sees_saddles = False  # their sum is matrix-free
        self.objective: Partitioned = split(problem.objective)[0]
        self.groups, self.penalty = self.objective.groups, split(problem.objective)[1]

    def gather(self, vector: Vector) -> list[Entries]:
        last = [] if self.penalty is None else [vector[:, None]]
        return [group.gather(vector) for group in self.groups] + last

    def blank(self, x: Vector) -> list[Expansion]:
        memory = jax.vmap(self.model.blank, 1, -1)
        parts = [jnp.zeros_like(each) for each in self.gather(x)]
        blanks = [Expansion(each[0], each, memory(each)) for each in parts[: len(self.groups)]]
        return blanks + [Expansion(each[0], each, each[:, 0]) for each in parts[len(self.groups) :]]

    def evaluate(self, x: Vector, last: list[Expansion], first: Flag) -> list[Expansion]:
        """The memory of each is what its model found at x."""
        evaluate = lambda element, x: self.model.evaluate(element, x, None, first)
        found = [Expansion(*self.objective.each_element(each, x, evaluate)) for each in self.groups]
        if self.penalty is not None:
            gradient, value = self.penalty.gradient_and_value(x)
            diagonal = diagonal_size(self.penalty.hessian_operator(x), last[-1].memory, first)
            found.append(Expansion(value[None], gradient[:, None], finite_part(diagonal)))
        return found

    def point(self, x: Vector, expansions: list[Expansion]) -> Point:
        gradient = self.objective.assemble([each.gradients for each in self._own(expansions)], x)
        gradient += 0 if self.penalty is None else expansions[-1].gradients[:, 0]
        return Point(x, jnp.sum(jnp.stack([jnp.sum(each.values) for each in expansions])), gradient)

    def start(
        self, old: list[Expansion], new: list[Expansion], x: Vector, cold: Flag
    ) -> list[Expansion]:
        if self.model.is_exact:
            return new
        begin = lambda memory, x, gradient: self.model.start(memory, None, x, gradient, cold)
        started = [
            after._replace(
                memory=jax.vmap(begin, -1, -1)(before.memory, x, finite_part(after.gradients))
            )
            for before, after, x in zip(self._own(old), new, self.gather(x), strict=False)
        ]
        return started + new[len(started) :]

    def update(self, old: list[Expansion], new: list[Expansion], move: Move) -> list[Expansion]:
        """Of `move`, the change of gradient is left to the elements."""
        if self.model.is_exact:
            return select(move.accepted, new, old)
        learn = lambda memory, *fields: self.model.update(
            memory, None, Move._make(fields + move[3:])
        )
        updated = []
        inputs = zip(self._own(old), new, self.gather(move.x), self.gather(move.step), strict=False)
        for before, after, x, step in inputs:
            change = finite_part(after.gradients) - before.gradients
            memory = jax.vmap(learn, -1, -1)(before.memory, x, step, change)
            updated.append(Expansion(*select(move.accepted, after[:2], before[:2]), memory))
        return updated + select(move.accepted, new[len(updated) :], old[len(updated) :])

    def local(self, point: Point, expansions: list[Expansion]) -> tuple[Local, Scalar]:
        """The summed model, and about the largest absolute row sum of its Hessian."""
        x, hessians = point.x, self._hessians(expansions)
        sizes = [jnp.abs(each) for each in hessians]
        diagonal = self.objective.assemble([diagonals(each) for each in sizes], x)
        product = lambda vector: self.objective.product(hessians, vector)
        magnitude = lambda size: self.objective.product(sizes, size)
        if self.penalty is not None:
            own, own_magnitude, extra = product, magnitude, self.penalty.hessian_operator(x)
            diagonal += expansions[-1].memory
            product = lambda vector: own(vector) + finite_part(extra(vector))
            magnitude = lambda size: (
                own_magnitude(size)
                + jnp.maximum(expansions[-1].memory * size, finite_part(row_sizes(extra, size, 1)))
            )
        local = exact_local(Quadratic(point.gradient, product), diagonal, magnitude, "evened")
        if not self.model.is_exact:
            local = local._replace(terms=measured_terms(self.problem, x, point.gradient, diagonal))
        return local, jnp.max(magnitude(jnp.ones_like(x)))

    def decreases(
        self,
        x: Vector,
        step: Vector,
        old: list[Expansion],
        new: list[Expansion],
        height: Scalar,
        measured: Scalar | float,
        precision: float,
    ) -> Decreases:
        """No term that cancels within an element is taken to be larger than `height`, and the
        `measured` noise of the sum may be that of any element. With a `precision` of zero,
        the values count as exact."""
        steps, sizes = self.gather(step), self.gather(jnp.abs(x))
        error = lambda terms: rounding_error(terms, precision)
        hessians = self._hessians(old)
        images = list(map(times_each, hessians, steps))
        terms = [
            times_each(jnp.abs(each), size) for each, size in zip(hessians, sizes, strict=False)
        ]
        if self.penalty is not None:
            images.append(finite_part(self.penalty.hessian_operator(x)(step))[:, None])
            terms.append(old[-1].memory[:, None] * sizes[-1])
        inner = jax.vmap(dot, 1)

        def of_group(
            before: Expansion,
            after: Expansion,
            step: Array,
            size: Array,
            image: Array,
            terms: Array,
        ) -> Decreases:
            finite = jnp.isfinite(after.values) & jnp.all(jnp.isfinite(after.gradients), axis=0)
            values, gradients = select(finite, after[:2], before[:2])
            slopes, actual = jnp.abs(before.gradients), before.values - values
            cancelled = jnp.minimum(inner(terms, size), height)
            rounding = error(jnp.abs(before.values) + inner(slopes, size) + cancelled) + measured
            # Where the values cannot tell better, the gradients decide.
            estimate = -inner(before.gradients + gradients, step) / 2
            actual = jnp.where(jnp.abs(actual - estimate) <= rounding, estimate, actual)
            noise = error(inner(terms + slopes, jnp.abs(step)))
            if self.problem.is_coupled:  # a projection's rounding error works against the force
                noise += error(jnp.sum(slopes, axis=0) * jnp.max(jnp.abs(x)))
            actual = jnp.where(finite, actual, -(huge(x) ** 0.75))
            return Decreases(actual, -inner(before.gradients + image / 2, step), noise)

        parts = map(of_group, old, new, steps, sizes, images, terms)
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def _own(self, expansions: list[Expansion]) -> list[Expansion]:
        return expansions[: len(self.groups)]

    def _hessians(self, expansions: list[Expansion]) -> list[Any]:
        exact = self.model.is_exact
        return [each.memory if exact else each.memory.matrix for each in self._own(expansions)]
