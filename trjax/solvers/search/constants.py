"""The constants of `GeneratingSetSearch`. Lengths are in the variables' units."""

# The step length
FIRST_LENGTH = 0.25
WARM_LENGTH = 1e-2  # the least at a warm start
STREAK = 3  # successful polls before it grows; growing after each spoils the model
SMALLEST_X = 1e-3  # below which the last length no longer follows the size of x

# The poll
FORCING = 1e-4  # times the squared length, or by default times the last poll's largest change
LEAST_FORCED_LENGTH = 1e-3
SHORTEST = 1e-3  # the share of the length below which a step is not worth a call
LEAST_CAPACITY = 128  # generators of a degenerate cone

# The model
SHARES = (1.0, 0.25, 0.0625)  # of its step, tried in turn
SHORTEST_SHARE = 0.1  # of the length; a shorter step would tell nothing that the poll has not
RADIUS_GROWTH = 4  # its steps may be this many times the length, or the last successful one
SIGNAL_TO_NOISE = 1e3  # a change of this many times the noise gives a usable slope
SHIFT = 1e-2  # of the matrix, which keeps the free step within a few radii
FIT_RIDGE, STEP_RIDGE = 0.7, 0.8  # as powers of the precision

# The variables' units
OUTGROWN = 4  # a unit follows a variable that is this many times larger
WEAK_EFFECT = 1e-2  # a variable with this share of the strongest effect gets a larger unit
GROWTH, NO_EFFECT_GROWTH = 10.0, 1e3  # by this factor, or by this if it has no effect at all
LONG = 0.1  # only a step of this length, or this share of it, shows that there is none
TINY = 1e-3  # units that are all below this stay so, unless nothing has an effect
