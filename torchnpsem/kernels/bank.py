"""All the columns' own filters as one batch. It is plain NumPy, which `loops.py` compiles.

Each column is filtered twice: whole, and with its lags alone on what the drift leaves of its
values. m's filter takes that remainder. The difference of the two is then what it leaves out.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchnpsem.kernels.de_jong import ColumnBelief, Habits, Reading, System, forward, mix_rows
from torchnpsem.kernels.likelihoods import LOG_ROOT_TWO_PI, Family

# Beside its neighbours' values, the volatility that a column expects in its gap counts this much.
UNSEEN_WORTH = 0.1


class Bank(NamedTuple):
    """Each array has the columns first. Their systems are padded to one size."""

    system: System  # Its last row of lags is room for a tangent. All share `starts` and `turn`.
    shocks: Array  # (p, T, 1): the last of the system's variances
    habits: Any  # `Habits`, and a `Family`, each with arrays for its numbers
    family: Any
    low: Array  # (p, T): each value's interval
    high: Array
    offset: Array
    linear: Array  # (p, order + 1): the slopes and the Q that stand in for m's tangent in a gap
    follows: (
        Array  # (p, 3): whether Q follows the volatility, the share of R, and whether it counts
    )
    ties: Array  # (p, d): from the columns' volatilities to the state's. Without any, (0, d).
    paces: Array  # (T, d): the series' own
    centres: Array  # (T, p)
    heavy: bool  # whether m's filter has Student tails, and so answers a spike by itself


class Shown(NamedTuple):
    """What m's filter is given: see `Series`. Each is (T, p), or (T, d)."""

    values: Array  # NaN where missing
    drift: Array
    factors: Array
    slack: Array
    paces: Array


class Differences(NamedTuple):
    """The whole filter's answers, less those of the lags alone. Each is (T, p)."""

    ahead: Array  # the signal's mean, given the earlier values
    mean: Array  # given this one too
    variance: Array
    hidden: Array  # the variance of x
    stretch: Array  # A surprise is stretch x that of the lags alone + miss.
    miss: Array
    own: Array  # the log-likelihood
    as_points: Array  # likewise, if the values were their pseudo-observations
    scale: Array  # the volatility itself


def column_system(bank: Bank, j: int, first: int, end: int) -> System:
    every = bank.system
    return System(
        every.loadings[j, first:end],
        every.keep[j],
        every.link[j],
        every.carried[j],
        every.starts[first:end],
        every.lags[j],
        every.which[j, first:end],
        every.forcing[j, first:end],
        every.variances[j, first:end],
        every.follows[j],
        every.noise[j, first:end],
        bank.follows[j, 1],
        every.turn + first,
    )


def lay_tangents(bank: Bank, t: int, table: Array, last: Array) -> None:
    """Let m's tangent lead to step t, as `tangents_at` does. `last` (p,) are the values before."""
    system, order = bank.system, bank.linear.shape[1] - 1
    for j in range(len(last)):
        slopes, seen = system.lags[j, -1, -order:], not math.isnan(last[j])
        forcing = table[-2, j] - bank.offset[j, t]
        for i in range(order):
            own = table[i, j] if math.isfinite(table[i, j]) else 0.0
            slopes[i] = own if seen else bank.linear[j, i]
            forcing -= slopes[i] * (table[order + i, j] - bank.offset[j, t - order + i])
        system.which[j, t], system.forcing[j, t] = system.lags.shape[1] - 1, forcing
        system.variances[j, t, -1] = bank.shocks[j, t, 0] = (
            table[-1, j] if seen else bank.linear[j, -1]
        )


