"""The sweep in numba. `inputs.py` says what the arrays are, and `particle/` what they undergo.

Clouds are (d, N), padded to whole sets of lanes. Blocks share nothing, so threads change no result.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numba import njit
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE
from torchnpsem.dynamics.tuning import LOWEST_LOGIT
from torchnpsem.smoothers.fused.inputs import ANCHORED, PERCEPTRONS, Draws, Map, Steps
from torchnpsem.smoothers.fused.lanes import WIDTH, exp, larger, load, smaller, splat, store
from torchnpsem.smoothers.tuning import FEWEST_THREADED_DRAWS

OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}
inlined = njit(inline="always")


@inlined
def _affine(rows: Array, member: int, row: int, inputs: Array) -> Any:
    count = rows.shape[2] - 1
    total = splat(rows[member, row, count], 0)
    for place in range(count):
        total = total + rows[member, row, place] * load(inputs, (place, 0))
    return total


@njit(**OPTIONS)
def _anchored(gate: Array, factors: Array, coefficients: Array, member: int, work: Array) -> None:
    """Map the inputs work[0] and their clamped copy work[1] to corrections work[2]."""
    anchors, width, terms = gate.shape[1], gate.shape[2] // 2, factors.shape[1]
    highest, total = splat(LOWEST_LOGIT, 0), splat(0, 0)
    for anchor in range(anchors):
        logit = splat(gate[0, anchor, 2 * width], 0)
        for place in range(width):
            x = load(work, (0, place, 0))
            logit = logit + (gate[0, anchor, place] * x + gate[0, anchor, width + place]) * x
        store(work, (3, anchor, 0), larger(LOWEST_LOGIT, logit))
        highest = larger(highest, logit)
    for anchor in range(anchors):
        weight = exp(load(work, (3, anchor, 0)) - highest)
        store(work, (3, anchor, 0), weight)
        total = total + weight
    for term in range(terms):
        product = 1.0 / total
        for factor in range(len(factors)):
            product = product * load(work, (1, factors[factor, term], 0))
        store(work, (4, term, 0), product)
    for output in range(coefficients.shape[1] // terms):
        result = splat(0, 0)
        # Two terms at a time share their loads, and need not wait for each other.
        for term in range(0, terms, 2):
            row, other = output * terms + term, min(1, terms - 1 - term)
            first = second = splat(0, 0)
            for anchor in range(anchors - 1):
                weight = load(work, (3, anchor, 0))
                first = first + coefficients[member, row, anchor] * weight
                second = second + coefficients[member, row + other, anchor] * weight
            result = result + first * load(work, (4, term, 0))
            result = result + other * second * load(work, (4, term + other, 0))
        store(work, (2, output, 0), result)


@njit(**OPTIONS)
def _perceptrons(first: Array, second: Array, third: Array, member: int, work: Array) -> None:
    members = range(member, member + 1) if member >= 0 else range(len(first))
    inputs, hidden, deeper = work[1], work[3], work[4]
    work[2, : third.shape[1]] = 0
    for number in members:
        for row in range(first.shape[1]):
            x = _affine(first, number, row, inputs)
            store(hidden, (row, 0), x / (1.0 + exp(smaller(60.0, 0.0 - x))))
        for row in range(second.shape[1]):
            x = _affine(second, number, row, hidden)
            store(deeper, (row, 0), x / (1.0 + exp(smaller(60.0, 0.0 - x))))
        for row in range(third.shape[1]):
            share = _affine(third, number, row, deeper) / len(members)
            store(work, (2, row, 0), load(work, (2, row, 0)) + share)


@njit(**OPTIONS)
def _accumulate(log_weights: Array, count: int, sums: Array) -> None:
    highest = log_weights[0]
    for particle in range(count):
        highest = max(highest, log_weights[particle])
    for lane in range(0, count, WIDTH):
        store(sums, (lane,), exp(smaller(0.0, load(log_weights, (lane,)) - highest)))
    for particle in range(1, count):
        sums[particle] += sums[particle - 1]


@inlined
def _pick(sums: Array, count: int, uniform: float) -> int:
    target, below = uniform * sums[count - 1], 0
    for particle in range(count - 1):
        below += sums[particle] < target
    return below


@inlined
def _sample_size(sums: Array, count: int) -> float:
    squares = sums[0] * sums[0]
    for particle in range(1, count):
        weight = sums[particle] - sums[particle - 1]
        squares += weight * weight
    return sums[count - 1] * sums[count - 1] / squares


@njit(**OPTIONS)
def _sweep(m: Any, steps: Any, draws: Any, adapted: bool, blocks: Any, out: Array) -> float:
    kind, strength, linear, bounds, members, first, second, third, factors = m
    values, precisions, starts, covariates, variances, reference = steps
    cuts, forward, noise, backward = draws
    (length, _, count, size), last, width = noise.shape, len(values) - 1, linear.shape[2] - 1
    padded, one = -(-count // WIDTH) * WIDTH, np.float32(1)
    rows = max(width + 1, first.shape[1], second.shape[1], size)
    work = np.ones((5, rows, WIDTH), np.float32)
    clouds = np.zeros((length + 1, size, padded), np.float32)
    means = np.zeros((length, size, padded), np.float32)
    weights = np.zeros((length + 1, padded), np.float32)
    ahead, sums = np.zeros(padded, np.float32), np.zeros(padded, np.float32)
    ancestors, inputs, check = np.zeros(count, np.int64), work[0], 0.0
    for block in range(*blocks):
        for j in range(size):
            clouds[0, j] = reference[min(max(cuts[block], 0), last), j]
        weighed = False
        for step in range(length):
            time = cuts[block] + 1 + step
            t = min(max(time, 0), last)
            inside, seen = t == time, False
            start = starts[t] or not inside
            for lane in range(0, padded, WIDTH):
                for j in range(width):
                    x = (
                        load(clouds, (step, j, lane))
                        if j < size
                        else splat(covariates[t, j - size], 0)
                    )
                    store(inputs, (j, 0), x)
                    if strength:
                        store(work, (1, j, 0), smaller(bounds[1, j], larger(bounds[0, j], x)))
                if kind == ANCHORED:
                    _anchored(first, factors, third, members[t], work)
                elif kind == PERCEPTRONS:
                    _perceptrons(first, second, third, members[t], work)
                score = splat(0, 0)
                for j in range(size):
                    mean = _affine(linear, 0, j, inputs) + strength * load(work, (2, j, 0))
                    mean = splat(0, 0) if start else mean
                    store(means, (step, j, lane), mean)
                    precision = precisions[t, j] * inside
                    variance = np.float32(PRIOR_VARIANCE) if start else variances[j]
                    miss, seen = values[t, j] - mean, seen or precision > 0
                    score = score - miss * miss * (precision / (one + variance * precision) / 2)
                store(ahead, (lane,), score)
            if seen if adapted else weighed:
                _accumulate(ahead if adapted else weights[step], count, sums)
                check += inside * _sample_size(sums, count)
                for n in range(count):
                    ancestors[n] = _pick(sums, count, forward[step, block, n])
            else:
                check += inside * count
                for n in range(count):
                    ancestors[n] = n
            weighed = seen
            for j in range(size):
                variance = np.float32(PRIOR_VARIANCE) if start else variances[j]
                kept = one / (one + variance * precisions[t, j] * (inside and adapted))
                spread, pull, total = np.sqrt(variance * kept), (one - kept) * values[t, j], one
                for n in range(count):
                    moved = kept * means[step, j, ancestors[n]] + pull
                    clouds[step + 1, j, n] = moved + spread * noise[step, block, n, j]
                    total += means[step, j, n]
                clouds[step + 1, j, 0], check = reference[t, j], check + 0 * float(total)
            for lane in range(0, 0 if adapted else padded, WIDTH):
                score = splat(0, 0)
                for j in range(size):
                    miss = values[t, j] - load(clouds, (step + 1, j, lane))
                    score = score - miss * miss * (precisions[t, j] * inside / 2)
                store(weights, (step + 1, lane), score)
        for path in range(backward.shape[2]):
            own = 0
            for step in range(length - 1, -1, -1):
                previous, time = 0, cuts[block] + 1 + step
                if step:
                    for lane in range(0, padded, WIDTH):
                        score = load(weights, (step, lane))
                        for j in range(size):
                            miss = clouds[step + 1, j, own] - load(means, (step, j, lane))
                            score = score - miss * miss * (one / variances[j] / 2)
                        store(ahead, (lane,), score)
                    _accumulate(ahead, count, sums)
                    previous = _pick(sums, count, backward[step, block, path])
                for j in range(size if 0 <= time <= last else 0):
                    out[0, path, time, j] = clouds[step + 1, j, own]
                    out[1, path, time, j] = means[step, j, previous]
                own = previous
    return check


def sweep(m: Map, steps: Steps, draws: Draws, adapted: bool, out: Tensor) -> Tensor:
    """Write the blocks' paths and means to `out` (2, S, T, d).

    Returns the sum of the steps' effective sample sizes, or NaN if m was not finite.
    """
    factors = m.second.argmax(2) if m.kind == ANCHORED else m.members[None, :1]
    tensors = _arrays(m.linear[None], *m[3:], factors)
    given = (m.kind, np.float32(m.strength), *tensors), _arrays(*steps), _arrays(*draws), adapted
    count, threads, into = len(draws.cuts), torch.get_num_threads(), out.numpy()
    if threads == 1 or draws.noise.numel() < FEWEST_THREADED_DRAWS:
        return torch.tensor(_sweep(*given, (0, count), into))
    shares = pairwise(count * thread // threads for thread in range(threads + 1))
    with ThreadPoolExecutor(threads) as pool:
        return torch.tensor(sum(pool.map(lambda blocks: _sweep(*given, blocks, into), shares)))


def _arrays(*tensors: Tensor) -> tuple[Array, ...]:
    # An empty array counts as contiguous in any order, which would be compiled for anew.
    return tuple(
        x.detach().contiguous().numpy() if x.numel() else np.zeros((1, 1), np.float32)
        for x in tensors
    )


def serves(m: Map, particles: int, trajectories: int) -> bool:
    return True
