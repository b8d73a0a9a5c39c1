"""The tuned constants of a fit with memory or seasons, each with its reason."""

# The survey
# Enough to fix the lines and the baseline. Stretches spread over the series keep its span.
MOST_SURVEYED_STEPS, SURVEYED_STRETCHES = 24_000, 16
# With many covariates, each gets fewer lags.
MOST_COVARIATE_TERMS = 80
# The quantiles at which a covariate's effect may bend, as light's does where it saturates.
HINGES = (0.3, 0.55, 0.8)
# A false trend does great harm in a forecast, and a random walk mimics one by several sigmas.
TREND_SIGMAS = 6.0
# A column is coarser than the steps unless this share of its values follow one another closely.
CLOSE_SHARE = 0.1

# Seasons
# The transform of a longer span outgrows the memory budget.
LONGEST_SEARCHED_SPAN = 2**21
# Noise passes log(frequencies) by this much in about one series of a hundred.
LINE_MARGIN = 7.0
# The local median of so many bins is steady, and still follows a red spectrum.
FLOOR_BINS = 61
# A cycle that is seen fewer times cannot be told from a wandering level.
FEWEST_CYCLES = 2.5
# In cycles per span. Closer lines cannot be told apart.
CLOSEST_LINES = 0.7
# Enough for the tides. Lines that are far apart are taken several at a time.
MOST_FOUND_LINES, STEPS_PER_LINE, LINES_PER_ROUND = 30, 12, 4
# The memory that a line must hold its own against.
TESTED_ORDER = 32
# The best line of a drifting cycle gains up to log(steps) by chance. The tides lie this close.
ANCHOR_MARGIN, CLUSTER_WIDTH = 4.0, 0.15
# A calendar period is known beforehand, so it needs less.
CALENDAR_CREDIT = 2.0
# In cycles per span: a line this near is on a calendar period. Days in a week, months in a year.
ON_CALENDAR, CALENDAR_STEPS = 0.2, (7.0, 12.0)
# Chance seldom puts two lines on the first few harmonics of one such period.
FEWEST_FAMILY_LINES, FAMILY_HARMONICS = 2, 4
# In cycles per span. However sharp a line, a calendar period this near is the likelier truth.
LEAST_SNAP = 0.1
# Without a time index: a year in days, weeks or hours, and a day at the usual logging steps.
YEARS_IN_STEPS = (365.25, 365.25 / 7, 8766.0)
STEPS_IN_A_DAY = (24.0, 48.0, 96.0, 144.0, 288.0, 1440.0)
# Each line has its own ridge, so a needless harmonic costs only time.
MOST_LINES, MOST_HARMONICS, FOUND_HARMONICS = 60, 12, 8
# A week is tested as one group of lines, and needs this many standard deviations.
WEEKLY_HARMONICS, WEEKLY_GAIN = 27, 3.0

# The screen
# In standard deviations. A few wild errors must not decide the test.
FARTHEST_ERROR = 4.0
# Fewer errors show nothing.
FEWEST_TESTED_ROWS, TEST_FOLDS = 24, 4
# First-order systems gain up to half of the first by chance. An imperfect map adds a share of
# its lead over the linear one, but no more than the last per value.
LEAST_MEMORY_GAIN, IMPERFECT_SHARE, IMPERFECT_GAIN = 4.0, 0.02, 0.01
# In steps: the running mean that shows a volatility is this wide, and ends this early.
SCREENED_WIDTH, SCREENED_DELAY = 32.0, 4

# The order
# Ridges make needless lags harmless, but a sweep costs the square of order x d.
USUAL_ORDER, WIDEST_HISTORY, LONGEST_RECALLED_PERIOD = 32, 160, 150
# The steps that a lag needs to be worth trying, and to be estimated at all.
STEPS_PER_LAG, STEPS_PER_GIVEN_LAG = 20, 4
# Particles hardly mix at a higher order.
PARTICLE_ORDER = 8
# The usual sign of a poor proposal: its draws are worth under half their number.
LEAST_SAMPLE_SIZE = 0.5
# A nonlinear map may need lags that a linear one has no use for.
FEWEST_NONLINEAR_LAGS = 4
# More steps x d do not improve the linear weights.
MOST_GROWN_VALUES = 60_000
# The weights settle by then; further iterations only let R drift towards zero.
GROWTH_ITERATIONS, GROWTH_PATHS = 16, 2
# Cutting the order early saves most of the time.
PRUNING_ITERATION = 4

# The correction
# However many the columns, the networks see so many lags of each.
FEWEST_RECENT_LAGS = 3
# Directions with less than this share of the mean variance are mostly noise, and stay small.
WHITENING_FLOOR = 0.01
# The strongest phases are enough for a season to bend the dynamics.
SEEN_PHASES = 2
# Neighbours are near only in a few dimensions, and only in those that hold signal.
FEW_LAGS, FEW_INPUTS, FEW_COVARIATES, FEW_FLOOR = 4, 4, 2, 10.0
# R may take at most this share of the error of predicting an observation.
RESET_SHARE = 0.5

# A noisy map of few lags
# It is tried where the networks cut Q below the first share, and R is above the second of Q.
CURVED_SHARE, NOISY_SHARE = 0.7, 0.15
# With less of the variance in R, the values show the state well enough under either model.
LEAST_NOISE = 1e-3
# Past this lead a value over the linear model, lines may be the map's own doing, and are screened.
NEARLY_LINEAR = 0.05

# Many columns
# Seasons are sought in so many of their components.
SURVEYED_FACTORS = 4
# A line that is seen fewer times is left to the factors, which carry a slow cycle just as well.
FEWEST_SHARED_CYCLES = 6
# The factors on offer. Those that are not needed get no loadings.
MOST_FACTORS, STEPS_PER_FACTOR = 32, 8
# The lags that a column's own model has, and those of the whole. They share a prior, so a lag
# needs fewer steps than elsewhere.
OWN_ORDER, SHARED_ORDER, STEPS_PER_SHARED_LAG = 8, 16, 5
# The iterations in which the factors grow.
SHARED_GROWTH = 9
# They begin on a state that is nearly the values, with this share of each column's own R.
FIRST_R_SHARE = 0.1
# After so many R is found anew, from so many frequencies, persistences and shares of white noise.
SPLIT_ITERATION, SPLIT_GRID = 5, 32
# In log squared error: a smaller gain of the shared network is lost again in the gaps.
LEAST_SHARED_GAIN = 0.05

# A decoder
# The first components are those that so many earlier steps foretell.
COMPONENT_LAGS = 5
# The rounds of the linear model behind a linear decoder. The fit itself goes on from there.
DECODER_ROUNDS = 12
# Under counts it is first fitted with so many states to spare.
SPARE_STATES = 2
# A module learns from its paths in so many rounds of so many steps, with R found anew between.
TEACHING_ROUNDS, TEACHING_STEPS = 3, 60
# A known m shows the state's scale in its free runs. Without a Q they get a little noise.
FREE_RUNS, FREE_RUN_STEPS, FREE_RUN_NOISE = 256, 300, 0.1
# The turns of the state that are tried against it, at large and then nearby, and on how many steps.
TURN_TRIALS, TURNED_STEPS = 150, 400
# Of the mean variance in Q: the least that any direction begins with.
LEAST_Q_DIRECTION = 0.1
