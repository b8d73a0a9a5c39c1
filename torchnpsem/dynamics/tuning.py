"""The tuned constants of the estimators, each with its reason."""

# Catalog sizes
# Past this many pairs a fit no longer improves, and its tables outgrow the memory budget.
MOST_ROWS = 400_000
# A refit that the next iteration replaces needs fewer; it draws them anew each time.
MOST_REFIT_ROWS = 100_000
# LLR keeps its whole catalog, and searches it for every particle.
MOST_LLR_ROWS = 200_000

# AnchoredLLR
# The shares of the catalog that an anchor may reach. Closer ones cannot be told apart.
SPANS = (4.0, 1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.12, 0.08, 0.055, 0.035, 0.02)
# Moments of twice this degree still keep enough digits in float64.
HIGHEST_DEGREE = 5
# A refit costs the cube of the terms. Quadratics get more, since they gain the most.
MOST_TERMS, MOST_QUADRATIC_TERMS = 21, 36
# A new choice must lower the left-out squared error by this share: less is chance.
LEAST_CHOICE_GAIN = 0.003
# Anchors and radii are quantiles of the catalog, which a sample of this size shows well.
MOST_SEARCHED_ROWS = 4000
# The paths of one sweep are so alike that more of them add little.
MOST_PATHS = 2
# From each iteration on, the gap between refits. One costs four sweeps, and m soon moves slowly.
REFIT_GAPS = ((1, 1), (8, 2), (32, 4), (64, 8))
# Repeated values would otherwise give an anchor a radius of zero.
SMALLEST_RADIUS = 0.05
# An anchor's weight is exp(-SHARPNESS r^2), r in radii. At r = REACH the linear model takes over.
SHARPNESS, REACH = 8.0, 2.2
# This floor keeps exp() out of denormal numbers, which are many times slower.
LOWEST_LOGIT = -SHARPNESS * REACH**2 - 20

# The ridges of its monomials, counted in steps
# They start near least squares, stay solvable, and at their largest switch a term off.
FIRST_RIDGE, SMALLEST_RIDGE, LARGEST_RIDGE = 1e-3, 1e-7, 300.0
# One noisy catalog must not switch a term off, so an update moves a ridge by at most this factor.
LARGEST_RIDGE_MOVE = 8.0
# So many such moves lead from the first ridge to the largest.
FIRST_RIDGE_UPDATES = 6
# Under tricube weights, noise enters a fit with only a share of its variance.
NOISE_SHARE = 0.3
# Sampled paths seem to hold about this many times the information that the observations do.
APPARENT_INFORMATION = 10

# A flow
# RK4 steps in one step of the series. Fewer are unstable where a field is stiff.
FLOW_STEPS = 3

# LLR
# The candidates for k. The error is flat in k, so factors of about 1.4 are close enough.
NEIGHBOR_COUNTS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 448)
# Enough left-out rows to rank adjacent candidates, at a small share of a sweep's cost.
VALIDATION_ROWS = 400
# Only keeps a fit solvable: weights sum to one, and offsets are at most one.
LLR_RIDGE = 1e-6
# The support reaches just past the last neighbour, so that equidistant ones keep some weight.
SUPPORT = 1.001
# So many distances fit in a core's cache.
CACHED_DISTANCES = 2**17

# The neighbour search
# Above this many points an inverted file repays its training.
LARGEST_FLAT_INDEX = 20_000
# A few cells of this size hold the usual k neighbours.
POINTS_PER_CELL = 256
# Anchors and cells need only spread over the data, not converge.
KMEANS_ROUNDS = 4

# Networks
# The defaults of NeuralDynamics: a refit moves a network a little, since the catalog moves too.
STEPS, LEARNING_RATE = 20, 0.004
# Small weights start a smooth function; zeros in the last layer start at the linear model.
GAINS = (0.35, 0.5, 0.0)
# A smaller batch is no quicker, since a step's cost is then mostly overhead.
BATCH_ROWS = 256
# Times the usual steps: the first refit starts from nothing, and the last is the result.
FIRST_EFFORT, LAST_EFFORT = 8, 20