def follow(
    bank: Bank,
    whole: ColumnBelief,
    alone: ColumnBelief,
    first: int,
    end: int,
    shown: Shown,
    out: Differences,
) -> None:
    """Take the steps from `first` to `end`, and leave the beliefs there."""
    rows, nothing, habit, kind = np.zeros((6, end - first)), np.zeros(0), bank.habits, bank.family
    reading, known = (
        Reading(rows[0], rows[1], rows[2], rows[3]),
        Reading(rows[4], rows[1], rows[2], rows[5]),
    )
    volatile = np.zeros((end - first, 2, len(bank.low)))
    for j in range(len(bank.low)):
        system, size = column_system(bank, j, first, end), bank.system.loadings.shape[2]
        habits = Habits(
            habit.weights[j],
            habit.profile[j, first:end],
            habit.freedom[j],
            habit.swell[j],
            habit.break_share[j],
        )
        family = Family(
            kind.kind[j], kind.linked[j], kind.slope[j], kind.shift[j], kind.dispersion[j]
        )
        low, high, offset = (
            bank.low[j, first:end],
            bank.high[j, first:end],
            bank.offset[j, first:end],
        )
        belief = ColumnBelief(whole.mean[j], whole.covariance[j], whole.running[j])
        ours = forward(system, belief, reading, habits, family, low, high, offset)
        for i in range(end - first):
            known.pseudo[i] = reading.pseudo[i] - ours.baseline[i]
        lags = System(
            np.zeros((end - first, 0)),
            nothing,
            nothing,
            system.carried[size:],
            system.starts,
            system.lags,
            system.which,
            system.forcing,
            bank.shocks[j, first:end],
            system.follows[size:],
            system.noise,
            system.noise_follows,
            system.turn,
        )
        belief = ColumnBelief(alone.mean[j], alone.covariance[j], alone.running[j])
        theirs = forward(lags, belief, known, habits, family, nothing, nothing, nothing)
        of_Q, of_R, counts = bank.follows[j, 0], bank.follows[j, 1], bank.follows[j, 2]
        for i in range(end - first):
            t, seen = first + i, not math.isnan(reading.pseudo[i])
            scale = ours.expected[i] if bank.heavy else reading.scale[i]
            shown.values[t, j] = known.pseudo[i] + offset[i] - bank.centres[t, j]
            shown.drift[t, j], shown.slack[t, j] = (
                ours.baseline[i],
                reading.slack[i] if seen else counts,
            )
            shown.factors[t, j] = (1 + (scale - 1) * of_R) * (1 - counts)
            volatile[i, 0, j] = 1 + UNSEEN_WORTH if seen else UNSEEN_WORTH
            volatile[i, 1, j] = volatile[i, 0, j] * (scale if of_Q else 1.0)
            total, other = ours.spread[i] + ours.noise[i], theirs.spread[i] + theirs.noise[i]
            gain, error = (
                (ours.spread[i] / total, reading.pseudo[i] - ours.ahead[i]) if seen else (0.0, 0.0)
            )
            share, miss = (
                (theirs.spread[i] / other, known.pseudo[i] - theirs.ahead[i])
                if seen
                else (0.0, 0.0)
            )
            out.ahead[t, j] = ours.ahead[i] - theirs.ahead[i]
            out.mean[t, j] = out.ahead[t, j] + gain * error - share * miss
            out.variance[t, j] = (1 - gain) * ours.spread[i] - (1 - share) * theirs.spread[i]
            out.hidden[t, j], out.scale[t, j] = (
                max(ours.hidden[i] - theirs.hidden[i], 0.0),
                ours.expected[i],
            )
            foreseen = math.sqrt(ours.foreseen[i] + reading.slack[i])
            out.stretch[t, j] = math.sqrt(other) / foreseen
            out.miss[t, j] = (ours.baseline[i] - out.ahead[t, j]) / foreseen
            as_point = -(error**2 / total + math.log(total)) / 2 - LOG_ROOT_TWO_PI if seen else 0.0
            out.own[t, j] = ours.log_likelihood[i] - theirs.log_likelihood[i]
            out.as_points[t, j] = as_point - theirs.log_likelihood[i]
    worth, pooled = np.zeros(bank.ties.shape[1]), np.zeros(bank.ties.shape[1])
    for i in range(end - first if len(bank.ties) else 0):
        mix_rows(worth, volatile[i, 0], bank.ties)
        mix_rows(pooled, volatile[i, 1], bank.ties)
        for a in range(len(worth)):
            shown.paces[first + i, a] = bank.paces[first + i, a] * math.sqrt(pooled[a] / worth[a])
