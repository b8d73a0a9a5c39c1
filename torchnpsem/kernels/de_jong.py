"""Kalman's filter and de Jong's smoother for one column: structural components, and linear lags.

    value_t = loadings_t . bank_t + x_t + noise_t

The state is the components, then the last p values of x in a ring, so a step costs its size
squared.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchnpsem.kernels.likelihoods import Family, pseudo_observation


def add_scaled(total: Array, factor: float, vector: Array) -> None:
    total += factor * vector


def dot(left: Array, right: Array) -> float:
    """Over the length of `left`."""
    return float(left @ right[: len(left)])


def mix_rows(total: Array, weights: Array, rows: Array) -> None:
    np.matmul(weights, rows, out=total)


def add_outer(matrix: Array, left: Array, right: Array) -> None:
    """Add the outer product and its transpose."""
    product = np.outer(left, right)
    matrix += product + product.T


def move(vector: Array, keep: Array, link: Array, way: int) -> None:
    """Each of the first entries keeps a share, and takes one of its neighbour, `way` = 1 or -1."""
    count, shape = len(keep), (-1,) + (1,) * (vector.ndim - 1)
    head = vector[:count]
    head[...] = keep.reshape(shape) * head + link.reshape(shape) * np.roll(head, -way, 0)


def move_both_sides(matrix: Array, keep: Array, link: Array, way: int) -> None:
    move(matrix, keep, link, way)
    move(matrix.T, keep, link, way)


class System(NamedTuple):
    """B states in the components, of which the first m move. The lags' shock is number B."""

    loadings: Array  # (T, B)
    keep: Array  # (m,)
    link: Array  # (m,): the share that a state takes of the next
    carried: Array  # (B + p,): 1 for a state that outlasts the end of a sequence, else 0
    starts: Array  # (T,), bool
    lags: Array  # (K, p), oldest first
    which: Array  # (T,): the row of `lags` that leads to each step
    forcing: Array  # (T,)
    variances: Array  # (T, B + 1): of what enters each state, at the usual volatility
    follows: Array  # (B + 1,): 1 where that follows the volatility, else 0
    noise: Array  # (T,): the variance of the measurement, likewise
    noise_follows: float  # the share of it that does
    turn: int = 0  # the ring's position at the first step


class Habits(NamedTuple):
    """How the filter answers a surprise."""

    weights: Array  # of the long-run variance, then of each running mean
    profile: Array  # (T,): the volatility that the time of day or year brings
    freedom: float  # of the Student law
    swell: float  # the mean of its weights, which a step without a value gets
    break_share: float  # of a break that goes to the level, state 0. Zero looks for no breaks.


class Reading(NamedTuple):
    """The values as the filter takes them. Each is (T,)."""

    pseudo: Array  # NaN where missing
    slack: Array  # the pseudo-observation's variance, beside the measurement's
    scale: Array  # the volatility, a factor on variances
    jump: Array  # the variance that a break adds to the level


class ColumnBelief(NamedTuple):
    mean: Array
    covariance: Array
    running: Array  # (2, widths): the faded sums of squared surprises, and of their number


class Innovations(NamedTuple):
    """Each is (T,), but for the first two."""

    gains: Array  # (T, B + p): the covariance of the state with the signal
    variances: Array  # (T, B + 1): what did enter each state
    noise: Array  # the whole variance of the pseudo-observation about the signal
    ahead: Array  # the signal's mean, given the earlier values
    spread: Array  # its variance
    foreseen: Array  # the measurement's variance, before the value raised it
    expected: Array  # the volatility, likewise
    square: Array  # the squared surprise, in units of `foreseen`
    log_likelihood: Array
    baseline: Array  # the components' share of the signal, given this value too
    hidden: Array  # the variance of x, likewise


def ring(system: System, t: int, slopes: Array) -> int:
    """Lay the lags of step t over the ring, and return the place of its own value."""
    order, lags = system.lags.shape[1], system.lags[system.which[t]]
    first, head = len(slopes) - order, (system.turn + t) % order
    for j in range(order):
        slopes[first + head + j - (order if head + j >= order else 0)] = lags[j]
    return first + head


def load(system: System, t: int, head: int, loading: Array) -> None:
    size = system.loadings.shape[1]
    loading[size:] = 0.0
    for i in range(size):
        loading[i] = system.loadings[t, i]
    loading[head] = 1.0


