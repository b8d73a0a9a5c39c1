"""The Gaussian filter in numba, and its backward recursion. It follows `gaussian_filter.py`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.kernels.compiling import borrowing_kernel, vectorised
from torchnpsem.kernels.cpu_maps import aligned, apply_map, for_numba
from torchnpsem.kernels.cpu_motion import at, paces_at
from torchnpsem.kernels.cpu_rows import describe, read, row_work
from torchnpsem.kernels.loops import add_outer, add_scaled, dot, mix_rows
from torchnpsem.kernels.program import WIDTH, Map
from torchnpsem.kernels.space import SPREAD, Motion, Outcomes, Rows


class Work(NamedTuple):
    slopes: Array  # (d, D): of the step, made affine over the belief
    level: Array  # (d,): its value at the mean
    noise: Array  # (d, d)
    cross: Array  # (max(d, k), D)
    root: Array  # (k, k): of the covariance of m's inputs
    inputs: Array  # (k, N), float32: where m is probed
    found: Array  # (2 d, N), float32
    vectors: Array  # (3, max(k, D))


def gaussian_work(motion: Motion) -> Work:
    (size, width), count = motion.lags.shape[1:], len(motion.projection)
    lanes = WIDTH * (1 + 2 * count // WIDTH)
    shapes = (size, width), size, (size, size), (max(size, count), width), (count, count)
    probes = aligned(count, lanes), aligned(2 * size, lanes)
    parts: Any = *map(np.zeros, shapes), *probes, np.zeros((3, max(count, width)))
    return Work(*parts)


@vectorised
def _spread(projection: Array, P: Array, work: Work) -> None:
    """Factor the covariance of m's inputs. Differences over less than its floor would be lost."""
    across, root = work.cross, work.root
    for i in range(len(root)):
        mix_rows(across[i], projection[i], P)
        for j in range(i + 1):
            entry = dot(projection[j], across[i])
            left = entry - dot(root[i, :j], root[j])
            root[i, j] = (
                left / root[j, j] if j < i else math.sqrt(max(left, 0) + 1e-10 * entry + 1e-8)
            )


@vectorised
def _probe(motion: Motion, m: Any, t: int, mean: Array, work: Work) -> None:
    """Add m to the step, by central differences. What it bends counts as noise."""
    slopes, level, noise, across, root, inputs, found, vectors = work
    projection, count, rises, bends = motion.projection, len(root), vectors[0], vectors[1]
    for i in range(count):
        centre = dot(projection[i], mean) + at(motion.shifts, t)[i]
        inputs[i, :] = centre
        for j in range(i + 1):
            inputs[i, 1 + j] = centre + SPREAD * root[i, j]
            inputs[i, 1 + count + j] = centre - SPREAD * root[i, j]
    apply_map(m, t, inputs, found, inputs.shape[1])
    for a in range(len(level)):
        middle = np.float64(found[a, 0])
        level[a] += motion.strength * middle
        for j in range(count - 1, -1, -1):
            above, below = np.float64(found[a, 1 + j]), np.float64(found[a, 1 + count + j])
            across[j, a] = motion.strength * (above + below - 2 * middle) / (2 * SPREAD**2)
            level[a] += across[j, a]
            rise = motion.strength * (above - below) / (2 * SPREAD)
            for i in range(j + 1, count):
                rise -= rises[i] * root[i, j]
            rises[j] = rise / root[j, j]
            add_scaled(slopes[a], rises[j], projection[j])
    for j in range(count):
        bends[: len(level)] = 0
        add_scaled(bends[: len(level)], 2.0, across[j])
        for a in range(len(level)):
            add_scaled(noise[a], across[j, a], bends)


@vectorised
def _make_affine(motion: Motion, m: Any, t: int, start: bool, mean: Array, work: Work) -> None:
    slopes, level, noise, scales = work.slopes, work.level, work.noise, work.vectors[0]
    leads, size = at(motion.leads, t), len(level)
    bends = len(motion.projection) > 0 and not (leads or start)
    noise[:], slopes[:] = 0.0, 0.0
    for a in range(size):
        add_scaled(slopes[a], 1.0, motion.lags[leads, a])
        level[a] = dot(slopes[a], mean) + at(motion.offsets, t)[a]
    if bends:
        _probe(motion, m, t, mean, work)
    for a in range(size):
        own = work.found[size + a, 0] if bends and motion.varies else 1.0
        # Deep in a gap the bends of an unbounded map can outgrow the prior, which then takes over.
        scales[a] = 0.0 if start or noise[a, a] > PRIOR_VARIANCE else own * paces_at(motion, t)[a]
    for a in range(size):
        for b in range(size):
            own = scales[a] * scales[b] * dot(motion.root[a], motion.root[b])
            noise[a, b] = noise[a, b] + own if scales[a] and scales[b] else 0.0
        if not scales[a]:
            slopes[a], level[a], noise[a, a] = 0.0, 0.0, PRIOR_VARIANCE


