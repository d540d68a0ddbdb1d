"""A T1 map of two kidneys from a real MRI scan, beside Optimistix and a loop of SciPy.

The scan is the MOLLI sample of mdreg 0.4.2 (Apache 2.0), by Steven Sourbron and colleagues at the
University of Sheffield. Only its wheel is fetched, as that version needs an old NumPy.
"""

import argparse
import functools
import pickle
import subprocess
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optimistix
import scipy.optimize

from .batches import Batch
from .common import compile_timed, print_machine, print_table, rounded, time_in_turns

TOL, MOST_STEPS = 1e-6, 100
LOOPED = 2000  # the voxels that SciPy fits; its time is scaled up


def scan():
    """The images, with their times last, and those times in seconds."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        fetch = ["pip", "download", "-q", "--no-deps", "-d", folder, "mdreg==0.4.2"]
        subprocess.run([sys.executable, "-m", *fetch], check=True, capture_output=True)
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
            sample = pickle.loads(wheel.read("mdreg/datafiles/MOLLI.pkl"))
    images = sample["array"][:, :, 0].swapaxes(0, 1).astype(np.uint16)  # stored as signed
    return images.astype(float), np.array(sample["TI"]) / 1000


def draw(images, inside, p, path):
    """Messroghli and others (2004) give T1 from the three parameters."""
    seconds = np.full(inside.shape, np.nan)
    seconds[inside] = (p[:, 1] / p[:, 0] - 1) / p[:, 2]
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    axes[0].imshow(images[..., -1], cmap="gray", vmin=0), axes[0].set_title("One of 8 images")
    colours = plt.get_cmap("magma").with_extremes(bad="black")
    figure.colorbar(axes[1].imshow(seconds, cmap=colours, vmin=0, vmax=2.5), label="seconds")
    axes[1].set_title(f"T1, from {len(p):,} fits")
    for each in axes:
        each.set_axis_off()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", help="a file for the map")
    options = parser.parse_args()
    print_machine()
    images, t = scan()
    inside = images[..., -1] > 3000
    signals = images[inside] / images[inside][:, -1:]
    # The images are magnitudes, so the darkest one shows where the signal changes its sign.
    starts = np.column_stack(np.broadcast_arrays(1, 2, np.log(2) / t[signals.argmin(axis=1)]))
    gaps = lambda p, y, library=jnp: library.abs(p[0] - p[1] * library.exp(-p[2] * t)) - y
    batch, method = (
        Batch(gaps, starts, signals, is_fit=True),
        optimistix.LevenbergMarquardt(1e-8, 1e-8),
    )
    limit, runs, compiling = {"max_steps": MOST_STEPS, "throw": False}, {}, {}
    solvers = {
        "trjax": lambda start, y: batch.solve(start, y, tol=TOL, **limit).x,
        "Optimistix": lambda start, y: (
            optimistix.least_squares(gaps, method, start, y, **limit).value
        ),
    }
    for label, solve in solvers.items():
        compiled, compiling[label] = compile_timed(jax.vmap(solve), starts, signals)
        runs[label] = functools.partial(compiled, starts, signals)

    def slopes(p, y, library):
        decay = np.exp(-p[2] * t)
        return np.sign(p[0] - p[1] * decay) * np.stack([np.ones_like(t), -decay, p[1] * t * decay])

    some = np.random.default_rng(0).permutation(len(signals))[:LOOPED]
    options_of_scipy = {"Dfun": slopes, "col_deriv": True, "ftol": 1e-12, "maxfev": MOST_STEPS}
    minpack = lambda k: scipy.optimize.leastsq(
        gaps, starts[k], (signals[k], np), **options_of_scipy
    )
    runs["SciPy"] = lambda: np.array([minpack(k)[0] for k in some])
    with warnings.catch_warnings(action="ignore"):
        answers, seconds = time_in_turns(runs, 5)
    rows = []
    for label, x in answers.items():
        data = signals[some] if label == "SciPy" else signals
        share = np.mean(jax.vmap(batch.optimality)(x, data) <= TOL)
        whole = seconds[label] * len(signals) / len(x)
        rows.append((label, f"{share:.1%}", rounded(whole), f"{compiling.get(label, 0):.1f}"))
    print_table((f"{len(signals):,} voxels", "To a gradient of 1e-6", "Seconds", "Compile s"), rows)
    if options.picture:
        draw(images, inside, np.asarray(answers["trjax"]), options.picture)


if __name__ == "__main__":
    main()
