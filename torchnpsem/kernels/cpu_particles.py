"""The particle filter in numba. It follows `particle_filter.py`, with clouds (D, N).

A particle's Gaussian takes in the values one by one, by Potter's update of its root, which no
rounding can make indefinite.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.kernels.compiling import borrowing_kernel, inner_kernel
from torchnpsem.kernels.cpu_maps import aligned, for_numba, inlined
from torchnpsem.kernels.cpu_motion import predict, prediction_work
from torchnpsem.kernels.cpu_rows import describe, read, row_work, variance_of
from torchnpsem.kernels.lanes import (
    exp,
    if_less,
    larger,
    largest_of,
    load,
    logarithm,
    running_totals,
    splat,
    square_root,
    store,
    total_of,
)
from torchnpsem.kernels.likelihoods import LOG_ROOT_TWO_PI
from torchnpsem.kernels.loops import dot
from torchnpsem.kernels.program import WIDTH, Map
from torchnpsem.kernels.space import POOLED_PAIRS, Motion, Outcomes, Pool, Rows


class Work(NamedTuple):
    """In float32, with N padded to whole sets of lanes, but for the last six."""

    prediction: Any  # see `predict`
    even: Array  # (N,): equal weights, and zeros on the padding
    scores: Array  # (N,): log weights
    weights: Array
    spare: Array
    states: Array  # (d, N)
    root: Array  # (d, d, lanes): of the covariance of one set of particles, given the values
    gains: Array  # (p + 1, d + 2, lanes): each value's gain, precision and log of that; then room
    marks: Array  # (N + 2,), for resampling
    ancestors: Array
    row: Any  # see `read`
    mean: Array  # (d,)
    covariance: Array
    factored: Array  # (p + 1, d + 1): what the gains were found for


def particle_work(motion: Motion, rows: Rows, count: int) -> Work:
    lanes, (values, size) = -(-count // WIDTH) * WIDTH, rows.H.shape[1:]
    even = aligned(lanes)
    even[:count] = 1 / count
    clouds = aligned(size, lanes), aligned(size, size, WIDTH), aligned(values + 1, size + 2, WIDTH)
    parts: Any = *aligned(3, lanes), *clouds, *np.zeros((2, lanes + 2), np.uint32), row_work(rows)
    parts += np.zeros(size), np.eye(size), np.full((values + 1, size + 1), np.nan)
    return Work(prediction_work(motion, lanes), even, *parts)


@inner_kernel
def _moments(cloud: Array, weights: Array, mean: Array, covariance: Array) -> None:
    """Taken about a particle, they do not cancel however narrow the cloud."""
    for i in range(len(mean)):
        for j in range(i + 1):
            first, second, one, other = splat(0, 0), splat(0, 0), cloud[i, 0], cloud[j, 0]
            for lane in range(0, len(weights), WIDTH):
                weighed = load(weights, (lane,)) * (load(cloud, (i, lane)) - one)
                first, second = first + weighed, second + weighed * (load(cloud, (j, lane)) - other)
            mean[i] = np.float64(one) + total_of(first)
            covariance[i, j] = covariance[j, i] = total_of(second) - (mean[i] - one) * (
                mean[j] - other
            )


@inlined
def foresee(motion: Motion, m: Any, rows: Rows, time: int, cloud: Array, work: Work) -> bool:
    """Predict each particle's Gaussian, and return whether that is a sequence's prior."""
    t = min(max(time, 0), len(rows.starts) - 1)
    if start := rows.starts[t] or t != time:
        work.prediction[0][:] = 0
        work.prediction[1][:] = math.sqrt(PRIOR_VARIANCE)
    else:
        predict(motion, m, t, cloud, work.prediction)
    return start


@inner_kernel
def _is_factored(start: bool, work: Work) -> bool:
    """Say whether the noise and the equations are as when this was last asked. Mostly they are."""
    (values, equations, variances, _), size, same = work.row, len(work.root), True
    for i in range(len(values) + 1):
        for a in range(size + 1):
            if i == len(values):
                entry = work.prediction[1][a, 0] if a < size else 1.0 * start
            elif math.isnan(values[i]):
                entry = -1.0
            else:
                entry = equations[i, a] if a < size else variances[i]
            same, work.factored[i, a] = same & (work.factored[i, a] == entry), entry
    return same


@inner_kernel
def factor(motion: Motion, start: bool, lane: int, work: Work) -> None:
    """Find the gains and the root for the particles from `lane` on."""
    if not motion.varies and _is_factored(start, work):
        return
    (values, equations, variances, _), scales = work.row, work.prediction[1]
    root, gains, size = work.root, work.gains, len(work.root)
    for a in range(size):
        for b in range(size):
            entry = 1.0 * (a == b) if start else motion.root[a, b]
            store(root, (a, b, 0), entry * load(scales, (a, lane)))
    for i in range(len(values)):
        if math.isnan(values[i]):
            continue
        total = splat(variances[i], 0)
        for b in range(size):
            seen = splat(0, 0)
            for a in range(size):
                seen = seen + equations[i, a] * load(root, (a, b, 0))
            store(gains, (len(values), b, 0), seen)
            total = total + seen * seen
        precision = 1.0 / total
        shrink = 1.0 / (1.0 + square_root(precision * variances[i]))
        store(gains, (i, size, 0), precision)
        store(gains, (i, size + 1, 0), logarithm(precision))
        for a in range(size):
            gain = splat(0, 0)
            for b in range(size):
                gain = gain + load(root, (a, b, 0)) * load(gains, (len(values), b, 0))
            gain = gain * precision
            store(gains, (i, a, 0), gain)
            for b in range(size):
                moved = gain * shrink * load(gains, (len(values), b, 0))
                store(root, (a, b, 0), load(root, (a, b, 0)) - moved)


@inner_kernel
def _misses(value: float, h: Array, states: Array, out: Array, first: int, end: int) -> None:
    for lane in range(first, end, WIDTH):
        store(out, (lane,), value)
    for a in range(len(h)):
        weight = np.float32(h[a])
        for lane in range(first, end if weight else first, WIDTH):
            store(out, (lane,), load(out, (lane,)) - weight * load(states, (a, lane)))


@inner_kernel
def condition(work: Work, first: int, end: int) -> None:
    """Write the means of these particles' Gaussians given the values, and their log weights."""
    (values, equations, _, _), means, size = work.row, work.prediction[0], len(work.root)
    states, gains, scores, misses = work.states, work.gains, work.scores, work.spare
    for lane in range(first, end, WIDTH):
        store(scores, (lane,), if_less(0, load(work.even, (lane,)), 0, -np.inf))
    for a in range(size):
        for lane in range(first, end, WIDTH):
            store(states, (a, lane), load(means, (a, lane)))
    for i in range(len(values)):
        if math.isnan(values[i]):
            continue
        _misses(values[i], equations[i], states, misses, first, end)
        half, peak = 0.5 * load(gains, (i, size, 0)), 0.5 * load(gains, (i, size + 1, 0))
        for lane in range(first, end, WIDTH):
            miss = load(misses, (lane,))
            store(scores, (lane,), load(scores, (lane,)) + (peak - miss * half * miss))
        for a in range(size):
            gain = load(gains, (i, a, 0))
            for lane in range(first, end if gains[i, a, 0] else first, WIDTH):
                store(states, (a, lane), load(states, (a, lane)) + gain * load(misses, (lane,)))