def advance(system: System, t: int, state: Array, slopes: Array) -> int:
    head = ring(system, t, slopes)
    move(state, system.keep, system.link, 1)
    state[head] = dot(slopes, state)
    if system.starts[t]:
        state *= system.carried
    return head


def retreat(system: System, t: int, r: Array, slopes: Array, back: Array) -> None:
    """Apply the transpose of `advance`. `back` are the links, seen from the other side."""
    head = ring(system, t, slopes)
    if system.starts[t]:
        r *= system.carried
    own, r[head] = r[head], 0.0
    add_scaled(r, own, slopes)
    move(r, system.keep, back, -1)


def forget(matrix: Array, carried: Array) -> None:
    for i in range(len(carried)):
        if not carried[i]:
            matrix[i], matrix[:, i] = 0.0, 0.0


# The prior odds of a break at one step. A surprise of 4.5 deviations is as likely one as not.
BREAK_ODDS = 3e-4


def answer(
    family: Family,
    habits: Habits,
    low: float,
    high: float,
    mean: float,
    last: float,
    calm: float,
    fast: float,
) -> tuple[float, float, float, float, float, float]:
    """Let a value raise the `fast` share of its own variance, as under a Student law.

    Returns the pseudo-observation, its variance, the raise, the level's jump, the squared surprise
    and the log-likelihood. A break gives both the level and the noise room, and later values
    decide. It must show as a step from the `last` signal, or a steep tangent would chase its own
    breaks.
    """
    variance, freedom = calm + fast, habits.freedom
    pseudo, slack, mass, square = pseudo_observation(family, low, high, mean, variance)
    raised, jump, odds = (freedom + square) / (freedom + 1), 0.0, 0.0
    if habits.break_share and square > 4:
        odds = BREAK_ODDS * math.exp(min(square - 1, 100.0) / 2) / math.sqrt(square)
        room = odds / (1 + odds) * min((square - 1) * variance, 4 * (pseudo - last) ** 2)
        jump = habits.break_share * room
        raised = max(raised, 1 + (room - jump) / fast) if fast else raised
    if freedom < 1e3:
        # The Student density over the Gaussian one, as far as the value is a point.
        ratio = math.lgamma(freedom / 2 + 0.5) - math.lgamma(freedom / 2)
        ratio += square / 2 - math.log(freedom / 2) / 2
        ratio -= (freedom + 1) / 2 * math.log1p(square / freedom)
        mass += ratio * (1.0 if square > 4 else variance / (variance + slack))
    elif odds:
        mass += math.log1p(odds) + max(square - 101, 0.0) / 2
    if slack:
        pseudo, slack, _, _ = pseudo_observation(
            family, low, high, mean, calm + raised * fast + jump
        )
    return pseudo, slack, raised, jump, square, mass


# The widths, in steps, of the running means of squared surprises.
WIDTHS = (2.0, 8.0, 32.0, 128.0)
# The long-run variance counts as so many values in each, so a gap leads back to it.
USUAL_COUNT = 0.5
# A stuck sensor must not take the noise to nothing.
LEAST_VOLATILITY = 0.003
# In variances: no one value raises a running mean by more.
MOST_NEWS = 25.0


def blend(weights: Array, running: Array) -> float:
    expected = weights[0]
    for k in range(running.shape[1]):
        expected += weights[k + 1] * (running[0, k] + USUAL_COUNT) / (running[1, k] + USUAL_COUNT)
    return max(expected, LEAST_VOLATILITY)


def remember(running: Array, fades: Array, news: float, count: float) -> None:
    for k in range(len(fades)):
        running[0, k], running[1, k] = (
            fades[k] * (running[0, k] + news),
            fades[k] * (running[1, k] + count),
        )


