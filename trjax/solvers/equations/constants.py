"""The constants of the solver for equations."""

# A root. Errors are residuals, in roundings of their terms.
EXACT = 2  # with this error, nothing is left to gain
ROUNDED = 64  # with this one it is a root, once a step has failed to halve it
ITERATED = 8  # enough for a quick iteration, whose last digits are slow
FEW_POLISHES = 3  # failures to halve it, after which a `tol` is out of reach
FLEEING = 3  # steps outwards that do not shrink, as they would towards a root
SLOW = 0.02  # and that leave this share of the residual
NEARLY = 1000  # the error at which those count as running off

# The trust region
FIRST_RADIUS = 100  # times the variables' sizes
SIZE_DECAY = 0.5  # the least factor by which a variable's size may fall in a step
LEAST_SCALE = 0.1  # over its size, for a variable that has little effect
REWEIGHING = 0.25  # the share of the merit that is left when the equations get new weights
POOR, GOOD, SHRINK, GROW = 0.1, 0.75, 0.35, 2.0  # ratios, and radii in lengths of the last step
MOST_ROOM = 1000.0
GAIN, PATIENCE = 0.99, 40  # it gives up unless the merit falls to this share in so many steps
MOST_BOLD, MOST_PLAIN = 25, 200  # steps without a region, after that: Newton's, and x = fn(x)
ESCAPED = 0.1  # the share of the residual at which the region takes over from the latter
BOLD_REACH = -0.4  # their longest, beside the point where they began, as a power of the precision
FORCING = 0.3  # the residual of a matrix-free step, as a power of the precision
REACH = 10  # the radii at which its iterations stop
SWEEPS = 5  # and the most of them for each variable

# The quick iterations
QUICK_GAIN = 0.7  # they give up unless the residual falls to this share
NEWTON_PATIENCE, ANDERSON_PATIENCE = 4, 10  # in so many steps
MOST_NEWTON_STEPS, MOST_FLEEING = 20, 6
MEMORY = 3  # of Anderson's
LONG_LEAP = 0.01  # as a share of x
RIDGE = 0.6  # as a power of the precision