@inner_kernel
def scatter(states: Array, root: Array, shocks: Array, offset: int, first: int, end: int) -> None:
    """Draw these states about where they are, by the `shocks` (d, n) from `offset` on."""
    for a in range(len(root)):
        for b in range(len(root)):
            entry = load(root, (a, b, 0))
            for lane in range(first, end if root[a, b, 0] else first, WIDTH):
                move = entry * load(shocks, (b, offset + lane))
                store(states, (a, lane), load(states, (a, lane)) + move)


@inner_kernel
def _weigh_tails(rows: Rows, t: int, work: Work) -> float:
    """Put the true likelihood in the place of the Gaussian that stood for it.

    Returns what all particles share of that change.
    """
    (values, equations, variances, _), shared = work.row, 0.0
    for i in range(len(values)):
        if math.isnan(values[i]):
            continue
        noise = variance_of(rows, t, i)
        shared += math.log(variances[i] / noise) / 2
        _misses(values[i], equations[i], work.states, work.spare, 0, len(work.spare))
        for lane in range(0, len(work.scores), WIDTH):
            miss, density = load(work.spare, (lane,)), splat(0, 0)
            for g, weight in enumerate(rows.weights):
                peak = rows.shares[g] * math.sqrt(weight)
                density = density + peak * exp(miss * (-0.5 * weight / noise) * miss)
            gain = logarithm(density) + miss * (0.5 / variances[i]) * miss
            store(work.scores, (lane,), load(work.scores, (lane,)) + gain)
    return shared


