"""The constants of the primal-dual method. All are in the units of `scaling.Units`."""

# The shift that makes the Hessian convex along the constraints (Wächter and Biegler 2006)
FIRST_SHIFT, SHIFT_FALL = 1e-4, 1 / 3
FIRST_SHIFT_GROWTH, SHIFT_GROWTH, MOST_SHIFTS = 100, 8, 24
RUNAWAY = 1e6  # a larger shift resets the multipliers of curved equalities
LEAST_SHIFT = 0.9  # of the diagonal, as a power of the precision
FAINTEST = 1e-4  # a smaller diagonal entry no longer sets its variable's scale
FORCE_SHARE = 0.01  # nor does one below this share of the forces on it
DAMPING_FALL, MOST_DAMPING_GROWTH = 0.1, 10
ELASTICITY = 1e-7  # of the rows, for each unit of violation; it bounds a change of multipliers

# The barrier parameter
SMALL_BARRIER, MOST_BARRIER = 1e-14, 10  # it may fall to the first in any precision
BEHIND_ERROR = 0.01  # it falls to no less than this share of the other errors, or of their square
BLOCKED, RECENTRING = 0.1, 1.5  # after less than this share of a step, it rises by this factor
KEPT_GAP = 0.03  # the most of each gap and dual that a step must leave
CORRECTED = 0.9  # a corrected step is kept if it goes this share of the uncorrected way
MOST_FIRST_MULTIPLIER = 1e3
OFF_CENTRE = 0.6  # the most by which a dual may differ from the central one, as a power

# The length of a step, and its acceptance
FIRST_RADIUS, GROWTH, SHRINK = 3.0, 3.0, 0.4
FUNNEL, LEAST_FUNNEL = 10, 0.4  # over the first violation; as a power of the precision
ENOUGH = 1e-4  # of the predicted decrease
NEARER = 0.9  # the share of the violation that excuses a step for the merit from lowering that
MEMORY, MEMORY_WEIGHT = 5, 0.5  # of the nonmonotone reference
ESCAPE = 0.01  # the move away from a saddle

# Restoration
SHORT, MOST_SHORT = 0.01, 8  # it begins after this many trials of less than this share of a step
RESTORED = 0.1  # the share of the violation at which it ends
RESTORING_BARRIER = 0.01  # over the violation
