"""The truth table of the test of `tol=None`."""

import jax.numpy as jnp
import pytest

from trjax.problem.problem import FlatProblem
from trjax.solvers.common.convergence import Error, NextStep, is_converged

PROBLEM = FlatProblem(None, None, None, True, 2.0**-52)
# Errors on either side of the limits: 2e-15 is rounding, 4e-11 is fine, and 1.5e-7 is close.
ROUNDED, FINE, CLOSE, FAR = 1e-15, 1e-11, 1e-8, 1e-4

# What holds besides the error, which has levelled and is feasible unless that is said.
TABLE = [
    (0, "", True),
    (0, "drifting", False),
    (0, "violated", False),
    # The next step is at the minimiser.
    (FINE, "small short", True),
    (FINE, "small short drifting", False),
    (FINE, "small short violated", False),
    (FINE, "small short barely_violated", False),
    (FINE, "small short gains", False),
    (FINE, "small", False),  # the floor of a valley
    (CLOSE, "small short", False),
    # The steps have stopped shrinking.
    (CLOSE, "small short slowed gains", True),
    (FAR, "small short slowed", False),
    (ROUNDED, "small slowed", True),
    (ROUNDED, "small slowed cut_short", False),
    (FINE, "small slowed", False),
    # A stiff problem first looks for a point whose gradient is small in the user's units.
    (ROUNDED, "short", False),
    (ROUNDED, "short idle", True),
    (FINE, "short idle", False),
    # No more steps will be tried.
    (CLOSE, "stuck", True),
    (CLOSE, "stuck barely_violated", True),
    (CLOSE, "stuck violated", False),
    (CLOSE, "stuck drifting", False),
    (CLOSE, "stuck cut_short", False),
    (CLOSE, "stuck cut_short small", True),
    (FINE, "stuck cut_short", True),
    (FINE, "stuck cut_short convex", False),
    (ROUNDED, "stuck cut_short convex", True),
    (FAR, "stuck small idle slowed", False),  # a wrong derivative
    # Noise explains the error.
    (FAR, "noisy stuck", True),
    (FAR, "noisy stuck cut_short", True),
    (FAR, "noisy", False),
    (FAR, "noisy stuck drifting", False),
    (FAR, "noisy stuck violated", False),
    (100 * FAR, "noisy stuck", False),
]


@pytest.mark.parametrize(("share", "words", "expected"), TABLE)
def test_truth_table(share, words, expected):
    holds = lambda word: jnp.asarray(word in words.split())
    violation = 1e-9 * holds("violated") + 1e-11 * holds("barely_violated")
    error = Error(jnp.array([0, share]), holds("small"), ~holds("drifting"), violation)
    step = NextStep(*map(holds, NextStep._fields[:-1]), "convex" in words)
    assert is_converged(error, 10 * FAR * holds("noisy"), step, PROBLEM) == expected