@inner_kernel
def normalise(work: Work) -> tuple[float, float]:
    """Turn log weights into weights. Return the largest, and the log of their mean weight."""
    scores, weights, highest, total = work.scores, work.weights, splat(-np.inf, 0), splat(0, 0)
    for lane in range(0, len(scores), WIDTH):
        highest = larger(highest, load(scores, (lane,)))
    top = largest_of(highest)
    for lane in range(0, len(scores), WIDTH):
        weight = exp(load(scores, (lane,)) - top) * load(work.even, (lane,))
        store(weights, (lane,), weight)
        total = total + weight
    mean = total_of(total)
    for lane in range(0, len(scores), WIDTH):
        store(weights, (lane,), load(weights, (lane,)) * (1 / mean))
    return top, top + math.log(mean)


@inner_kernel
def draw_ancestors(work: Work, count: int, uniform: float) -> None:
    """Resample systematically. Under weights that are not finite, all descend from the first."""
    weights, sums, marks, ancestors = work.weights, work.spare, work.marks, work.ancestors
    total, ancestor = np.float32(0), np.uint32(0)
    for lane in range(0, len(sums), WIDTH):
        running = running_totals(load(weights, (lane,)))
        store(sums, (lane,), running + total)
        total += largest_of(running)
    # Each particle marks the first place that is not its own, and later marks win.
    scale, offset = np.float32(count) / total, np.float32(uniform)
    for n in range(count if total > 0 else 0):
        ancestors[n] = np.int32(sums[n] * scale + offset)
    for n in range(count - 1 if total > 0 else 0):
        marks[ancestors[n]] = n + 1
    marks[count], marks[count + 1] = 0, 0
    for n in range(len(sums)):
        ancestors[n] = ancestor = max(ancestor, marks[n])
    marks[:] = 0


@inner_kernel
def gather(source: Array, ancestors: Array, out: Array) -> None:
    for j in range(len(source)):
        row, into = source[j], out[j]
        for n in range(len(into)):
            into[n] = row[ancestors[n]]


@inner_kernel
def _expect(motion: Motion, start: bool, work: Work) -> None:
    """Write the mean and the covariance of the next state."""
    (means, scales), mean, covariance = work.prediction[:2], work.mean, work.covariance
    usual = work.gains[-1, :, 0]
    for a in range(len(mean)):
        usual[a] = scales[a, 0]
        if motion.varies:
            _moments(scales[a : a + 1], work.even, mean[:1], covariance)
            usual[a] = math.sqrt(mean[0] ** 2 + covariance[0, 0])
    _moments(means, work.even, mean, covariance)
    for a in range(len(mean)):
        for b in range(len(mean)):
            entry = 1.0 * (a == b) if start else dot(motion.root[a], motion.root[b])
            covariance[a, b] += entry * usual[a] * usual[b]


