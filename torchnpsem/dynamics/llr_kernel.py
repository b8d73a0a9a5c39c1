"""`LLR._regress` as a compiled loop, on FAISS's distances to a whole small catalog.

A regression needs its neighbours in no order, and sorting them is most of the cost of a search.
"""

from concurrent.futures import ThreadPoolExecutor

import faiss
import numpy as np
import torch
from numba import njit
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.core.compiling import kernel
from torchnpsem.dynamics.tuning import CACHED_DISTANCES, LLR_RIDGE, SUPPORT

LEFT_OUT, OCTAVE = np.int32(2**31 - 1), 2**23
ONE, NIL = np.float32(1), np.float32(0)


@njit(inline="always")
def _count_up_to(keys: Array, limit: int) -> int:
    count, bound = np.int32(0), np.int32(limit)
    for row in range(len(keys)):
        count = np.int32(count + np.int32(keys[row] <= bound))
    return int(count)


@njit(inline="always")
def _choose(keys: Array, k: int, guess: int, rows: Array) -> tuple[int, int]:
    """Write the rows of the k least keys; return how many there are, and a bound on them."""
    for row in range(len(keys)):
        rows[row] = row
    low, high, count, probe = -1, int(LEFT_OUT) - 1, len(keys), guess
    while high - low > 1:
        below = _count_up_to(keys[:count], probe)
        low, high = probe if below <= k else low, probe if below >= k else high
        if k <= below < count // 4:
            count = _keep(keys[:count], rows, high, 0, 0)
        # The last query's bound is near, so probes move away from it by a factor of two at most.
        probe = min(max((low + high) // 2, probe - OCTAVE), probe + OCTAVE)
        probe = (low + high) // 2 if abs(probe - guess) > 4 * OCTAVE else probe
    return _keep(keys[:count], rows, low, high, k - _count_up_to(keys[:count], low)), high


@njit(inline="always")
def _keep(keys: Array, rows: Array, bound: int, tied: int, ties: int) -> int:
    """Close up the keys within `bound`, and at most `ties` that equal `tied`, with their rows."""
    count = np.uint64(0)
    for place in range(len(keys)):
        key = keys[place]
        keys[count], rows[count], tie = key, rows[place], (key == tied) & (ties > 0)
        count, ties = count + np.uint64((key <= bound) | tie), ties - tie
    return int(np.int64(count))


@njit(inline="always")
def _dot(first: Array, second: Array, count: int) -> np.float32:
    total = NIL
    for place in range(count):
        total += first[place] * second[place]
    return total


@njit(inline="always")
def _weigh(offsets: Array, count: int, box: bool, weights: Array) -> None:
    for place in range(count):
        weights[place] = ONE if box else NIL
    for line in range(len(offsets)):
        side, reach = offsets[line], NIL
        for place in range(count):
            reach = max(reach, abs(side[place]))
        scale = np.float32(1 / (SUPPORT * reach + 1e-12))
        for place in range(count):
            size = abs(side[place]) * scale
            inside, squares = ONE - size * size * size, side[place] * side[place]
            weights[place] = weights[place] * inside if box else weights[place] + squares
    if not box:
        scale = np.float32(1 / (SUPPORT**2 * weights[:count].max() + 1e-24))
        for place in range(count):
            weights[place] = ONE - weights[place] * scale * np.sqrt(weights[place] * scale)
    total = NIL
    for place in range(count):
        weights[place] = weights[place] * weights[place] * weights[place] + np.float32(1e-20)
        total += weights[place]
    for place in range(count):
        weights[place] /= total


@kernel("void(i4[:, ::1], f4[:, ::1], i4[::1], f4[:, ::1], i4[::1], UniTuple(i8, 4), f4[:, ::1])",
      fastmath=True)  # fmt: skip
def _regress(
    distances: Array,
    queries: Array,
    times: Array,
    table: Array,
    clock: Array,
    settings: tuple[int, int, int, int],
    means: Array,
) -> None:
    """`distances` are the bits of floats, which rank as the floats do."""
    (k, lag, box, used), width, size = settings, queries.shape[1], means.shape[1]
    rows, near = np.empty(len(clock), np.uint32), np.empty((len(table), k), np.float32)
    weights, weighted = np.empty(k, np.float32), np.empty(k, np.float32)
    centre, system = np.empty(len(table), np.float32), np.empty((used, used + size))
    bound = 127 * OCTAVE
    for query in range(len(queries)):
        keys, first, last = distances[query], times[query] - lag, times[query] + lag
        for row in range(len(keys)):
            close = (clock[row] > np.int32(first)) & (clock[row] < np.int32(last))
            keys[row] = LEFT_OUT if close else max(keys[row], np.int32(0))
        count, bound = _choose(keys, k, bound, rows)
        if count == 0:
            continue
        for line in range(len(table)):
            origin = queries[query, line] if line < width else NIL
            for place in range(count):
                near[line, place] = table[line, rows[place]] - origin
        _weigh(near[:width], count, box != 0, weights)
        for line in range(len(table)):
            centre[line] = middle = _dot(near[line], weights, count)
            for place in range(count):
                near[line, place] -= middle
        for line in range(used):
            for place in range(count):
                weighted[place] = weights[place] * near[line, place]
            for other in range(used + size):
                source = other if other < used else width + other - used
                system[line, other] = _dot(weighted, near[source], count)
            system[line, line] += LLR_RIDGE * (system[line, line] + centre[line] ** 2) + 1e-12
        for line in range(used):
            for other in range(used):
                factor = system[other, line] / system[line, line] if other != line else 0.0
                for column in range(line, used + size):
                    system[other, column] -= factor * system[line, column]
        for output in range(size):
            means[query, output] = centre[width + output]
            for line in range(used):
                slope = system[line, used + output] / system[line, line]
                means[query, output] -= centre[line] * slope


def regress(
    queries: Tensor,
    times: Tensor,
    table: Tensor,
    clock: Tensor,
    settings: tuple[int, int, int, int],
) -> Tensor:
    """`settings` are k, the lag, whether the support is a box, and the number of regressors."""
    (count, width), catalog = queries.shape, table.numpy()
    asked = queries.nan_to_num(0.0).clamp(-1e15, 1e15).contiguous().numpy()
    points, when, ticks = catalog[:width].T.copy(), times.int().numpy(), clock.int().numpy()
    means = np.zeros((count, len(table) - width), np.float32)
    size, threads = max(CACHED_DISTANCES // len(points), 1), torch.get_num_threads()

    def work(thread: int) -> None:
        faiss.omp_set_num_threads(1)  # That holds for this thread alone.
        for first in range(thread * size, count, threads * size):
            run = slice(first, first + size)
            distances = faiss.pairwise_distances(asked[run], points).view(np.int32)
            _regress(distances, asked[run], when[run], catalog, ticks, settings, means[run])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(min(threads, -(-count // size)))))
    return torch.from_numpy(means)
