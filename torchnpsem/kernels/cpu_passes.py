"""A whole pass of a large particle smoother in numba, at a cost that is linear in its size.

Forwards it is the fully adapted filter, with systematic resampling. Backwards, each path begins on
its particle's ancestor, and Metropolis moves offer it others. The adapted
filter leaves equal weights, so a set of lanes can be offered particles that lie side by side.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import chdtri
from torch import Tensor

from torchnpsem.kernels.compiling import borrowing_kernel, inner_kernel
from torchnpsem.kernels.cpu_maps import aligned, for_numba
from torchnpsem.kernels.cpu_motion import paces_at
from torchnpsem.kernels.cpu_particles import (
    Work,
    condition,
    draw_ancestors,
    factor,
    foresee,
    gather,
    normalise,
    particle_work,
    scatter,
)
from torchnpsem.kernels.cpu_rows import read
from torchnpsem.kernels.lanes import (
    if_less,
    load,
    splat,
    store,
    total_of,
)
from torchnpsem.kernels.program import WIDTH, Map
from torchnpsem.kernels.space import POOLED_PAIRS, Motion, Rows, pooled_shocks
from torchnpsem.runtime import CPU_CHUNK_ELEMENTS

LANE_NUMBERS = np.arange(WIDTH, dtype=np.float32)


@borrowing_kernel
def _forward(
    given: Any, draws: Any, first: int, end: int, work: Any, own: Work, reach: float
) -> bool:
    """Filter steps from `first` to `end`. Step first + i maps clouds[i] to clouds[i + 1]."""
    (motion, m, rows, whitener), (uniforms, shocks, _) = given, draws
    (clouds, means, ancestors, outcome), (size, count) = work[:4], own.states.shape
    for t in range(first, end):
        i, start, peak = t - first, foresee(motion, m, rows, t, clouds[t - first], own), 0.0
        read(rows, t, own.mean, own.covariance, own.row, outcome)
        factor(motion, start, 0, own)
        condition(own, 0, count)
        for k, value in enumerate(own.row[0]):
            peak += 0.0 if math.isnan(value) else own.gains[k, size + 1, 0]
        best, total = normalise(own)
        if math.isnan(total) or not (start or peak - 2 * best < reach):
            return False
        draw_ancestors(own, count, uniforms[t, 0])
        gather(own.states, own.ancestors, clouds[i + 1])
        scatter(clouds[i + 1], own.root, shocks, 2 * int(uniforms[t, 1] * POOLED_PAIRS), 0, count)
        _whiten(motion, whitener, t, own.prediction[0], means[i])
        for n in range(count):
            ancestors[i, n] = own.ancestors[n]
        for j in range(size):
            store(means, (i, j, count), load(means, (i, j, 0)))  # Offers wrap around.
    return True


@inner_kernel
def _whiten(motion: Motion, whitener: Array, t: int, states: Array, out: Array) -> None:
    """Scale states so that a squared distance is minus the log density of a step's noise."""
    for a in range(len(whitener)):
        own = np.float32(whitener[a, a] / paces_at(motion, t)[a])
        for lane in range(0, states.shape[1], WIDTH):
            store(out, (a, lane), own * load(states, (a, lane)))
        for b in range(a):
            other = np.float32(whitener[a, b] / paces_at(motion, t)[b])
            for lane in range(0, states.shape[1] if other else 0, WIDTH):
                store(out, (a, lane), load(out, (a, lane)) + other * load(states, (b, lane)))


# The particles offered to each path at each step.
BACKWARD_MOVES = 8