@vectorised
def _move(means: Array, P: Array, work: Work) -> None:
    """Append the next state to each history, and drop the oldest."""
    slopes, cross, apart, newest = work.slopes, work.cross, work.vectors[0], work.vectors[1]
    size, kept = len(slopes), len(P) - len(slopes)
    for k in range(len(means) - 1, -1, -1):
        for j in range(len(P)):
            apart[j] = means[k, j] - means[0, j]
        for a in range(size):
            newest[a] = work.level[a] + dot(slopes[a], apart)
        for j in range(len(P)):
            means[k, j] = means[k, size + j] if j < kept else newest[j - kept]
    for a in range(size):
        mix_rows(cross[a], slopes[a], P)
    for i in range(kept):
        row, source = P[i], P[size + i, size:]
        for j in range(kept):
            row[j] = source[j]
    for a in range(size):
        for j in range(kept):
            P[kept + a, j] = P[j, kept + a] = cross[a, size + j]
        for b in range(a + 1):
            P[kept + a, kept + b] = P[kept + b, kept + a] = work.noise[a, b] + dot(
                slopes[b], cross[a]
            )


@vectorised
def _update(means: Array, P: Array, row: Any, gain: Array, kept: Array) -> float:
    values, equations, variances, _ = row
    width, size, total = len(P), equations.shape[1], 0.0
    for i in range(len(values)):
        if math.isnan(values[i]):
            continue
        h = equations[i]
        mix_rows(gain, h, P[width - size :])
        precision = 1 / (max(dot(h, gain[width - size :]), 0.0) + variances[i])
        for k in range(len(means) - 1, -1, -1):
            miss = values[i] - dot(h, means[k, width - size :])
            add_scaled(means[k], precision * miss, gain)
        for j in range(width):
            add_scaled(P[j], -precision * gain[j], gain)
        total += (math.log(precision) - precision * miss * miss) / 2
        if len(kept):
            add_scaled(kept[i, :width], 1.0, gain)
            add_scaled(kept[i, width : width + size], 1.0, h)
            kept[i, -2], kept[i, -1] = miss, precision
    return total


