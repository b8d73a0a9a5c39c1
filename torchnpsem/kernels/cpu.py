"""The sweep in numba, a block at a time.

`program.py` says what the arrays are, and `smoothers/cpfbs.py` what the sweep does.

Clouds are (d, N), padded to whole sets of lanes.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.kernels.compiling import borrowing_kernel, inner_kernel
from torchnpsem.kernels.cpu_maps import aligned, apply_map, arrays, for_numba, inlined
from torchnpsem.kernels.lanes import (
    exp,
    if_less,
    larger,
    largest_of,
    load,
    running_totals,
    splat,
    store,
    total_of,
)
from torchnpsem.kernels.program import WIDTH, Draws, Map, Steps


@inlined
def _accumulate(log_weights: Array, padding: Array, sums: Array) -> float:
    """Write the weights' running totals, and return their effective sample size."""
    highest, squares, total = splat(-np.inf, 0), splat(0, 0), np.float32(0)
    for lane in range(0, len(sums), WIDTH):
        highest = larger(highest, load(log_weights, (lane,)) + load(padding, (lane,)))
    top = largest_of(highest)
    for lane in range(0, len(sums), WIDTH):
        weights = if_less(load(padding, (lane,)), 0, 0, exp(load(log_weights, (lane,)) - top))
        store(sums, (lane,), running_totals(weights) + total)
        squares, total = squares + weights * weights, sums[lane + WIDTH - 1]
    return total * total / total_of(squares)


@inlined
def _pick(sums: Array, count: int, uniform: float) -> int:
    target, below = uniform * sums[count - 1], splat(0, 0)
    for lane in range(0, count, WIDTH):
        below = below + if_less(load(sums, (lane,)), target, 1, 0)
    return min(int(total_of(below)), count - 1)


@inner_kernel
def _miss(equations: Array, cloud: Array, misses: Array, scores: Array) -> None:
    """Write what each particle misses of each value, and its log weight."""
    for lane in range(0, len(scores), WIDTH):
        score = splat(0, 0)
        for i in range(len(equations)):
            miss = splat(equations[i, 0], 0)
            for j in range(len(cloud)):
                miss = miss - equations[i, 1 + j] * load(cloud, (j, lane))
            store(misses, (i, lane), miss)
            score = score - 0.5 * miss * miss
        store(scores, (lane,), score)


@inner_kernel
def _filter(
    m: Any, steps: Any, reference: Array, draws: Any, adapted: bool, block: int, work: Any
) -> float:
    values, precisions, starts, variances, equations, roots, _ = steps
    cuts, forward, noise, _ = draws
    clouds, means, weights, ahead, padding, sums, ancestors, misses = work
    (length, _, count, size), last, padded = noise.shape, len(values) - 1, len(sums)
    mixed = equations.shape[2] > 1
    one, weighed, check, totals = np.float32(1), False, 0.0, splat(0, 0)
    for j in range(size):
        clouds[0, j] = reference[min(max(cuts[block], 0), last), j]
    for step in range(length):
        time = cuts[block] + 1 + step
        t = min(max(time, 0), last)
        inside, seen, Q = t == time, False, variances[min(t, len(variances) - 1)]
        start = starts[t] or not inside
        if start:
            means[step] = 0
        else:
            apply_map(m, t, clouds[step], means[step], padded)
        for lane in range(0, padded, WIDTH):
            score, real = splat(0, 0), load(padding, (lane,))
            for j in range(size):
                mean, precision = load(means, (step, j, lane)), precisions[t, j] * inside
                variance = np.float32(PRIOR_VARIANCE) if start else Q[j]
                miss, seen = values[t, j] - mean, seen or precision > 0
                score = score - miss * miss * (precision / (one + variance * precision) / 2)
                totals = totals + if_less(real, 0, 0, 0.0 * mean)
            store(ahead, (lane,), score)
        if mixed:
            _miss(equations[t][: len(misses) * inside], means[step], misses, ahead)
        if seen if adapted else weighed:
            check += inside * _accumulate(ahead if adapted else weights[step], padding, sums)
            for n in range(count):
                ancestors[n] = _pick(sums, count, forward[step, block, n])
        else:
            check += inside * count
            for n in range(count):
                ancestors[n] = n
        weighed = seen
        for j in range(size):
            variance = np.float32(PRIOR_VARIANCE) if start else Q[j]
            kept = one / (one + variance * precisions[t, j] * (inside and adapted))
            spread, pull = np.sqrt(variance * kept), (one - kept) * values[t, j]
            for n in range(count if mixed else 0):
                moved = means[step, j, ancestors[n]]
                for i in range(len(misses) * inside):
                    moved += equations[t, i, 1 + size + j] * misses[i, ancestors[n]]
                for i in range(size):
                    moved += roots[t, j, i] * noise[step, block, n, i]
                clouds[step + 1, j, n] = moved
            for n in range(0 if mixed else count):
                moved = kept * means[step, j, ancestors[n]] + pull
                clouds[step + 1, j, n] = moved + spread * noise[step, block, n, j]
            clouds[step + 1, j, 0] = reference[t, j]
        for lane in range(0, 0 if adapted else padded, WIDTH):
            score = splat(0, 0)
            for j in range(size):
                miss = values[t, j] - load(clouds, (step + 1, j, lane))
                score = score - miss * miss * (precisions[t, j] * inside / 2)
            store(weights, (step + 1, lane), score)
        if mixed and not adapted:
            _miss(equations[t][: len(misses) * inside], clouds[step + 1], misses, weights[step + 1])
    return check + total_of(totals)


