"""The tuned constants of smoothing, forecasts and likelihoods, each with its reason."""

# The first path
# A long series is smoothed in pieces. They overlap by more than the longest memory.
OVERLAP = 200
# Blocks are twice the memory, and cannot usefully be longer than twice this.
LONGEST_MEMORY = 128
# A state has forgotten another when their correlation has fallen to exp(-FORGOTTEN).
FORGOTTEN = 2.0
# No Gaussian value lies this many robust standard deviations from the median.
FAR_VALUE = 8.0
# A spike is this many robust standard deviations from what all the other values predict.
SPIKE_DISTANCE = 4.0
# A round hides only the worst of adjacent spikes, and runs of more than three are rare.
SPIKE_ROUNDS = 3
# Assumed while a function H is inverted, so that a flat H cannot throw the state far.
INVERSION_NOISE = 0.05
# A filter that must find a hidden component from a wrong start needs a large cloud, and time.
REFINING_PARTICLES, REFINING_WARM_UP = 128, 48

# A sequence that opens with a gap of so many steps is smoothed from so many steps earlier.
OPENING_GAP, OPENING_RUN_UP = 5, 200

# The chain
# Long blocks cost more, and one sweep in five is enough to change the route across a gap.
SPAN_GAPS_EVERY = 5
# With less of the path replaced by a sweep, the usual number of sweeps gives too narrow a band.
LEAST_REPLACED = 0.15
# With this many independent paths, sampling adds a sixth of a percent to the error of the mean.
ENOUGH_PATHS = 320
# A batch must outlast the chain's correlation, and a few are needed to see their scatter.
BATCH_SWEEPS, FEWEST_BATCHES = 10, 4
# A GPU sweeps so many steps in the time of a few, so a short series gets several chains at once.
SIDE_BY_SIDE_STEPS, MOST_CHAINS = 12_000, 16
# 160 MB of samples in float64.
MOST_KEPT_VALUES = 20_000_000
# Where a sweep takes seconds, the default number is divided by these, but a few remain.
LONG_SERIES, LONG_SERIES_THRIFT, EXPENSIVE_THRIFT, FEWEST_SWEEPS = 50_000, 6, 3, 5

# Whole passes
# The sizes tried in turn. The first keeps a thousand steps in the processor's cache.
CLOUDS = (256, 1024, 4096)
# With this many independent paths, sampling adds 0.4% to the error of the mean.
ENOUGH_WORTH = 120
# A cloud that needs more passes than this is also biased, which more passes do not cure.
AGREEING_PASSES = 6
# A smaller cloud saves less than the rest of a call takes; all passes together cost about a chain.
FEWEST_PARTICLES, MOST_PARTICLES = 128, 16_384
# Of each pass. Writing them all out would take longer than drawing them.
KEPT_PATHS = 128
# Enough to share among threads. So long a series leaves little doubt about the fit to draw from.
LONG_SERIES_PASSES = 4

# Filters
# Likelihoods that only steer or monitor a fit should cost about a sweep, so they take its head.
SCORED_STEPS, EXPENSIVE_SCORED_STEPS = 10_000, 250
# Enough to show a large difference between two models.
GLANCED_STEPS, GLANCE_PARTICLES = 2000, 16
# A curve that is only watched may be rougher still, and must not slow the fit.
WATCHED_STEPS, WATCHED_WARM_UP = 500, 3
# The steps in which a window forgets its start.
SCORING_WARM_UP = 8
# The likelihood then varies by about one over some hundreds of steps; LLR cannot afford so many.
FILTER_PARTICLES, EXPENSIVE_FILTER_PARTICLES = 500, 200
# A Gaussian's step costs the cube of the sites, so a wider field's likelihood is its ensemble's.
WIDEST_GAUSSIAN = 100
# A hundred paths then lie beyond each bound of the 95% band; LLR cannot afford so many.
FORECAST_PARTICLES, EXPENSIVE_FORECAST_PARTICLES = 4000, 500
# A forecast's filter begins this long before the last value, to forget the path that it starts on.
SHORTEST_RUN_UP = 50
# With memory it needs this many times the order besides.
RUN_UP_ORDERS = 4
# Steps are taken one by one, so more would take minutes and show only the model's climate.
LONGEST_FORECAST = 100_000

# Placing a sequence that has no time index
# So many steps fix a phase well, and shifts are searched no farther from the data.
MOST_PLACING_STEPS, FARTHEST_SHIFT = 10_000, 100_000
# The rough score ranks the true shift among its first few.
SHIFTS_TRIED = 6

# With memory
# A sweep gives exact moments under one draw of the fit; these samples only shape the band.
NEWTON_PATHS = 32
# One sweep for each draw. A nonlinear sweep costs ten times as much, so it takes half the draws.
NEWTON_SWEEPS = 16
# Latent weights need a chain, though a short one: a spike is found within a few sweeps.
NEWTON_BURN_IN = 4
# A forecast runs once for each draw of the fit, within this many steps in all.
MOST_REPEATED_STEPS = 20_000
# A field's forecast grows from a few dozen members, so more paths would only repeat them.
FIELD_FORECAST_PATHS = 240

# Gradients
# The sampling noise of a gradient is then small beside its change over a standard error.
GRADIENT_SWEEPS = 60
# A training loop needs the value only to watch it.
GRADIENT_PARTICLES = 250
# Autograd keeps every step of m for all of these.
MOST_GRADIENT_VALUES = 500_000

# The live filter
# Without covariates, so many steps are laid out at a time.
STREAM_BLOCK = 64
# Without a time index the phase is estimated after so many steps, from those so far alone.
PLACING_STEPS = (8, 16, 32, 64, 128, 512, 2048)

# The columns' own models
# The drift and m's tangent are found in turn, so many times. A chain of particles needs more.
TANGENT_ROUNDS, PARTICLE_TANGENT_ROUNDS = 2, 8
# Draws of the drift's error give its shape in time, as far as they are cheap. Its size is exact.
DOUBT_DRAWS, MOST_DOUBT_VALUES = 16, 2e7
# A forecast learns the present drift from no more steps than these.
LONGEST_PAST = 24_000

# A decoder
# The states that are weighed for each step, before any is smoothed.
FIRST_GUESSES = 32
# Sites are taken anew until no state moves more than this, in standard deviations.
SITE_ROUNDS, SETTLED_PIVOTS = 15, 0.1
# The paths that give a measurement's moments and, under a distribution, its quantiles.
DECODED_PATHS = 200