# A map or a vector field that the user writes
# Its solver is costly, so it takes few steps, but for the first refit and the last.
MAP_RATE, MAP_BATCH_ROWS, MAP_STEPS, MAP_FIRST_AND_LAST_STEPS = 0.02, 256, 8, 100
# Enough for a network on scaled inputs to copy a teacher.
LESSON_STEPS = 1000
# No one rate suits every large module. So its moves are cut after a refit that raised the left-out
# error by over this share, and lengthened otherwise. They begin short, since it begins well.
TOLERATED_RISE, REACH_CUT, REACH_GROWTH, FIRST_REACH = 0.01, 0.6, 1.2, 0.1
# Each fold costs a copy to train and to call.
MAP_FOLDS = 3
# A weight takes about one value's share off Q, so with this many values each it needs no folds.
VALUES_PER_WEIGHT = 50

# The networks of a model with memory
# Each network then learns from three quarters of the data. Wider ones are slower, and no better.
NETWORK_FOLDS, FOLD_WIDTH = 4, 32
# Folds alternate in runs that outlast the memory, so that each sees every regime.
LONGEST_FOLD_RUN = 100
# The first refit starts from nothing. Later catalogs differ from it only a little.
FIRST_FOLD_STEPS, LATER_FOLD_STEPS = 400, 100
# The highest rate at which chaotic maps still train steadily.
FOLD_RATE, WEIGHT_DECAY = 0.01, 0.05
# Judging then costs a small share of the training.
JUDGE_EVERY, MOST_JUDGED_ROWS = 20, 2000
# A linear series stops early: so many steps without this gain in the left-out loss.
PATIENCE, LEAST_LOSS_GAIN = 120, 0.001
# Repeated values would otherwise drive the scale of the noise to zero.
LOG_SCALE_RANGE = 5.0
# The mean matters more than the scale, and the two share their hidden layers.
SCALE_SHARE = 0.5
# With so many rows in a block, copying its member's weights costs less than sorting the blocks.
FEWEST_GATHERED_ROWS = 8
# Short memories suit runs of a few hundred steps; the eigenbasis moves slowly.
MOMENTUM, GRAM_DECAY, BASIS_EVERY = 0.9, 0.97, 20
# A correction may go on by this share of the catalog's width, and is constant beyond.
SLACK = 0.1

# ConvDynamics
# Products give advection, and triple ones saturation. Few weights need no folds.
PRODUCTS, TRIPLES = 6, 1
# Products of zeros have no gradient, so they begin small instead.
FIRST_MIX = 0.05
# So many sites at each open end get an offset of their own.
EDGE_SITES = 1
# Steps per refit, and sites per step. The first refit starts from nothing.
STENCIL_STEPS, STENCIL_BATCH, FIRST_STENCIL_EFFORT = 50, 2560, 6
# The catalog gets cleaner at each iteration, so the rate must fall for m to keep up.
STENCIL_RATE, STENCIL_DECAY, LEAST_RATE_SHARE = 0.015, 0.8, 0.05
# Under a small Q a path follows the old m from step to step; only a longer run shows the data.
FIELD_HORIZON, ITERATIONS_PER_HORIZON = 4, 2

# Local Q
# Squared residuals are noisy, so a variance needs many steps, and its shape must stay coarse.
MOST_NOISE_ANCHORS, STEPS_PER_NOISE_ANCHOR = 16, 80
# More steps than this do not improve so few weights.
MOST_NOISE_STEPS = 50_000
# Weights that start at zero could never leave it under a prior learned from them alone.
SMALLEST_PRIOR_VARIANCE = 0.1
# A scoring step overshoots on outliers, so the log variance is bounded, and so is its move.
LOG_RANGE, LARGEST_LOG_MOVE = 6.0, 1.0
