"""The tuned constants of learning a column's model, each with its reason."""

# The bank
# Lags serve the time scales below this one.
SHORTEST_SCALE = 4.0
# So many harmonics of the first season may swell and fade within a few cycles.
SWELLING_HARMONICS = 4
# The shares of the column's variance that parts begin with: most, and the changes of weights.
FIRST_SHARE, FIRST_DRIFT = 0.05, 0.002
# A cycle that drifts begins with this share, and loses its phase within so many periods.
FIRST_CYCLE, CYCLE_LIFE = 0.3, 2.0
# Beside other columns, a drift's variance grows to no more than so many times its first.
MOST_SHARED_DRIFT = 2.0
# The harmonics of the day, the week and the year. Each costs time.
HARMONICS = (16, 30, 6)
# Seen less often, a calendar period cannot be told from the level.
FEWEST_CALENDAR_CYCLES, FEWEST_MONTHS = 1.9, 4

# Variances
# Added to both sides of MacKay's ratio, so that a variance without evidence stays where it is.
MACKAY_PRIOR, BREAK_PRIOR = 0.02, 0.5
# The share of a break that goes to the level, before any is seen, and at least.
FIRST_BREAK_SHARE, LEAST_BREAK_SHARE = 0.5, 0.01
# A part that explains fewer degrees of freedom is dropped.
LEAST_FREEDOM = 0.1
# In log-likelihood: what a calendar period, a warp, or a part of the volatility must gain.
SEASON_MARGIN, WARP_MARGIN, VOLATILITY_MARGIN = 4.0, 4.0, 4.0
# What a warp must gain for each value, beside other columns.
SHARED_WARP_MARGIN = 0.2
# A season that gains more needs no closer look.
CLEAR_SEASON = 50.0
# The passes before the warp is chosen, those for each warp, and those before and after pruning.
FIRST_PASSES, WARP_PASSES, LATER_PASSES = 4, 3, 6
# Few lags cannot take a season from the bank before it has found it.
FIRST_ORDER = 2
# The share of their variance that the quick levels keep when the lags take them over.
LEFT_SHARE = 0.01
# In steps. Lags that hardly revert would take the level's place, first of all early in the fit.
FIRST_MEMORY, LAST_MEMORY = 4.0, 32.0
# In log-likelihood: what a first or second lag must gain, and what two may lose against many.
LAG_MARGIN, SPLIT_MARGIN = 2.0, 6.0
# Of a variance that is white: the share that Q keeps, to grow from if the data ask.
WHITE_SHARE = 0.01
# Of the floor of many lags' spectrum: the share that goes to R. They could not fit a rest of zero.
FLOOR_SHARE = 0.9
# Its median over its least: one persistent lag without noise has 2.
FLAT_FLOOR = 1.5
# Beside a first-order m, so many lags of a column stand in for the other columns too.
STAND_IN_ORDER = 8

# Volatility
# The blend's weights settle within so many rounds.
BLEND_ROUNDS = 20
# The harmonics that the profile follows, and the precision of their weights beforehand.
PROFILE_HARMONICS, PROFILE_RIDGE = 3, 4.0

# Counts
# A negative binomial begins with this much variance for each squared mean, beside the Poisson's.
FIRST_DISPERSION = 0.1

# Many columns
# The columns that learn the prior: as many as hold these values, within these limits.
SCOUTED_VALUES, FEWEST_SCOUTS, MOST_SCOUTS = 8000, 8, 48
# Their passes before the warp is chosen, and again after it; and those of each column then.
SCOUTING_PASSES, OWN_PASSES = 4, 3
# Beside a column's own evidence on a variance, the prior counts as so many degrees of freedom.
PRIOR_FREEDOM = 2.0
# A break lasts if it is still there after one such part of the series. Without any, they do:
# the prior counts as lasting breaks of this share of a column's variance.
EVENT_SPANS, EVENT_PRIOR = 4, 0.1
# Of their squares: with less of it lasting, many of them are events.
LASTING_SHARE = 0.75