@borrowing_kernel
def filter_steps(
    motion: Motion,
    m: Any,
    rows: Rows,
    times: Array,
    belief: Any,
    drawn: Any,
    work: Work,
    row: Any,
    trace: Outcomes,
) -> None:
    """Move a belief through the steps `times`. One outside the series is an empty sequence.

    It is means (1 + K, D) and their covariance. `drawn` are the errors (K, d, D) of the lags, and
    the baseline (T, d) about which they act.
    """
    (means, P), (errors, levels), (size, width) = belief, drawn, work.slopes.shape
    anomalies, gain, band, out = work.vectors[2], work.cross[0], work.noise, trace.table
    for step, time in enumerate(times):
        t = min(max(time, 0), len(rows.starts) - 1)
        for j in range(width if len(errors) else 0):
            level = at(levels, max(t - width // size + j // size, 0))[j % size]
            anomalies[j] = 0.0 if at(motion.leads, t) else means[0, j] - level
        _spread(motion.projection, P, work)
        _make_affine(motion, m, t, rows.starts[t] or t != time, means[0], work)
        _move(means, P, work)
        for k in range(len(errors)):
            for a in range(size):
                means[1 + k, width - size + a] += dot(errors[k, a], anomalies)
        keeps = step < len(trace.updates)
        kept = trace.updates[step] if keeps else out[:0]
        left = read(rows, time, means[0], P, row, out[step])
        out[step, 0] = left + _update(means, P, row, gain, kept)
        for a in range(size):
            for b in range(size):
                i, j, spread = width - size + a, width - size + b, 0.0
                for k in range(1, len(means)):
                    spread += (means[k, i] - means[0, i]) * (means[k, j] - means[0, j])
                band[a, b] = P[i, j] + spread / max(len(errors), 1)
        describe(rows, t, means[0, width - size :], band, out[step])
        if keeps:
            add_scaled(trace.histories[step], 1.0, means[0])
        for j in range(width if keeps else 0):
            add_scaled(trace.covariances[step, j], 1.0, P[j])
            for a in range(size):
                trace.slopes[step, a, j] = work.slopes[a, j]


@vectorised
def _step_back(slopes: Array, vector: Array, spare: Array) -> None:
    """Multiply by the transpose of a step, which shifts the history and appends a state."""
    size, kept = len(slopes), len(vector) - len(slopes)
    mix_rows(spare, vector[kept:], slopes)
    for j in range(len(vector) - 1, -1, -1):
        vector[j] = spare[j] + (vector[j - size] if j >= size else 0.0)


@borrowing_kernel
def _cumulants(trace: Outcomes, r: Array, N: Array, spare: Array) -> None:
    (size, width), mixed, h = trace.slopes.shape[1:], spare[0], spare[1]
    for step in range(len(r) - 1, 0, -1):
        first, second, slopes = r[step - 1], N[step - 1], trace.slopes[step]
        add_scaled(first, 1.0, r[step])
        for j in range(width):
            add_scaled(second[j], 1.0, N[step, j])
        for i in range(trace.updates.shape[1] - 1, -1, -1):
            update = trace.updates[step, i]
            gain, miss, precision = update[:width], update[-2], update[-1]
            for j in range(width):
                h[j] = update[size + j] if j >= width - size else 0.0
            add_scaled(first, precision * (miss - dot(gain, first)), h)
            mix_rows(mixed, gain, second)
            own = (1 + precision * dot(gain, mixed)) / 2
            for j in range(width):
                mixed[j] = precision * (own * h[j] - mixed[j])
            add_outer(second, h, mixed)
        _step_back(slopes, first, mixed)
        for _ in range(2):
            for j in range(width):
                _step_back(slopes, second[j], mixed)
            for i in range(width):
                for j in range(i):
                    second[i, j], second[j, i] = second[j, i], second[i, j]


def cumulants(trace: Outcomes) -> tuple[Array, Array]:
    """Return the smoothing cumulants r (L, D) and N (L, D, D) of each filtered history.

    The later values' log-likelihood has the slope r in its mean, and (r r' - N) / 2 in its
    covariance (Durbin and Koopman 2012).
    """
    r, N = np.zeros_like(trace.histories), np.zeros_like(trace.covariances)
    _cumulants(trace, r, N, np.zeros((2, r.shape[1])))
    return r, N


class Run:
    """The filter on one series. It holds scratch, so each thread needs its own."""

    def __init__(self, motion: Motion, m: Map, rows: Rows, errors: Array, levels: Array) -> None:
        self.given, self.count = (motion, for_numba(m), rows), 1 + len(errors)
        self.parts = (errors, levels), gaussian_work(motion), row_work(rows)

    def own(self, belief: Any) -> Any:
        """Return a copy, with a mean for each draw of the lags."""
        return belief[0].repeat(self.count // len(belief[0]), 0), belief[1].copy()

    def __call__(self, belief: Any, times: Array, number: int, out: Outcomes) -> Any:
        """Return the belief after the steps `times`."""
        belief = self.own(belief)
        filter_steps(*self.given, times, belief, *self.parts, out)
        return belief


@borrowing_kernel
def tangents_at(motion: Motion, m: Any, t: int, histories: Array, work: Work, table: Array) -> None:
    mean, (size, width) = work.vectors[2, : histories.shape[1]], work.slopes.shape
    mean[:] = 0.0
    for n in range(len(histories)):
        add_scaled(mean, 1 / len(histories), histories[n])
    _make_affine(motion, m, t, False, mean, work)
    for j in range(size):
        for age in range(width // size):
            table[age, j] = work.slopes[j, age * size + j]
            table[width // size + age, j] = mean[age * size + j]
        table[-2, j], table[-1, j] = work.level[j], work.noise[j, j]


class Tangents:
    """Does as `Direct.tangents`, at the mean of some histories."""

    def __init__(self, motion: Motion, m: Map, step: float) -> None:
        (size, width), self.given = motion.lags.shape[1:], (motion, for_numba(m))
        self.work, self.table = gaussian_work(motion), np.zeros((2 * width // size + 2, size))
        np.fill_diagonal(self.work.root, step / SPREAD)

    def __call__(self, t: int, histories: Array) -> Array:
        tangents_at(*self.given, t, histories, self.work, self.table)
        return self.table
