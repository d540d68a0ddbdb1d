"""Solves whose states are in `released/`. Running this with trjax at 65d8fe1 wrote them, and at
bae0a0d those in format 1.
"""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import trjax

FOLDER = Path(__file__).parent / "released"
POINTS = np.array([[1.0, 0], [0, 2], [-1, 1], [3, 1]])
SEEN = 1.5 * POINTS @ np.array([[0.6, 0.8], [-0.8, 0.6]]) + [1, 2]


def misfit(x):
    cosine, sine, *shift = x["pose"].unit_complex_xy
    rotation = jnp.array([[cosine, sine], [-sine, cosine]]) / jnp.hypot(cosine, sine)
    return x["scale"] * POINTS @ rotation + jnp.array(shift) - SEEN


def solves(group):
    """By name: the problem, the start and the solver."""
    start = {"pose": group(np.array([1.0, 0, 0, 0])), "scale": 1.0}
    cost, limit = lambda x: jnp.sum(misfit(x) ** 2), trjax.Inequality(lambda x: x["scale"], upper=9)
    fit = trjax.Problem.least_squares(misfit, lower={"pose": None, "scale": 0.1})
    return {
        "fit": (fit, start, trjax.TrustRegion()),
        "sqp": (trjax.Problem(cost, constraints=limit), start, trjax.SQP()),
    }


if __name__ == "__main__":
    import jaxlie

    jax.config.update("jax_enable_x64", True)
    for name, solve in solves(jaxlie.SE2).items():
        solution = trjax.solve(*solve, max_steps=2)
        if has_save := hasattr(trjax, "save"):
            trjax.save(FOLDER / f"{name}.trjax", solution)
        suffix = "" if has_save else "_format1"
        eqx.tree_serialise_leaves(FOLDER / f"{name}{suffix}.eqx", solution.state)
        print(name, solution.x["pose"].unit_complex_xy, solution.value)
