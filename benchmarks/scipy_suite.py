"""Run the installed SciPy's own tests with `trjax.scipy` swapped in, and time a loop of fits."""

import argparse
import collections
import fnmatch
import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import trjax.scipy

from .common import print_details, print_machine, print_table, time_in_turns

FILES = {
    "least_squares": "test_least_squares.py",
    "curve_fit": "test_minpack.py::TestCurveFit",
    "slsqp": "test_slsqp.py",
    "trust-constr": "test_minimize_constrained.py",
    "conversion": "test_constraint_conversion.py",
}
COUNT, WORDS, DIGITS = "pins a count", "pins a message's words", "pins the last digits"
LIMIT = "wants an error or a warning for what only SciPy's own algorithm cannot do"
LEFT_OUT = {
    "test_fp32_gh12991": COUNT,
    "test_issue_9044": COUNT,
    "TestBoundedNelderMead::test_invalid_bounds": WORDS,
    "test_nan_policy_*": WORDS,
    "test_data_point_number_validation": WORDS,
    "test_gh20155_error_mentions_x0*": WORDS,
    "test_gh4555b": DIGITS,
    "test_nested_minimization": DIGITS,
    "test_error_raised_when_all_tolerances_below_eps": LIMIT,
    "test_small_tolerances_for_lm": LIMIT,
    "test_exact_tr_solver": LIMIT,
    "test_linear_operator": LIMIT,
    "test_x_scale_jac_scale": LIMIT,
    "TestLM::test_rosenbrock_cropped": LIMIT,
    "TestLM::test_m_less_n_not_supported": LIMIT,
    "TestLM::test_sparse_not_supported": LIMIT,
    "TestLM::test_jac_sparsity_not_supported": LIMIT,
    "TestLM::test_LinearOperator_not_supported": LIMIT,
    "test_raise_exception": LIMIT,
    "test_issue_18882": "wants SciPy's failure, on a problem that trjax solves",
    "test_wrong_parameters": "pins the arguments of the LSMR inside SciPy",
    "test_gh20665_too_many_constraints": LIMIT,
    "test_warn_mixed_constraints": LIMIT,
}


class Swap:
    """A plugin of pytest. A test counts only if it calls one of the three functions."""

    def __init__(self):
        self.called, self.outcomes = False, {}
        for name in ("minimize", "least_squares", "curve_fit"):
            setattr(scipy.optimize, name, functools.partial(self.call, getattr(trjax.scipy, name)))
        scipy.optimize._minpack_py.curve_fit = scipy.optimize.curve_fit  # its tests import this one

    def call(self, function, /, *arguments, **keywords):
        self.called = True
        return function(*arguments, **keywords)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and self.called and not report.skipped:
            self.outcomes[report.nodeid.rpartition("/")[2]] = report.passed
        self.called = False


def reason_for(test):
    matches = (why for name, why in LEFT_OUT.items() if fnmatch.fnmatch(test, f"*::{name}"))
    return next(matches, None)


def suite(parts):
    swap, folder = Swap(), Path(scipy.optimize.__file__).parent / "tests"
    options = ["-q", "--tb=no", "--disable-warnings", "-p", "no:cacheprovider", "-o", "addopts="]
    options += ["-o", "filterwarnings=", "--rootdir", str(folder)]
    pytest.main([*options, *(str(folder / FILES[part]) for part in parts)], [swap])
    counts, rows = collections.defaultdict(collections.Counter), []
    for test, passed in swap.outcomes.items():
        reason = reason_for(test)
        for name in (test.partition("::")[0], "all"):
            counts[name]["left out" if reason else "passed" if passed else "failed"] += 1
        if reason or not passed:
            rows.append((test, f"left out: {reason}" if reason else "FAILED"))
    print_details(("test", "outcome"), rows)
    kinds = ("passed", "failed", "left out")
    counts["all"] = counts.pop("all")
    print_table(
        ("File", *map(str.capitalize, kinds)),
        [(name, *map(x.__getitem__, kinds)) for name, x in counts.items()],
    )


def loop(rounds):
    t, random = np.linspace(0, 4, 50), np.random.default_rng(0)
    peak = lambda: lambda t, a, m, s, c: a * np.exp(-(((t - m) / s) ** 2) / 2) + c
    models = {  # each call of the first entry makes a new function
        "line": (lambda: lambda t, a, b: a * t + b, [2, 1], None),
        "decay": (lambda: lambda t, a, b, c: a * np.exp(-b * t) + c, [2.5, 1.3, 0.5], None),
        "peak": (peak, [200, 2, 0.4, 0.01], [150, 1.8, 0.5, 0]),
    }

    def row(name, make, truth, start):
        sets = make()(t, *truth) + 0.05 * random.normal(size=(100, len(t)))
        fits = lambda module: [module.curve_fit(make(), t, y, start)[0] for y in sets]
        gap = np.max(np.abs(np.subtract(fits(trjax.scipy), fits(scipy.optimize))))
        runs = {each: lambda each=each: len(fits(each)) for each in (trjax.scipy, scipy.optimize)}
        ours, theirs = time_in_turns(runs, rounds)[1].values()
        return name, f"{10 * ours:.2f}", f"{10 * theirs:.2f}", f"{ours / theirs:.1f}", f"{gap:.0e}"

    header = ("Model", "ms a fit", "SciPy's", "Ratio", "Largest difference")
    print_table(header, [row(name, *each) for name, each in models.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["loop", *FILES], default=["loop", *FILES])
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    print_machine()
    if "loop" in options.parts:
        loop(options.rounds)
    if parts := [part for part in options.parts if part != "loop"]:
        suite(parts)


if __name__ == "__main__":
    main()