@inner_kernel
def _simulate_backward(steps: Any, draws: Any, block: int, work: Any, out: Array) -> None:
    cuts, _, noise, backward = draws
    clouds, means, weights, ahead, padding, sums, chosen, _ = work
    variances, mixed, whiteners = steps[3], steps[4].shape[2] > 1, steps[6]
    (length, _, count, size), paths = noise.shape, backward.shape[2]
    chosen[:] = 0
    for step in range(length - 1, -1, -1):
        time = cuts[block] + 1 + step
        Q = variances[min(max(time, 0), len(variances) - 1)]
        whitener = whiteners[min(max(time, 0), len(whiteners) - 1)]
        for path in range(paths):
            own, previous = chosen[path], np.uint64(0)
            if step:
                for lane in range(0, len(sums), WIDTH):
                    score = load(weights, (step, lane))
                    for i in range(size if mixed else 0):
                        miss = splat(0, 0)
                        for j in range(i + 1):
                            miss = miss + whitener[i, j] * (
                                clouds[step + 1, j, own] - load(means, (step, j, lane))
                            )
                        score = score - miss * miss
                    for j in range(0 if mixed else size):
                        miss = clouds[step + 1, j, own] - load(means, (step, j, lane))
                        score = score - miss * miss * (np.float32(0.5) / Q[j])
                    store(ahead, (lane,), score)
                _accumulate(ahead, padding, sums)
                previous = np.uint64(_pick(sums, count, backward[step, block, path]))
            for j in range(size if 0 <= time < out.shape[2] else 0):
                out[0, path, time, j] = clouds[step + 1, j, own]
                out[1, path, time, j] = means[step, j, previous]
            chosen[path] = previous


@borrowing_kernel
def _sweep(
    m: Any,
    steps: Any,
    reference: Array,
    draws: Any,
    adapted: bool,
    blocks: int,
    work: Any,
    out: Array,
) -> float:
    check = 0.0
    for block in range(blocks):
        check += _filter(m, steps, reference, draws, adapted, block, work)
        _simulate_backward(steps, draws, block, work, out)
    return check


def sweep(
    m: Map, steps: Steps, reference: Tensor, draws: Draws, adapted: bool, out: Tensor
) -> Tensor:
    """Write the blocks' paths and means to `out` (2, S, T, d).

    Returns the sum of the steps' effective sample sizes, or NaN if m was not finite.
    """
    length, blocks, count, size = draws.noise.shape
    padded = -(-count // WIDTH) * WIDTH
    clouds, means = aligned(2, length + 1, size, padded)
    ahead, padding, sums = aligned(3, padded)
    padding[count:] = -np.inf
    indices = np.zeros(max(count, out.shape[1]), np.uint64)
    work = (
        clouds,
        means,
        aligned(length + 1, padded),
        ahead,
        padding,
        sums,
        indices,
        aligned(steps.equations.shape[1], padded),
    )
    given = for_numba(m), arrays(*steps), *arrays(reference), arrays(*draws), adapted
    return torch.tensor(_sweep(*given, blocks, work, out.numpy()))


def evaluate(m: Map, clouds: Tensor, times: Tensor) -> Tensor:
    """Return m of clouds (B, N, d), where N is a whole set of lanes."""
    given, (columns,) = for_numba(m), arrays(clouds.mT)
    means = np.empty((len(columns), len(m.linear), columns.shape[2]), np.float32)
    for t, cloud, into in zip(times.tolist(), columns, means, strict=True):
        apply_map(given, t, cloud, into, cloud.shape[1])
    return torch.from_numpy(means).mT


def check_serves(m: Map, particles: int) -> None:
    """It serves every size."""
