"""The tuned constants of a column's model, each with its reason. Variances are standardised."""

# Volatility
# The widths, in steps, of the running means of squared surprises.
WIDTHS = (2.0, 8.0, 32.0, 128.0)
# Of the long-run variance and of those, where the noise has never changed. It may yet.
STANDBY_WEIGHTS = (0.8, 0.0, 0.0, 0.0, 0.2)
# The long-run variance counts as so many values in each, so a gap leads back to it.
USUAL_COUNT = 0.5
# A stuck sensor must not take the noise to nothing.
LEAST_VOLATILITY = 0.003
# In variances: no one value raises a running mean by more.
MOST_NEWS = 25.0
# The degrees of freedom on offer. The last is a Gaussian.
FREEDOMS = (3.0, 4.0, 6.0, 10.0, 20.0, 1e6)
# Beside its neighbours' values, the volatility that a column expects in its gap counts this much.
UNSEEN_WORTH = 0.1

# Breaks
# The prior odds of a break at one step. A surprise of 4.5 deviations is as likely one as not.
BREAK_ODDS = 3e-4

# Sites
# Expectation propagation: its passes, and the share of the way that each takes.
SITE_PASSES, SITE_STEP = 3, 0.7

# What is measured
# A floor or a ceiling holds at least this share of the values, and so many.
PILED_SHARE, PILED_COUNT = 0.02, 4
# A power holds this many times beyond the values seen, and goes on as a line from there.
WARP_REACH = 3.0
# Of the mean: added before a power is taken of values that come near zero.
ZERO_SHIFT = 0.1
