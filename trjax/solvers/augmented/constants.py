"""The constants of `AugmentedLagrangian`. Violations are in the rows' units."""

# The outer iteration
GROWTH = 10  # of the penalty
ENOUGH_FALL = 0.25  # the factor by which the violation must fall for the penalty to stay
SOME_FALL = 0.9  # and for the multipliers to change
SOLVED = 1e-4  # a subproblem ends when it can gain only this share of what new multipliers would
MANY_STEPS = 50  # or after this many steps, if the violation has not begun to fall
MOST_VIOLATION = 1e3  # a violation of this many times the first means that the penalty is too weak
ROUGHLY_FEASIBLE = 1e-6  # unless it is within this share of the rows' terms

# Units
WIDEST = 10  # a function keeps the user's unit if its size in that unit is from 1 to this
PROBES, PROBE_LENGTH = 3, 1e-3  # pairs of differences that measure the rows
CURVATURE_SHARE = 0.1  # of the objective's curvature, beside its slope

# Stopping
SEARCH_PRECISION = 0.66  # the power of the precision to which values alone can meet the constraints
MOST_FAILURES = 4  # subproblems in a row that stall without lowering the violation
STAGNANT = 0.999  # a violation that keeps this share has reached its minimum
LARGE_ROUNDING = 0.1  # x has diverged once rounding it changes a row by this much
