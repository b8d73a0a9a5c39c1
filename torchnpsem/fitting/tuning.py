"""The tuned constants of a fit, each with its reason."""

# Admission
# With fewer steps even a linear model has about as many unknowns as values.
FEWEST_STEPS = 10
# The linear start costs the cube of the columns at every step.
LARGEST_STATE = 100
# Ratios of standard deviations. Past the second, the smaller is lost in the larger's rounding.
DOUBTFUL_RATIO, HOPELESS_RATIO = 100.0, 1e8

# The linear start
# EM gains most in its first steps, and leaves L-BFGS well-scaled coordinates.
EM_STEPS = 3
# A bound for flat likelihoods; ordinary fits stop far sooner.
MOST_EVALUATIONS = 150
# A gain per value this small sums to a hundredth of a unit over the most values that are fitted.
LIKELIHOOD_TOLERANCE = 2e-7
# So few parameters need no more steps x d. They come in stretches, to sample the whole series.
MOST_VALUES, STRETCHES = 60_000, 10
# The share of its starting value that a variance keeps, so that the scores stay accurate.
KEPT_SHARE = 1e-6
# Spikes stand out even under a rough model.
SPIKE_EM_STEPS = 5

# Ridge regression
# The ridges' updates converge within a few rounds.
RIDGE_ROUNDS = 8
# A lower order may lose this much log evidence.
PRUNING_MARGIN = 8.0

# The first catalog
# Fewer observed pairs than this show no map.
FEWEST_OBSERVED_PAIRS = 30
# As many paths as a sweep gives.
CATALOG_SAMPLES = 4
# The linear start's noise is given up only for a gain in log-likelihood beyond the filter's error.
CLEAR_GAIN = 10.0
# The guess for a state seen in pieces: smooth enough to interpolate, and neutral between Q and R.
PERSISTENCE, NEUTRAL_NOISE = 0.9, 0.1

# A start that iterates: on a loader's first batches, or for a large module's teacher
# By then Q has come down, and the rest of the fit only refines it.
START_ITERATIONS = 70
# So many of the teacher's answers that no network learns them by heart.
LESSON_ROWS = 30_000
# Lessons end once the pupil's own error is this share of Q, or when one more would take too long.
LESSON_ERROR, MOST_LESSONS = 0.05, 3

# An iteration
# Enough lags to unfold a low-dimensional attractor, shared among the columns.
RECENT_LAGS = 8
# Each EM move of a log variance is stretched by this. Below 2 the iteration still converges.
OVER_RELAXATION = 1.8
# The prior that columns split their noise alike weighs as this many steps, within this log ratio.
PULL, PULL_RANGE = 100.0, 0.5
# Enough paths to average out the sampling noise, as far as they fit in memory.
MOST_POOLED_PATHS, MOST_POOLED_STEPS = 40, 400_000
# rmse/state scores the mean of this many recent paths, as the paper does.
SCORED_PATHS = 10
# A validation costs as much as a dozen sweeps, so it is rare and rough.
VALIDATE_EVERY, VALIDATION_BURN_IN, VALIDATION_SWEEPS, VALIDATION_PARTICLES = 5, 3, 8, 64

# Batches
# The start chooses the units, the order and the seasons from so many steps.
START_STEPS = 2000
# Past this m gains little, and LLR's search slows. A field's steps are wider, so it keeps fewer.
RESERVOIR_STEPS, RESERVOIR_VALUES = 10_000, 1_000_000
# Paths from an early, poor model hold EM back. So at most this share of the steps seen is kept,
# each with a weight of its iteration to this power.
REMEMBERED_SHARE, RECENCY = 0.3, 3.0
# Enough for a picture to show a band.
RESERVOIR_PATHS = 4
# A long sequence is kept or dropped in pieces, each long beside the history that leads it in.
PIECE_STEPS, PIECE_ORDERS = 500, 8
# Beside a batch, the present Q and R count as so many steps. It steadies them under small batches.
NOISE_INERTIA = 300

# A flow
# By then the paths are smooth, and Q shows whether it is under this share of R. A second
# try begins from the better paths that the first has given.
FLOW_ITERATIONS, QUIET_SHARE = (32, 64), 0.15
# Enough for the damping to fade, and for the needless weights to drop out.
FLOW_ROUNDS = 16

# Stopping
# Means over so many iterations differ by about this much from sampling noise alone.
WINDOW, SETTLED_DRIFT = 30, 0.04
# Two windows must follow the first rush. A fit that still drifts at the end seldom stops doing so.
FEWEST_ITERATIONS, MOST_ITERATIONS = 90, 400
# A variance this far below the other no longer matters, though it may keep falling for ever.
NEGLIGIBLE_SHARE = 0.05

