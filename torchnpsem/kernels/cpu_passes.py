"""A whole pass of a large particle smoother in numba, at a cost that is linear in its size.

Forwards it is the fully adapted filter, with systematic resampling. Backwards, each path begins on
its particle's ancestor, and Metropolis moves offer it others. The adapted
filter leaves equal weights, so a set of lanes can be offered particles that lie side by side.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import chdtri
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.kernels.compiling import borrowing_kernel
from torchnpsem.kernels.cpu_maps import aligned, apply_map, arrays, for_numba
from torchnpsem.kernels.lanes import (
    WIDTH,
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
from torchnpsem.kernels.program import Map, Steps
from torchnpsem.runtime import CPU_CHUNK_ELEMENTS

LANE_NUMBERS = np.arange(WIDTH, dtype=np.float32)


@borrowing_kernel
def _resample(scores: Array, uniform: float, marks: Array, ancestors: Array) -> float:
    """Draw ancestors by log weights, which are overwritten. Return the largest, or NaN."""
    count, highest, total = len(scores), splat(-np.inf, 0), np.float32(0)
    for lane in range(0, count, WIDTH):
        highest = larger(highest, load(scores, (lane,)))
    top = largest_of(highest)
    for lane in range(0, count, WIDTH):
        weights = exp(load(scores, (lane,)) - top)
        store(scores, (lane,), running_totals(weights) + total)
        total = scores[lane + WIDTH - 1]
    if not total > 0:
        return np.nan
    # Each particle marks the first place that is not its own, and later marks win.
    scale, ancestor = np.float32(count) / total, np.uint32(0)
    for n in range(count - 1):
        marks[np.uint32(scores[n] * scale + uniform)] = n + 1
    for n in range(count):
        ancestors[n] = ancestor = max(ancestor, marks[n])
        marks[n] = 0
    return top


# Their moments are then right to about a percent, and they stay in the processor's cache.
POOLED_DRAWS = 4096


@borrowing_kernel
def _forward(m: Any, steps: Any, draws: Any, first: int, end: int, work: Any, reach: float) -> bool:
    """Filter steps from `first` to `end`. Step first + i maps clouds[i] to clouds[i + 1]."""
    values, precisions, starts, variances = steps
    uniforms, normals, _ = draws
    clouds, means, misfits, ancestors, scores, marks = work[:6]
    size, count, one = clouds.shape[1], len(scores), np.float32(1)
    for t in range(first, end):
        i, Q = t - first, variances[min(t, len(variances) - 1)]
        if starts[t]:
            means[i] = 0
        else:
            apply_map(m, t, clouds[i], means[i], count)
        scores[:] = 0
        for j in range(size):
            store(means, (i, j, count), load(means, (i, j, 0)))  # Offers wrap around.
            factor = precisions[t, j] / (one + Q[j] * precisions[t, j]) / 2 * (not starts[t])
            for lane in range(0, count, WIDTH):
                miss = values[t, j] - load(means, (i, j, lane))
                store(scores, (lane,), load(scores, (lane,)) - miss * miss * factor)
        best = _resample(scores, uniforms[t, 0], marks, ancestors[i])
        if not -2 * best < reach:
            return False
        misfits[i] = 0
        for j in range(size):
            variance = np.float32(PRIOR_VARIANCE) if starts[t] else Q[j]
            kept = one / (one + variance * precisions[t, j])
            spread, gain, factor = np.sqrt(variance * kept), one - kept, one / variance / 2
            noise, parents = normals[2 * int(uniforms[t, 1 + j] * POOLED_DRAWS) :], means[i, j]
            for n in range(count):
                scores[n] = parents[ancestors[i, n]]
            for lane in range(0, count, WIDTH):
                parent = load(scores, (lane,))
                move = gain * (values[t, j] - parent) + spread * load(noise, (lane,))
                store(clouds, (i + 1, j, lane), parent + move)
                store(misfits, (i, lane), load(misfits, (i, lane)) + move * move * factor)
    return True


# The particles offered to each path at each step.
BACKWARD_MOVES = 8


@borrowing_kernel
def _backward(variances: Array, draws: Any, first: int, end: int, work: Any, out: Any) -> None:
    """Take the paths from step end - 1, where they are on the particles `own`, to first - 1."""
    uniforms, _, exponentials = draws
    clouds, means, misfits, ancestors, _, _, states, least, own, offers, factors = work
    mean, variance, samples = out
    size, count = states.shape
    for t in range(end - 1, first - 1, -1):
        i, Q = t - first, variances[min(t, len(variances) - 1)]
        for s in range(count):
            n = np.uint32(own[s])
            least[s], own[s] = misfits[i, n], ancestors[i, n]
            for j in range(size):
                states[j, s] = clouds[i + 1, j, n]
        for j in range(size):
            total, squares, origin = splat(0, 0), splat(0, 0), states[j, 0]
            for lane in range(0, count, WIDTH):
                offset = load(states, (j, lane)) - origin
                total, squares = total + offset, squares + offset * offset
            shift, factors[j] = total_of(total) / count, 0.5 / Q[j]
            mean[t, j], variance[t, j] = origin + shift, total_of(squares) / count - shift * shift
        for s in range(len(samples)):
            for j in range(size):
                samples[s, t, j] = states[j, s * count // len(samples)]
        for move in range(BACKWARD_MOVES):
            offers[move] = min(int(uniforms[t, 2 + size + move] * count), count - 1)
        allowances = exponentials[int(uniforms[t, 1 + size] * POOLED_DRAWS) :]
        for lane in range(0, count, WIDTH):
            misfit, chosen = load(least, (lane,)), load(own, (lane,))
            for move in range(BACKWARD_MOVES):
                place, offered = offers[move] + lane, splat(0, 0)
                place -= count * (place >= count)
                for j in range(size):
                    miss = load(states, (j, lane)) - load(means, (i, j, place))
                    offered = offered + miss * miss * factors[j]
                eased = offered - load(allowances, (move * count + lane,))
                chosen = if_less(eased, misfit, load(LANE_NUMBERS, (0,)) + place, chosen)
                misfit = if_less(eased, misfit, offered, misfit)
            store(own, (lane,), if_less(chosen, count, chosen, chosen - count))


@borrowing_kernel
def _pass(
    m: Any, steps: Any, draws: Any, ends: Array, work: Any, kept: Array, reach: float, out: Any
) -> bool:
    """A sequence too long for `work` is filtered twice, the second time from `kept` clouds."""
    clouds, own, length, first = work[0], work[8], len(work[1]), 0
    for end in ends:
        windows = -(-(end - first) // length)
        for turn in range(2 * windows - 1):
            window = min(turn, 2 * windows - 2 - turn)
            begin = first + window * length
            stop = min(begin + length, end)
            for j in range(clouds.shape[1]):
                for lane in range(0, clouds.shape[2], WIDTH):
                    if turn < windows:
                        store(kept, (window, j, lane), load(clouds, (length, j, lane)))
                    store(clouds, (0, j, lane), load(kept, (window, j, lane)))
            if not _forward(m, steps, draws, begin, stop, work, reach):
                return False
            for s in range(len(own) if turn == windows - 1 else 0):
                own[s] = s
            if turn >= windows - 1:
                _backward(steps[3], draws, begin, stop, work, out)
        first = end
    return True


# A pass fails if even its best particle makes a value rarer than this, over the whole series.
OUT_OF_REACH = 1e-4


def run_pass(
    m: Map, steps: Steps, particles: int, samples: Tensor, seed: int
) -> tuple[Tensor, Tensor] | None:
    """Return the mean and variance (T, d) of as many paths as particles; write some to `samples`.

    None says that m was not finite, or that a value lay out of the whole cloud's reach.
    """
    (total, size), rng = steps.values.shape, np.random.default_rng(seed)
    particles = -(-particles // WIDTH) * WIDTH
    ends = np.r_[steps.starts.numpy().nonzero()[0][1:], total]
    longest = int(np.diff(ends, prepend=0).max())
    length = min(
        longest, max(CPU_CHUNK_ELEMENTS // (particles * (2 * size + 2)), int(longest**0.5))
    )
    # Drawing would cost more than all else, so each step takes a random stretch of one pool. In it
    # each draw is followed by its opposite: neighbours often have one ancestor.
    normals = rng.standard_normal(POOLED_DRAWS + particles, np.float32)
    draws = (
        rng.random((total, 2 + size + BACKWARD_MOVES), np.float32),
        np.outer(normals / np.sqrt(np.mean(normals**2)), np.array([1, -1], np.float32)).ravel(),
        rng.standard_exponential(POOLED_DRAWS + BACKWARD_MOVES * particles, np.float32),
    )
    work = (
        aligned(length + 1, size, particles),
        aligned(length, size, particles + WIDTH),
        aligned(length, particles),
        aligned(length, particles).view(np.uint32),
        aligned(particles),
        np.zeros(particles + 2, np.uint32),
        aligned(size, particles),
        *aligned(2, particles),
        np.zeros(BACKWARD_MOVES, np.int64),
        aligned(size),
    )
    kept = aligned(-(-longest // length), size, particles)
    mean, variance = aligned(2, total, size)
    out, reach = (mean, variance, samples.numpy()), chdtri(size, OUT_OF_REACH / total)
    if not _pass(for_numba(m), arrays(*steps), draws, ends, work, kept, reach, out):
        return None
    return torch.from_numpy(mean), torch.from_numpy(variance)
