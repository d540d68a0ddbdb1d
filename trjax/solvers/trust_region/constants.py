"""The constants of `TrustRegion`."""

# The defaults
STEP_TOLERANCE = 0.2  # the share of the subproblem's best decrease that a dense step may give up
FEW_FACTORISATIONS = 2  # in a step of fixed work
MOST_FIXED_FACTORISATIONS = 4  # with more, a step does not count as one
MOST_JACOBIAN_ENTRIES = 50_000_000  # beyond which a fit is matrix-free

# Turning from cheap steps to dense ones
TESTING_PERIOD = 8  # steps between two loose tests of the model's conditioning
LOOSE_SHARE = 0.4  # of a dense step's cost, that such a test may take

# The radius
CAUTION = 0.1  # the share of the first radius that a dense Newton model gets
FIT_SIZE, FIT_STEP = 0.2, 0.06  # the shares of x, and of a diagonal step, that a dense fit gets
LARGEST_RADIUS = 0.8  # as a power of the largest number
EXPANSION, EXPANSION_PERIOD = 100, 64  # the factor by which a step may grow, and how often
LAST_SHRINK = 0.25  # the factor of each of the last steps before a stall
STEEPER = 2  # the factor by which the gradient may grow in a step that gradients judge
SLOW = 0.01  # a step is slow if it promises less than this share of the value

# A fit's approach to its bounds
EARLY_GAIN = 1e-3  # it has far to go while one variable promises about this share of the cost
KEPT_GAP = 0.3  # the share of each gap to a bound that a step then leaves
LEAST_GAP = 1e-6  # unless the gap is within this share of the variable's size

# Leaving a saddle of a fit
ESCAPE_LENGTH = 0.01  # the share of its size by which an undetermined parameter moves
ESCAPE_RISE, ESCAPE_TRIES = 0.1, 4  # such a move that raises the cost by this share is cut
ESCAPE_STEPS = 25  # within which it must lead to a lower cost
ORTHOGONAL = 0.01  # residuals at a larger cosine to a column of J are still on their way to zero

# Steps on the faces of the feasible set
MOST_FACES, FIXED_FACES = 10, 2  # in one step, and in one of fixed work
FEW_VARIABLES = 4  # with more, a step of fixed work may visit a face for each
ROUGH_STEPS = 8  # but not in so many first steps of a fit that is kept off its bounds
MOST_HALVINGS = 12  # along one face
CURVED_MISS = 0.1  # a projection that moves a step by this share has left a curved face
MOST_ORACLE_CALLS = 50
LEAST_ORACLE_STEP = 1e-4  # as a share of the whole step