# The choice
# The observed steps that the first-order model is tried on, and those that candidates meet on.
PILOT_STEPS, TRIAL_STEPS = 1500, 8000
# By then a first-order map is good enough to leave nearly white errors.
PILOT_ITERATIONS = 8
# A lead in log-likelihood per value that needs no closer look.
DECISIVE_LEAD = 0.1
# In log-likelihood: what a column's own model gains by chance on the steps that it was fitted to.
COLUMN_DOUBT = 5.0
# One step counts for no more, or a single spike would favour a model that is too wide elsewhere.
LARGEST_GAIN = 8.0
# A model of few lags is still shedding noise at the end of its trial, so it may lag by this.
FEW_LAGS_CREDIT = 0.03
# The Gaussian filter's steps, times the square of the history: a fraction of a second.
MOST_SCORED_WORK = 20_000_000

# The finish
# The shares of the correction that are tried. A filter's noise hides any finer difference.
STRENGTHS = (0.0, 0.5, 1.0)
# Weights chosen on a fold look better on it than they are, by about this log-likelihood.
CORRECTION_DOUBT = 3.0
# In standard deviations: Gaussian noise passes the first once in 16,000 values, the second never.
FAR, VERY_FAR = 4.0, 8.0

# The account that a model keeps
# Enough for a picture of the catalog, and little beside the model's own size.
ACCOUNT_STEPS, ACCOUNT_COLUMNS = 600, 3
# The picture also gets some stretches from later on, about the highest values.
EXTREME_STEPS, EXTREME_STRETCHES = 100, 3
# The linear model that m is compared with gets these lags anew: the start fitted smoother paths.
ACCOUNT_LAGS = 4
# Under a right model the errors of a sampled path are independent.
REPEATED_ERRORS = 0.25

# Long runs
# Long enough for a slow response to show, and short beside the series.
RUN_STEPS, RUNS_IN_SERIES = 80, 12
# Runs per network. A step's cost is mostly overhead, so smaller batches are no quicker.
RUN_BATCH, JUDGED_RUNS = 48, 128
# The networks are near their best already, and a run multiplies each change.
RUN_TRAINING_STEPS, RUN_RATE = 150, 0.006
# It takes as long as the fit, so a run must err this much more than a step, yet explain most.
RUN_GROWTH, UNEXPLAINED_SHARE = 5.0, 0.3
# Where it does not help, that shows early.
RUN_JUDGE_EVERY, RUN_PATIENCE = 10, 50
# In log squared error. Choosing the best of several steps gains less by chance.
LEAST_RUN_GAIN = 0.1

# Fields
# Reports hold Q and R as matrices, and at this size those take a gigabyte.
LARGEST_FIELD = 2000
# The first m is poor, and a filter that trusts it too much is lost.
FIRST_FIELD_Q = 0.15
# Each step sees Q at this factor to either side, and moves it no further. It stays above the last.
FIELD_Q_MOVE, LEAST_FIELD_Q = 3.5, 1e-6
# That costs most of a sweep.
FIELD_Q_EVERY = 2
# So many steps x sites tell those three apart.
MOST_SCORED_SITES = 16_000

# The uncertainty of the fit
# Two runs of eight: a costly smoothing takes one, and each has mean zero.
DRAWS = 16
# Enough rows for the mean and the variance of m's slopes.
TANGENT_ROWS = 1000
# Enough to resolve the peaks of one column's spectrum.
WHITTLE_FREQUENCIES = 256
# A hidden state's variances may not be identified at all. They then vary by this share at most.
WIDEST_HIDDEN_DOUBT = 0.3
# However much the networks differ, this much of Q is taken for true noise.
LEAST_Q_SHARE = 0.25
# An R this far below Q is nil for all purposes.
NIL_SHARE = 1e-3

# Many columns
# From the first on, factors serve unless the map is clearly nonlinear. From the second on, no
# map of all the columns does better than a linear one. The last keeps a dense Q within megabytes.
FEWEST_SHARING, WIDE_STATE, MOST_COLUMNS = 4, 20, 500
# A column with fewer values is mostly its prior.
FEWEST_OWN_VALUES = 10
# Of a table that may be transposed: how much more alike its adjacent columns are than its rows.
TRANSPOSED_LEAD = 0.4
# The iterations after the start, where m is linear.
SHARED_ITERATIONS = 3
# The rows that fix a column's weights well. A shorter series lends two paths.
MOST_SHARED_ROWS = 2000
# The weights' prior begins wide, and settles within so many rounds.
FIRST_WEIGHT_VARIANCE, HIERARCHY_ROUNDS = 0.05, 6
# Of that prior. Heavy tails let a column lean on the few factors of its own neighbours.
WEIGHT_FREEDOM = 4.0
# A column's present noise counts as so many rows, which holds one that is hardly seen.
NOISE_PRIOR_ROWS = 3.0
# The largest root of the whole map shows in its growth over the later half of these steps.
POWER_STEPS = 200

# A decoder
# The values that one update sees: fewer paths first, and past four times as many, fewer steps.
MOST_DECODED_VALUES = 200_000
# The steps of L-BFGS that a module takes in an iteration.
DECODER_STEPS = 4
# The precision of a linear decoder's weights beforehand, and the shares of a step that it tries.
DECODER_RIDGE, NEWTON_SHARES = 0.1, (1.0, 0.25, 0.03, 0.0)
# The sites are taken about the mean of so many recent paths.
PIVOT_PATHS = 8