@inner_kernel
def _add_spread(work: Work, drawn: bool, first: int, end: int) -> None:
    """Add the covariance of these particles' own Gaussians, by their weights.

    Of those that are `drawn` already it counts by their squares: few may carry all the weight.
    """
    root, share = work.root, splat(0, 0)
    for lane in range(first, end, WIDTH):
        weights = load(work.weights, (lane,))
        share = share + (weights * weights if drawn else weights)
    for a in range(len(root)):
        for b in range(a + 1):
            total = splat(0, 0)
            for c in range(len(root)):
                total = total + load(root, (a, c, 0)) * load(root, (b, c, 0))
            work.covariance[a, b] = work.covariance[b, a] = work.covariance[a, b] + total_of(
                share * total
            )


@borrowing_kernel
def filter_steps(
    motion: Motion,
    m: Any,
    rows: Rows,
    times: Array,
    cloud: Array,
    draws: Any,
    work: Work,
    out: Array,
    kept: Any,
) -> None:
    """Move a cloud through the steps `times`. One outside the series is an empty sequence.

    `draws` are a `Pool`, the first step's number, and the count of particles. `kept` has room for
    the states (L, N, d) and their log weights, or for none.
    """
    ((shocks, uniforms), number, count), (particles, log_weights) = draws, kept
    states, (means, scales), (size, lanes) = work.states, work.prediction[:2], work.states.shape
    span, heavy, newest = WIDTH if motion.varies else lanes, len(rows.weights) > 0, cloud[-size:]
    for step, time in enumerate(times):
        t, drawn = (
            min(max(time, 0), len(rows.starts) - 1),
            uniforms[(number + step) % len(uniforms)],
        )
        start, offset, seen = (
            foresee(motion, m, rows, time, cloud, work),
            2 * int(drawn[1] * POOLED_PAIRS),
            0,
        )
        _expect(motion, start, work)
        read(rows, time, work.mean, work.covariance, work.row, out[step])
        for value in work.row[0]:
            seen += not math.isnan(value)
        for first in range(0, lanes, span):
            factor(motion, start, first, work)
            condition(work, first, first + span)
            if heavy:
                scatter(states, work.root, shocks, offset, first, first + span)
        total = _weigh_tails(rows, t, work) if heavy else 0.0
        total += normalise(work)[1]
        out[step, 0] = total - seen * LOG_ROOT_TWO_PI if seen else 0.0
        _moments(states, work.weights, work.mean, work.covariance)
        draw_ancestors(work, count, drawn[0] if seen else 0.5)
        gather(cloud[size:], work.ancestors, cloud[: len(cloud) - size])
        gather(states, work.ancestors, newest)
        for first in range(0, lanes, span):
            if motion.varies:
                factor(motion, start, first, work)
            _add_spread(work, heavy, first, first + span)
            if step < len(particles) and not heavy:
                scatter(states, work.root, shocks, offset, first, first + span)
        describe(rows, t, work.mean, work.covariance, out[step])
        for n in range(count if step < len(particles) else 0):
            log_weights[step, n] = work.scores[n]
            for a in range(size):
                particles[step, n, a] = states[a, n]
        # Where the weights did not depend on the draws, each descendant gets its own.
        if motion.varies:
            gather(scales, work.ancestors, means)
            for a in range(size):
                for n in range(lanes):
                    scales[a, n] = means[a, n]
        for first in range(0, 0 if heavy else lanes, span):
            if motion.varies:
                factor(motion, start, first, work)
            scatter(newest, work.root, shocks, offset, first, first + span)


class Run:
    """The filter on one series. It holds scratch, so each thread needs its own."""

    def __init__(self, motion: Motion, m: Map, rows: Rows, pool: Pool, count: int) -> None:
        self.given, self.pool, self.count = (motion, for_numba(m), rows), pool, count
        self.work = particle_work(motion, rows, count)
        self.cloud = aligned(motion.lags.shape[2], len(self.work.even))

    def __call__(self, belief: Any, times: Array, number: int, out: Outcomes) -> Any:
        """Return the belief after the steps `times`, of which the first has this `number`."""
        cloud, count = self.cloud, self.count
        cloud[:, :count], cloud[:, count:] = belief[0].T, belief[0][:1].T
        draws = self.pool, number, count
        filter_steps(*self.given, times, cloud, draws, self.work, out.table, out[1:3])
        return cloud[:, :count].T.astype(float, "C"), None
