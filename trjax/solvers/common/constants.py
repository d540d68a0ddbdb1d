"""The constants that all solvers share."""

# The ratio
LEAST_RATIO = 1e-4  # a trial above this is accepted
WILD_RATIO = -100  # a trial below this says nothing of the curvature at x
RATIO_LIMIT = 1e6  # ratios are clipped to this size, and a trial that is not finite gets minus it

# Noise
ROUNDINGS = 10  # the units of rounding error that a computed number may carry
RECOMPUTED = 100  # and those by which two compiled copies of a derivative may differ

# Scaling
DEAD_ZONE = 3.3  # scales within this many doublings of the typical one count as typical
SIZE_WEIGHTS = (0.5, 0.75)  # of the variables' sizes beside the diagonal; the second in a fit
FAINT = 3  # doublings below the residuals, from which a variable's effect on a fit is small
MOST_ROOM = 8  # doublings by which a variable's range counts as larger than itself
SCALE_DECAY = 0.8  # the least factor by which a scale may fall in a step

# Stopping
MOST_IDLE = 20  # steps within the noise that set no record for optimality
FEW_IDLE = 6
MOST_REJECTIONS = 60  # in a row; by then the radius has fallen by 18 orders of magnitude or more
RECORD = 0.9  # the share of the lowest optimality so far that sets a record
SLOWED = 0.8  # a step that promises this share of the last one's promise is no longer converging
LEVELLED = 0.1  # the share of a run's average slope that may be left at its end
FEASIBLE = 0.75  # the share of its terms by which a constraint may fail, as a power of precision
MOST_NOISY_GAIN = 0.01  # the share of the value that noisy finite differences may still promise
DIVERGED = 1e20  # a value this many times lower than the first means that there is no minimum

# The accuracy of iterative steps
LOOSEST_FORCING = 0.1  # the share of the gradient that a step may leave
SECANT_FORCING = 1e-4  # the same for a secant model, whose products cost no derivatives
NEAR_FORCING = 30  # times the root of the gradient's share of its terms
SHARE_OF_TOL = 0.7  # that each entry of the model's gradient may keep
FADING = 0.15  # the share of the average gain at which iterations stop

# Checking a success of the user's parts
CHECKING_STEPS = 30  # that the built-in ones may take from there
SAME_ANSWER = 0.4  # the share of x by which they may move it, as a power of the precision