@borrowing_kernel
def _backward(given: Any, draws: Any, first: int, end: int, work: Any, out: Any) -> None:
    """Take the paths from step end - 1, where they are on the particles `own`, to first - 1."""
    (motion, _, _, whitener), (uniforms, _, exponentials) = given, draws
    clouds, means, ancestors, _, states, whitened, parents, own, chosen, offers = work
    (mean, variance, samples), (size, count) = out, states.shape
    for t in range(end - 1, first - 1, -1):
        i = t - first
        for s in range(count):
            chosen[s] = np.int32(own[s])
        gather(clouds[i + 1], chosen, states)
        for s in range(count):
            own[s] = chosen[s] = ancestors[i, chosen[s]]
        gather(means[i], chosen, parents)
        _whiten(motion, whitener, t, states, whitened)
        for j in range(size):
            total, squares, origin = splat(0, 0), splat(0, 0), states[j, 0]
            for lane in range(0, count, WIDTH):
                offset = load(states, (j, lane)) - origin
                total, squares = total + offset, squares + offset * offset
            shift = total_of(total) / count
            mean[t, j], variance[t, j] = origin + shift, total_of(squares) / count - shift * shift
        for s in range(len(samples)):
            for j in range(size):
                samples[s, t, j] = states[j, s * count // len(samples)]
        for move in range(BACKWARD_MOVES):
            offers[move] = min(int(uniforms[t, 3 + move] * count), count - 1)
        allowances = exponentials[int(uniforms[t, 2] * POOLED_PAIRS) :]
        for lane in range(0, count, WIDTH):
            misfit, taken = splat(0, 0), load(own, (lane,))
            for j in range(size):
                miss = load(whitened, (j, lane)) - load(parents, (j, lane))
                misfit = misfit + miss * miss
            for move in range(BACKWARD_MOVES):
                place, offered = offers[move] + lane, splat(0, 0)
                place -= count * (place >= count)
                for j in range(size):
                    miss = load(whitened, (j, lane)) - load(means, (i, j, place))
                    offered = offered + miss * miss
                eased = offered - load(allowances, (move * count + lane,))
                taken = if_less(eased, misfit, load(LANE_NUMBERS, (0,)) + place, taken)
                misfit = if_less(eased, misfit, offered, misfit)
            store(own, (lane,), if_less(taken, count, taken, taken - count))


def _pass(
    given: Any,
    draws: Any,
    ends: Array,
    work: Any,
    own: Work,
    reach: float,
    out: Any,
    counted: Callable[[int], Any],
) -> bool:
    """A sequence too long for `work` is filtered twice, the second time from kept clouds.

    Each step is `counted` on the way forwards, and on the way back.
    """
    clouds, length = work[0], len(work[1])
    for first, end in pairwise([0, *ends.tolist()]):
        windows, kept = [*pairwise([*range(first, end, length), end])], []
        for window in windows:
            clouds[0] = clouds[length]
            kept.append(clouds[0].copy())
            if not _forward(given, draws, *window, work, own, reach):
                return False
            counted(window[1] - window[0])
        work[7][:] = np.arange(clouds.shape[2])
        for window, cloud in zip(windows[::-1], kept[::-1], strict=True):
            if window[1] < end:
                clouds[0] = cloud
                _forward(given, draws, *window, work, own, reach)
            _backward(given, draws, *window, work, out)
            counted(window[1] - window[0])
    return True


# A pass fails if even its best particle makes a value rarer than this, over the whole series.
OUT_OF_REACH = 1e-4


def run_pass(
    motion: Motion,
    m: Map,
    rows: Rows,
    particles: int,
    samples: Tensor,
    seed: int,
    counted: Callable[[int], Any],
) -> tuple[Tensor, Tensor] | None:
    """Return the mean and variance (T, d) of as many paths as particles; write some to `samples`.

    None says that m was not finite, or that a value lay out of the whole cloud's reach.
    """
    (total, count), size, rng = rows.values.shape, len(motion.root), np.random.default_rng(seed)
    particles = -(-particles // WIDTH) * WIDTH
    ends = np.r_[rows.starts.nonzero()[0][1:], total]
    longest = int(np.diff(ends, prepend=0).max())
    length = min(
        longest, max(4 * CPU_CHUNK_ELEMENTS // (particles * (2 * size + 1)), int(longest**0.5))
    )
    draws = (
        rng.random((total, 3 + BACKWARD_MOVES), np.float32),
        pooled_shocks(rng, size, particles),
        rng.standard_exponential(POOLED_PAIRS + BACKWARD_MOVES * particles, np.float32),
    )
    work = (
        aligned(length + 1, size, particles),
        aligned(length, size, particles + WIDTH),
        aligned(length, particles).view(np.uint32),
        np.zeros(1 + 5 * count + 2 * size),
        *aligned(3, size, particles),
        aligned(particles),
        np.zeros(particles, np.uint32),
        np.zeros(BACKWARD_MOVES, np.int64),
    )
    mean, variance = aligned(2, total, size)
    given = motion, for_numba(m), rows, np.ascontiguousarray(np.linalg.inv(motion.root * 2**0.5))
    out, reach = (mean, variance, samples.numpy()), chdtri(count, OUT_OF_REACH / total)
    if not _pass(
        given, draws, ends, work, particle_work(motion, rows, particles), reach, out, counted
    ):
        return None
    return torch.from_numpy(mean), torch.from_numpy(variance)
