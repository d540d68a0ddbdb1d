import jax.numpy as jnp
import numpy as np

import trjax


def test_a_few_nearly_kinked_terms_do_not_hold_up_a_large_problem():
    side = 48
    x, y = np.meshgrid(*[np.linspace(0, 1, side + 2)] * 2)
    frame = 2 * np.sin(2 * np.pi * (x + y)) + np.cos(4 * np.pi * x)
    frame[1:-1, 1:-1] = 0

    def area(interior):
        heights = (frame + jnp.pad(interior, 1)) * side
        across, along = jnp.diff(heights, axis=0), jnp.diff(heights, axis=1)
        halves = (across[:, :-1], along[:-1]), (across[:, 1:], along[1:])
        return sum(jnp.mean(jnp.sqrt(1 + a**2 + b**2)) for a, b in halves)

    # tol=None promises a gradient of only 4e-11 of its terms. Rounding decides if it gets further.
    solution, default = (trjax.minimize(area, np.zeros((side, side)), tol=x) for x in (1e-12, None))
    assert solution.success and solution.optimality < 1e-12 and solution.steps < 80
    assert default.success and default.steps < 80 and abs(default.value - solution.value) < 1e-13