def forward(
    system: System,
    belief: ColumnBelief,
    reading: Reading,
    habits: Habits,
    family: Family,
    low: Array,
    high: Array,
    offset: Array,
) -> Innovations:
    """Filter, and leave `belief` at the last step.

    Given the values' bounds `low` and `high`, it writes the `reading` from the past alone as it
    goes, less the `offset`. With empty ones it takes the reading as it is.
    """
    (steps, size), width, adapts = system.loadings.shape, len(belief.mean), len(low) > 0
    rows = np.zeros((9, steps))
    out = Innovations(
        np.empty((steps, width)),
        np.empty((steps, size + 1)),
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        rows[4],
        rows[5],
        rows[6],
        rows[7],
        rows[8],
    )
    state, P, running = belief.mean, belief.covariance, belief.running
    slopes, loading, work = np.zeros(width), np.zeros(width), np.zeros(width)
    fades = np.exp(-1 / np.array(WIDTHS))
    for t in range(steps):
        last = state[size + (system.turn + t - 1) % (width - size)]
        head = advance(system, t, state, slopes)
        state[head] += system.forcing[t]
        move_both_sides(P, system.keep, system.link, 1)
        mix_rows(work, slopes, P)
        work[head] = dot(slopes, work)
        for i in range(width):
            P[head, i], P[i, head] = work[i], work[i]
        follows = 0.0 if system.starts[t] else 1.0
        if system.starts[t]:
            forget(P, system.carried)
            running[:] = 0.0
        load(system, t, head, loading)
        gain, entering = out.gains[t], out.variances[t]
        mix_rows(gain, loading, P)
        mean, calm, fast = dot(loading, state), max(dot(loading, gain), 0.0), 0.0
        for i in range(size + 1):
            part = system.variances[t, i] * (loading[i] ** 2 if i < size else 1.0)
            fast += part * follows * system.follows[i]
            calm += part * (1 - follows * system.follows[i])
        calm += system.noise[t] * (1 - system.noise_follows)
        fast += system.noise[t] * system.noise_follows

        if adapts:
            expected = blend(habits.weights, running) * habits.profile[t]
            out.expected[t], out.foreseen[t] = expected, calm + expected * fast
            pseudo, slack, raised, jump, news = math.nan, 0.0, habits.swell, 0.0, 0.0
            if not math.isnan(low[t]):
                ahead = mean + offset[t]
                last += ahead - state[head]
                pseudo, slack, raised, jump, square, out.log_likelihood[t] = answer(
                    family, habits, low[t], high[t], ahead, last, calm, expected * fast
                )
                tamed = (habits.freedom + 1) / (habits.freedom + square)
                out.square[t], news = square, min(square * tamed, MOST_NEWS) * expected
            remember(running, fades, news / habits.profile[t], 0.0 if math.isnan(pseudo) else 1.0)
            reading.pseudo[t], reading.slack[t] = pseudo - offset[t], slack
            reading.scale[t], reading.jump[t] = expected * raised, jump

        more = reading.scale[t] - 1
        for i in range(size + 1):
            entering[i] = system.variances[t, i] * (1 + more * follows * system.follows[i])
            entering[i] += reading.jump[t] if i == 0 else 0.0
            place = i if i < size else head
            P[place, place] += entering[i]
            gain[place] += entering[i] * loading[place]
        noise = system.noise[t] * (1 + more * system.noise_follows) + reading.slack[t]
        out.ahead[t], out.spread[t], out.noise[t] = mean, max(dot(loading, gain), 0.0), noise
        if not math.isnan(reading.pseudo[t]):
            total, error = out.spread[t] + noise, reading.pseudo[t] - mean
            add_scaled(state, error / total, gain)
            work[:] = 0.0
            add_scaled(work, -0.5 / total, gain)
            add_outer(P, gain, work)
            if not adapts:
                out.log_likelihood[t] = -(error**2 / total + math.log(2 * math.pi * total)) / 2
        out.baseline[t], out.hidden[t] = dot(loading[:size], state), P[head, head]
    return out


def cumulants_r(
    system: System, filtered: Innovations, pseudos: Array, inputs: Array
) -> tuple[Array, Array, Array]:
    """Return the smoother's r (T, B + 1) and u (T,), and the signal's mean (T,).

    `pseudos` are any values with the filter's holes. The known `inputs` enter x, (T, 1), or the
    components too, (T, B + 1). A disturbance's mean is its variance times r, or u.
    """
    (steps, size), width = system.loadings.shape, filtered.gains.shape[1]
    state, slopes, loading = np.zeros(width), np.zeros(width), np.zeros(width)
    found, own, back = np.empty((steps, size + 1)), np.zeros(steps), np.roll(system.link, 1)
    totals, signal = filtered.spread + filtered.noise, np.empty(steps)
    for t in range(steps):
        head = advance(system, t, state, slopes)
        state[head] += inputs[t, -1]
        for i in range(inputs.shape[1] - 1):
            state[i] += inputs[t, i]
        signal[t] = dot(system.loadings[t], state) + state[head]
        if not math.isnan(pseudos[t]):
            own[t] = (pseudos[t] - signal[t]) / totals[t]
            add_scaled(state, own[t], filtered.gains[t])
    state[:] = 0.0
    for t in range(steps - 1, -1, -1):
        head, later = size + (system.turn + t) % system.lags.shape[1], dot(filtered.gains[t], state)
        if not math.isnan(pseudos[t]):
            own[t] -= later / totals[t]
            load(system, t, head, loading)
            add_scaled(state, own[t], loading)
        signal[t] += later + own[t] * filtered.spread[t]
        for i in range(size):
            found[t, i] = state[i]
        found[t, size] = state[head]
        retreat(system, t, state, slopes, back)
    return found, own, signal


