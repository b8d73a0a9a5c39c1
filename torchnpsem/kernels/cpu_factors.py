"""Many columns that share factors, in numba: their filter follows `factored_filter.py`."""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.kernels.compiling import borrowing_kernel, inner_kernel, vectorised
from torchnpsem.kernels.cpu_maps import aligned, apply_map, for_numba
from torchnpsem.kernels.cpu_motion import add_noise, at, multiply, paces_at
from torchnpsem.kernels.cpu_rows import matched, variance_of
from torchnpsem.kernels.lanes import load, splat, store
from torchnpsem.kernels.likelihoods import LOG_ROOT_TWO_PI
from torchnpsem.kernels.loops import add_scaled, dot, mix_rows
from torchnpsem.kernels.program import WIDTH, Map
from torchnpsem.kernels.space import Factors, Outcomes, Rows


def _lanes_work(motion: Factors, lanes: int) -> tuple[Array, ...]:
    size, (rank, _), count = len(motion.own), motion.axes.shape, motion.reach.shape[1]
    rows = size, size, size, count, motion.inputs, 2
    return *(aligned(each, lanes) for each in rows), np.zeros(rank)


@inner_kernel
def _predict(motion: Factors, m: Any, t: int, cloud: Array, work: Any) -> None:
    """Write the means of the linear part, the noise's scales, and m's corrections."""
    means, scales, corrections, features, inputs, found, zeros = work
    leads, (size, order), rank = at(motion.leads, t), motion.lags.shape[1:], len(motion.axes)
    features[:], bends = 0, len(inputs) > 0 and not leads
    for window in range(0 if leads else len(motion.windows)):
        for j in range(size):
            for lane in range(0, cloud.shape[1], WIDTH):
                mean = splat(0, 0)
                for age in range(order):
                    mean = mean + motion.windows[window, age] * load(cloud, (age * size + j, lane))
                store(means, (j, lane), mean)
        multiply(motion.axes, zeros, means, features[window * rank :])
    multiply(motion.reach, at(motion.offsets, t), features, means)
    for j in range(size):
        for lane in range(0, cloud.shape[1], WIDTH):
            mean = load(means, (j, lane))
            for age in range(order):
                mean = mean + motion.lags[leads, j, age] * load(cloud, (age * size + j, lane))
            store(means, (j, lane), mean)
            store(scales, (j, lane), paces_at(motion, t)[j])
            for i in range(len(inputs)):
                store(inputs, (i, lane), load(cloud, ((order - len(inputs) + i) * size + j, lane)))
        if bends:
            apply_map(m, t, inputs, found, cloud.shape[1])
        for lane in range(0, cloud.shape[1], WIDTH):
            store(
                corrections,
                (j, lane),
                motion.strength * load(found, (0, lane)) if bends else splat(0, 0),
            )


@borrowing_kernel
def _run_ahead(motion: Factors, m: Any, times: Array, paths: Array, work: Any) -> None:
    (means, scales, corrections), (size, order) = work[:3], motion.lags.shape[1:]
    for run in range(len(times)):
        for step in range(times.shape[1]):
            rows = paths[run, step * size :]
            _predict(motion, m, times[run, step], rows[: order * size], work)
            for j in range(size):
                for lane in range(0, rows.shape[1], WIDTH):
                    store(means, (j, lane), load(means, (j, lane)) + load(corrections, (j, lane)))
            add_noise(motion.root, means, scales, rows[order * size :])


def simulate(motion: Factors, m: Map, times: Array, paths: Array) -> None:
    """Do as `cpu_motion.simulate`."""
    _run_ahead(motion, for_numba(m), times, paths, _lanes_work(motion, paths.shape[2]))


@vectorised
def _foresee(
    motion: Factors, m: Any, t: int, start: bool, belief: Any, work: Any, out: Array
) -> None:
    """Write what each column expects, its loadings, and the covariance of its next history."""
    (history, P), (step, cloud, lanes, cross, loadings, slopes) = belief, work[:6]
    (size, order), count = cross.shape, motion.inputs
    for row in range(len(history)):
        cloud[row] = history[row]
        # A correction sees one column, so the same lanes give the slopes of them all.
        i = row // size - order + count
        if i >= 0:
            cloud[row, 1 + i], cloud[row, 1 + count + i] = history[row] + step, history[row] - step
    _predict(motion, m, t, cloud, lanes)
    means, scales, corrections = lanes[:3]
    for j in range(size):
        for age in range(order):
            slopes[age] = 0.0 if start else motion.lags[at(motion.leads, t), j, age]
        for i in range(0 if start else count):
            slopes[order - count + i] += (corrections[j, 1 + i] - corrections[j, 1 + count + i]) / (
                2 * step
            )
        scale = 0.0 if start else scales[j, 0]
        out[1 + j] = 0.0 if start else means[j, 0] + corrections[j, 0]
        mix_rows(cross[j], slopes, P[j])
        alone = dot(slopes, cross[j]) + scale**2 * motion.own[j] + PRIOR_VARIANCE * start
        for age in range(order):
            cross[j, age] = cross[j, age + 1] if age < order - 1 else alone
        loadings[j] = 0.0
        add_scaled(loadings[j], scale, motion.loadings[j])


