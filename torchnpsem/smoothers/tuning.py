"""The tuned constants of the smoothers, each with its reason."""

# Shorter blocks are mostly held by their cuts; in longer ones a small cloud degenerates.
SHORTEST_BLOCK, LONGEST_BLOCK = 12, 256

# On larger matrices the library's products beat plain loops.
LARGEST_LOOPED_STATE = 24

# The banded smoother
# With so many draws, products of whole blocks repay forming them.
FEWEST_BLOCKED_DRAWS = 16
# Work on a smaller block, or group of steps, is mostly the overhead of its operations.
SMALLEST_BLOCK, SMALLEST_GROUP = 32, 4
# Tried in turn, relative to the diagonal, where rounding has made a precision indefinite.
JITTERS = (1e-13, 1e-10, 1e-7, 1e-4)

# Gauss-Newton
# Each sweep begins where the last one ended, so a few steps suffice.
NEWTON_STEPS, ROUTE_STEPS = 3, 3
# The lengths of step that are tried side by side. Zero means that a step never does harm.
STEP_SHARES = (0.0, 1.0, 0.5, 0.15)
# A gain per step below this no longer moves the path visibly.
SETTLED_COST = 0.001
# A correction that leaves more of the linear model's Q than this opens no second route.
CURVED_SHARE = 0.7
# One hard stretch must not shorten the step of the whole series.
LONGEST_SEGMENT = 128
# Pieces of a long series agree to rounding after so many steps.
BANDED_OVERLAP = 200
# Pairs of opposite draws that m is averaged over, and the steps that the mode then takes.
BLUR_PAIRS, BLURRED_STEPS = 2, 2

# Routes across gaps
# The filter finds the route across a shorter gap. Each step of a longer one is a round too many.
SHORTEST_CROSSED_GAP, LONGEST_CROSSED_GAP = 4, 1000
# Enough that one arrives near the far side.
ROUTE_PARTICLES = 256
# So many values after a gap tell routes apart.
ARRIVAL_STEPS = 8

# With memory a cut holds `order` steps, and they bind as many again; the rest of a block is free.
BLOCK_STEPS_PER_LAG = 4
# An ensemble must span the history, with room to spare for its regressions.
MEMBERS_PER_COMPONENT = 5

# The fused sweep
# A CPU takes its blocks in runs of at most so many, which are shared among threads.
MOST_CPU_BLOCKS = 400
# A compiled map is tried on clouds at so many steps, scattered so far about the observations.
PROBED_STEPS, PROBE_PARTICLES, PROBE_SCATTER = 8, 16, 0.3
# It may miss the user's own by this share of Q's deviation, or by float32's rounding.
TOLERATED_MISS, ROUNDING_MISS = 0.02, 1e-5

# Whole passes
# The particles offered to each path at each step.
BACKWARD_MOVES = 8
# Their moments are then right to about a percent, and they stay in the processor's cache.
POOLED_DRAWS = 4096
# A pass fails if even its best particle makes a value rarer than this, over the whole series.
OUT_OF_REACH = 1e-4

# Fields
# Enough members for the directions that grow within this radius of a chaotic field.
FIELD_MEMBERS, FIELD_RADIUS = 24, 6
# In radii. Sites of one tile weigh their surroundings alike; farther values count for little.
TILE_SHARE, TAPER_REACH = 0.8, 2.0
# Later steps than these hardly improve a state, and bring their own sampling noise.
FIELD_LAG, FIELD_TIME_RADIUS = 10, 6.0
# A window forgets its first cloud, of this spread in standard deviations, during the warm-up.
FIELD_WINDOW, FIELD_WARM_UP, FRESH_SPREAD = 100, 20, 0.2
# Each sweep is a whole ensemble, and their mean is better than one alone.
FIELD_SWEEPS = 3

# Many columns
# In standard deviations: conjugate gradients stop once a value's error is this small, on average.
CONJUGATE_ERROR = 0.0005
# They take ten to fifty steps, and more only across a long gap in all the columns.
MOST_CONJUGATE_STEPS = 1000
