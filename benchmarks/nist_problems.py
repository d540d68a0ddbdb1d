"""NIST's 27 certified nonlinear regressions: their models, and a reader for their files."""

import argparse
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _gauss(b, x):
    peaks = b[2] * exp(-((x - b[3]) ** 2) / b[4] ** 2) + b[5] * exp(-((x - b[6]) ** 2) / b[7] ** 2)
    return b[0] * exp(-b[1] * x) + peaks


def _lanczos(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _cubic_ratio(b, x):
    above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _enso(b, x):
    def wave(period, first, second):
        return first * cos(2 * pi * x / period) + second * sin(2 * pi * x / period)

    return b[0] + wave(12, b[1], b[2]) + wave(b[3], b[4], b[5]) + wave(b[6], b[7], b[8])


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),  # of log(y)
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubic_ratio,
}


class Regression(NamedTuple):
    name: str
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def residuals(self, b):
        return MODELS[self.name](b, self.x) - self.y


def add_folder(parser):
    def checked(text):
        if missing := [x for x in MODELS if not (Path(text) / f"{x}.dat").is_file()]:
            raise argparse.ArgumentTypeError(f"{text!r} lacks {missing[0]}.dat; set NIST_FOLDER")
        return Path(text)

    usual, words = os.environ.get("NIST_FOLDER", "."), "of NIST's .dat files, or else $NIST_FOLDER"
    parser.add_argument("folder", type=checked, nargs="?", default=usual, help=words)


def read(folder, name):
    lines = (Path(folder) / f"{name}.dat").read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines[:60] if re.match(r"\s*b\d+\s*=", line)]
    table, data = np.array(rows, float), np.loadtxt(lines[60:])
    y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
    return Regression(name, table[:, :2].T, table[:, 2], table[:, 3], data[:, 1:].squeeze(), y)


def digits(found, certified):
    """The significant digits of the worst parameter, up to NIST's 11."""
    error = np.nan_to_num(np.abs(np.asarray(found) / certified - 1), nan=1.0)
    return -np.log10(np.clip(error, 1e-11, 1).max(axis=-1)) + 0.0
