"""The constants of `SQP`. Shares are of the objective's unit, or of a variable's size."""

# Wu and Zhou's method. The paper gives no values.
TEXTBOOK_RATIO = 0.01  # mu_1, above which a trial is accepted
TEXTBOOK_RADIUS = {"poor": 1e-30, "shrink": 0.25}  # only a rejection shrinks it
RADIUS = {"poor": 0.1, "shrink": 0.3, "grow": 3.0}
LARGEST_RADIUS = 0.2  # as a power of the largest number
PENALTY_MARGIN = 0.1  # by which (10) raises the penalty beyond what is needed

# The primal-dual method serves where there are this many more inequalities than variables
MANY_INEQUALITIES = 32
MOST_JACOBIAN_ENTRIES = 10**8  # if it is dense

# The composite step
NORMAL_SHARE = 0.8  # of the radius
NORMAL_ROOM = 0.9  # the share of each gap to a limit that the normal step may close
NORMAL_TOLERANCE, TANGENTIAL_TOLERANCE = 0.05, 0.1  # those of `steps.Exact`
NEWTON_SUFFICES = 0.5  # if it leaves this share of the residual
NEARLY_MET = 0.1  # a step that leaves this share has met the linearised constraints
RIDGE = 0.7  # as a power of the precision; it keeps the normal step out of the null space
UNCUT = 0.9  # a step that keeps this share counts as free

# Units
WIDEST = 100  # a function keeps the user's unit if its size in that unit is from 1 to this
VARIABLE_UNIT = 10  # a variable's unit, over the move that changes the functions by their size
SET_WEIGHT = 30  # of a set's rows, so that the iterates stay near it when the rows conflict
WIDEST_SLACK = 1e4  # a slack far from its limits then barely counts in the step's length
MANY_VARIABLES = 100  # variables; with more, the first radius grows and the first penalty falls

# The barrier, and its parameter
FIRST_BARRIER = 0.1
LEAST_WARM_BARRIER, LEAST_BARRIER = 0.6, 1.5  # as powers of the precision
BARRIER_FALL = 0.2  # the factor by which it falls at least
SOLVED = 10  # a barrier problem is solved at an error of this many times its parameter
LARGE_MULTIPLIERS = 100  # multipliers above this scale that error
MOST_FALLS = 8  # in one step
DAMPING = 1e-4  # a limit's barrier is least at a gap of one over this
MARGIN, MARGIN_FALL = 0.01, 0.1  # by which a start moves inside, and its factor after a NaN
KEPT_GAP = 0.005  # the most of each gap that a step must leave
RESET_GAP = 0.1  # the share of its gap that a slack keeps when it is reset
LEAST_PENALTY = 1e-6

# Restoration
PATIENCE = 15  # steps in which the violation must halve, or restoration begins
HOPELESS = 1e-8  # it begins at once if a step promises this share of the squared violation
RESTORED = 1e-3  # the share of the violation at which it ends
GAUSS_NEWTON_STEPS = 200  # after which it adds the constraints' curvature
SLOW_GAIN, SLOW_REJECTIONS = 1e-4, 3  # or after a promise of this share, or that many rejections

# Stopping
NEGLIGIBLE = 0.75  # an error, or a barrier parameter, as a power of the precision
FLAT_GAIN = 1e3  # near the answer, a gain within this many times the noise is none
ACTIVE_GAP = 0.1  # the largest gap to a limit that can be active
LEAST_SHARE = 1e-3  # of a width or a unit, below which it no longer scales a test
NEARLY_OPTIMAL = 1e-5  # the slope, in units, below which a secant model's terms are measured
DIVERGED_VIOLATION = 1e-3  # a run that diverges with a larger one is not unbounded