@vectorised
def _take_in(rows: Rows, time: int, belief: Any, work: Any, out: Array) -> None:
    (history, P), (cross, loadings, exposed, root, gradient, weights, misses) = belief, work[3:]
    (size, order), t = cross.shape, min(max(time, 0), len(rows.starts) - 1)
    # The factors, given the step's values.
    root[:], gradient[:], total = 0.0, 0.0, 0.0
    for j in range(size):
        noise, miss = variance_of(rows, t, j), rows.values[t, j] - out[1 + j]
        out[1 + size + j], out[1 + 6 * size + j], weights[j], misses[j] = 0.0, noise, 0.0, 0.0
        if t != time or math.isnan(miss):
            continue
        spread, gain = cross[j, -1] + dot(loadings[j], loadings[j]), 0.0
        out[1 + size + j] = miss / math.sqrt(spread + noise)
        if len(rows.weights):
            noise, gain = matched(rows, miss * miss, spread, noise)
        weights[j], misses[j] = 1 / (cross[j, -1] + noise), miss
        total += gain + (math.log(weights[j]) - weights[j] * miss * miss) / 2 - LOG_ROOT_TWO_PI
        for k in range(len(root)):
            add_scaled(root[k], weights[j] * loadings[j, k], loadings[j])
    for k in range(len(root)):
        for i in range(k + 1):
            left = root[k, i] + (i == k) - dot(root[k, :i], root[i])
            root[k, i] = left / root[i, i] if i < k else math.sqrt(left)
        for j in range(size):
            loadings[j, k] = (loadings[j, k] - dot(root[k, :k], loadings[j])) / root[k, k]
            gradient[k] += weights[j] * misses[j] * loadings[j, k]
        total += gradient[k] ** 2 / 2 - math.log(root[k, k])
    out[0] = total
    # Each column, given those and its own value.
    for j in range(size):
        shared, unsure, own = dot(gradient, loadings[j]), dot(loadings[j], loadings[j]), P[j]
        for a in range(order):
            gain, newest = cross[j, a] * weights[j], a == order - 1
            before = out[1 + j] + shared if newest else history[(a + 1) * size + j]
            history[a * size + j], exposed[a] = before + gain * (misses[j] - shared), newest - gain
        for a in range(order):
            for b in range(order):
                old = cross[j, min(a, b)] if max(a, b) == order - 1 else own[a + 1, b + 1]
                own[a, b] = (
                    old - cross[j, a] * cross[j, b] * weights[j] + unsure * exposed[a] * exposed[b]
                )
        out[1 + 2 * size + j] = out[1 + 4 * size + j] = history[(order - 1) * size + j]
        out[1 + 3 * size + j] = out[1 + 5 * size + j] = max(own[-1, -1], 0.0)


@borrowing_kernel
def filter_steps(
    motion: Factors, m: Any, rows: Rows, times: Array, belief: Any, work: Any, out: Array
) -> None:
    for step, time in enumerate(times):
        t = min(max(time, 0), len(rows.starts) - 1)
        _foresee(motion, m, t, rows.starts[t] or t != time, belief, work, out[step])
        _take_in(rows, time, belief, work, out[step])


class Run:
    """The filter on one series. m's slopes are differences over `step`."""

    def __init__(self, motion: Factors, m: Map, rows: Rows, step: float) -> None:
        (size, order), rank = motion.lags.shape[1:], motion.loadings.shape[1]
        lanes, self.given = WIDTH * (1 + 2 * motion.inputs // WIDTH), (motion, for_numba(m), rows)
        shapes = (size, order), (size, rank), order, (rank, rank), rank, size, size
        self.work = (
            step,
            aligned(size * order, lanes),
            _lanes_work(motion, lanes),
            *map(np.zeros, shapes),
        )

    def __call__(self, belief: Any, times: Array, number: int, out: Outcomes) -> Any:
        """Return the belief after the steps `times`."""
        histories, covariances = belief[0].copy(), belief[1].copy()
        filter_steps(*self.given, times, (histories[0], covariances), self.work, out.table)
        return histories, covariances
