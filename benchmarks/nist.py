"""Certified digits on NIST's 27 nonlinear regressions, from both starts, with the defaults."""

import argparse
from pathlib import Path

import jax
import numpy as np

import trjax

from .common import print_machine, print_table
from .nist_problems import MODELS, digits, read


def measure(regression):
    residuals = lambda b: regression.residuals(b)
    for number, start in enumerate(regression.starts, 1):
        solution = trjax.least_squares(residuals, start)
        errors = np.sqrt(np.diag(trjax.covariance(residuals, solution.x)))
        found = digits(solution.x, regression.certified), digits(errors, regression.errors)
        yield (
            regression.name,
            number,
            trjax.Status(int(solution.status)).name,
            solution.steps,
            *found,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of NIST's .dat files")
    folder = parser.parse_args().folder
    if missing := [name for name in MODELS if not (folder / f"{name}.dat").is_file()]:
        parser.error(f"{folder} lacks {missing[0]}.dat")
    print_machine()
    rows = []
    for name in MODELS:
        rows += measure(read(folder, name))
        jax.clear_caches()
    header = ("problem", "start", "status", "steps", "digits", "digits of standard errors")
    print_table(header, [(*row[:4], f"{row[4]:.1f}", f"{row[5]:.1f}") for row in rows])
    print(f"6 digits in every parameter: {sum(row[4] >= 6 for row in rows)} of {len(rows)}")
    print(f"4 digits in every standard error: {sum(row[5] >= 4 for row in rows)} of {len(rows)}")


if __name__ == "__main__":
    main()
