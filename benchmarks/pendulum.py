"""Pendulum swing-up by direct collocation, for a batch of masses: derivatives and warm starts."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import trjax

from .common import compile_timed, print_machine, print_table

KNOTS, DURATION, MOST_TORQUE = 50, 4.0, 4.0
STEP = DURATION / (KNOTS - 1)
START = {"angle": np.linspace(0, np.pi, KNOTS), "speed": np.zeros(KNOTS), "torque": np.zeros(KNOTS)}


def effort(path, mass):
    return jnp.trapezoid(path["torque"] ** 2, dx=STEP)


def defects(path, mass):
    """The trapezoidal rule's, and those of the two ends."""
    angle, speed = path["angle"], path["speed"]
    acceleration = (path["torque"] - 0.1 * speed) / mass - 9.81 * jnp.sin(angle)
    defect = lambda value, rate: jnp.diff(value) - STEP * (rate[1:] + rate[:-1]) / 2
    ends = jnp.stack([angle[0], speed[0], angle[-1] - jnp.pi, speed[-1]])
    return defect(angle, speed), defect(speed, acceleration), ends


def problem(mass):
    limit = lambda torque: {"angle": None, "speed": None, "torque": torque}
    limits = {"lower": limit(-MOST_TORQUE), "upper": limit(MOST_TORQUE)}
    return trjax.Problem(effort, mass, constraints=trjax.Equality(defects), **limits)


def cost(mass):
    solution = trjax.solve(problem(mass), START)
    return solution.value, solution


def main():
    print_machine()
    masses = np.linspace(0.55, 0.9, 8)
    cold, compiling = compile_timed(jax.vmap(jax.value_and_grad(cost, has_aux=True)), masses)
    started = time.perf_counter()
    (values, solutions), slopes = jax.block_until_ready(cold(masses))
    seconds = time.perf_counter() - started
    warm = jax.jit(jax.vmap(lambda mass, state: trjax.solve(problem(mass), state)))
    # From warm starts, so that both sides follow the same local minimum.
    above, below = (warm(masses + change, solutions.state).value for change in (1e-5, -1e-5))
    differences = (above - below) / 2e-5
    heavier = warm(1.01 * masses, solutions.state), cold(1.01 * masses)[0][1]
    columns = {
        "mass": masses.round(2),
        "solved": solutions.success & heavier[0].success & heavier[1].success,
        "cost": [f"{each:.4f}" for each in values],
        "knots at the limit": np.sum(solutions.bound_multipliers["torque"] != 0, axis=1),
        "d cost / d mass": [f"{each:.5f}" for each in slopes],
        "relative error": [f"{each:.0e}" for each in np.abs(slopes / differences - 1)],
        "1% heavier: warm steps": heavier[0].steps,
        "cold steps": heavier[1].steps,
    }
    print_table(list(columns), zip(*columns.values(), strict=True))
    print(f"Values and gradients took {seconds:.2f} s, after {compiling:.1f} s of compiling.")


if __name__ == "__main__":
    main()