def cumulants_N(system: System, filtered: Innovations, seen: Array) -> tuple[Array, Array, Array]:
    """Return the smoother's diagonal of N (T, B + 1), its D (T,), and the signal's variance."""
    (steps, size), width = system.loadings.shape, filtered.gains.shape[1]
    N, back = np.zeros((width, width)), np.roll(system.link, 1)
    slopes, loading, work = np.zeros(width), np.zeros(width), np.zeros(width)
    found, own, variance = np.empty((steps, size + 1)), np.zeros(steps), np.empty(steps)
    for t in range(steps - 1, -1, -1):
        head = ring(system, t, slopes)
        mix_rows(work, filtered.gains[t], N)
        later, spread = dot(filtered.gains[t], work), filtered.spread[t]
        variance[t] = spread - later
        if seen[t]:
            total = spread + filtered.noise[t]
            share = filtered.noise[t] / total
            own[t], variance[t] = (1 + later / total) / total, share * (spread - share * later)
            load(system, t, head, loading)
            work *= -1 / total
            add_scaled(work, own[t] / 2, loading)
            add_outer(N, loading, work)
        for i in range(size):
            found[t, i] = N[i, i]
        found[t, size] = N[head, head]
        if system.starts[t]:
            forget(N, system.carried)
        for i in range(width):
            work[i], N[head, i], N[i, head] = N[head, i], 0.0, 0.0
        work[head] = 0.0
        add_scaled(work, 0.0 if system.starts[t] else found[t, size] / 2, slopes)
        add_outer(N, slopes, work)
        move_both_sides(N, system.keep, back, -1)
    return found, own, variance


def unrolled(system: System, states: Array) -> Array:
    """Turn the components' disturbances into its states (T, B + 1), in place.

    x is left alone: under the tangent of a chaotic map, rounding errors would grow without bound.
    """
    size = system.loadings.shape[1]
    state = np.zeros(size)
    for t in range(len(states)):
        move(state, system.keep, system.link, 1)
        for i in range(size):
            state[i] = state[i] * (system.carried[i] if system.starts[t] else 1.0) + states[t, i]
            states[t, i] = state[i]
    return states


def run_free(system: System, steps: Array, firsts: Array, states: Array) -> Array:
    """Do so with x too. Just before each of the `steps`, the state is one of the `firsts`."""
    size, state, slopes, stop = system.loadings.shape[1], 0 * firsts[0], 0 * firsts[0], 0
    for t in range(len(states)):
        if stop < len(steps) and steps[stop] == t:
            state, stop = firsts[stop].copy(), stop + 1
        head = advance(system, t, state, slopes)
        for i in range(size + 1):
            place = i if i < size else head
            state[place] = states[t, i] = state[place] + states[t, i]
    return states


def faded(values: Array, starts: Array) -> Array:
    """Return (widths, T): each step's faded sums of the values before it in its sequence."""
    fades, sums = np.exp(-1 / np.array(WIDTHS)), np.zeros((len(WIDTHS), len(values)))
    for k in range(len(fades)):
        for t in range(1, len(values)):
            sums[k, t] = 0.0 if starts[t] else fades[k] * (sums[k, t - 1] + values[t - 1])
    return sums


def expected_volatility(habits: Habits, news: Array, starts: Array) -> Array:
    """Return that (T,) of a column whose tamed squared surprises are `news`, without a profile."""
    fades, running, found = np.exp(-1 / np.array(WIDTHS)), np.zeros((2, len(WIDTHS))), 0 * news
    for t in range(len(news)):
        if starts[t]:
            running[:] = 0.0
        found[t] = blend(habits.weights, running)
        remember(running, fades, news[t] * found[t], 1.0)
    return found
