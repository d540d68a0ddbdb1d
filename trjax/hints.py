"""Names by which a solver marks values in its traced program, for the route that compiles it.

A route that ignores them is still right. The kernel spells the first four for itself.
"""

SEED = "trjax: seed"  # an identity matrix that seeds autodiff, so its zeros are structural
SYMMETRIC = "trjax: symmetric"  # a small matrix, of which one triangle need be computed
PLATFORM = "trjax_kernel"  # a branch of `lax.platform_dependent` for the kernel's unrolled code
ANY_KERNEL = "trjax_any_kernel"  # the same, however little the kernel unrolls
SUITS_KERNEL = "trjax: suits the kernel"  # the program gains from it, however long its arrays
TURNS = "trjax: turns"  # the limit of a `control.loop`
ANY_LANE = "trjax: any lane"  # the test of a `control.when`
EVALUATED = "trjax: evaluated"  # the place in a step after the user's functions have run
CAREFUL = "trjax: careful"  # the flag of `control.needs_care`
