"""Fit NIST's Thurber data, bootstrap the fit in one batch, and differentiate through it."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..api.covariance import covariance
from ..api.minimize import least_squares
from . import thurber


def _first_parameter(mobility: Array) -> tuple[Array, Any]:
    solution = least_squares(thurber.residuals, thurber.START, mobility)
    errors = jax.numpy.diag(covariance(thurber.residuals, solution.x, mobility)) ** 0.5
    return solution.x[0], (solution, errors)


def _refit(start: ArrayLike, mobility: Array) -> tuple[Array, Array]:
    solution = least_squares(thurber.residuals, start, mobility)
    return solution.x, solution.success


def _read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m trjax", description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000, help="bootstrap samples (10000)")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the resampling (0)")
    options = parser.parse_args()
    if options.samples < 2 or options.seed < 0:
        parser.error("--samples must be at least 2, and --seed must not be negative")
    return options


def main() -> None:
    options, count = _read_options(), len(thurber.MOBILITY)
    picks = np.random.default_rng(options.seed).integers(count, size=(options.samples, count))
    print(f"Electron mobility against log density: {count} measurements by R. Thurber (NIST StRD).")
    with jax.enable_x64(True), ThreadPoolExecutor(1) as pool:
        refit = jax.jit(jax.vmap(_refit, (None, 0))).lower(thurber.START, thurber.MOBILITY[picks])
        compiling = pool.submit(refit.compile)  # beside the fit's own compilation
        fit = jax.jit(jax.grad(_first_parameter, has_aux=True))
        slopes, (solution, errors) = jax.device_get(fit(thurber.MOBILITY))
        misfit = np.asarray(thurber.residuals(solution.x, thurber.MOBILITY))
        compiled, started = compiling.result(), time.perf_counter()
        refits, success = jax.device_get(
            compiled(solution.x, thurber.MOBILITY + misfit - misfit[picks])
        )
        seconds = time.perf_counter() - started

    print(f"{solution.message} It took {solution.steps} steps.\n")
    names = ("fitted", "certified", "standard error", "certified", "bootstrap")
    print("  " + "".join(f"{name:>16}" for name in names))
    columns = (
        solution.x,
        thurber.CERTIFIED,
        errors,
        thurber.CERTIFIED_ERRORS,
        refits[success].std(0),
    )
    for index, row in enumerate(zip(*columns, strict=True), 1):
        cells = zip(row, (10, 10, 7, 7, 3), strict=True)
        print(f"b{index}" + "".join(f"{value:>16.{digits}g}" for value, digits in cells))
    print(
        f"\nRefitted {options.samples:,} bootstrap samples of the residuals in one batch, in "
        f"{seconds:.2f} s; {success.sum():,} converged."
    )
    most = np.argmax(np.abs(slopes))
    print(
        f"By jax.grad through the fit, b1 is most sensitive to measurement {most + 1} "
        f"(log density {thurber.LOG_DENSITY[most]}, mobility {thurber.MOBILITY[most]}): "
        f"db1/dy = {slopes[most]:.4f}."
    )
