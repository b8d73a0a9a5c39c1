"""`LLR._regress` as a compiled loop, on FAISS's distances to a whole small catalog.

A regression needs its neighbours in no order, and sorting them is most of the cost of a search.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import faiss
import numpy as np
import torch
from llvmlite import ir
from numba import extending, njit, types
from numba.cpython.unsafe import numbers as bit_counts
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.kernels.compiling import kernel
from torchnpsem.kernels.program import LLR_RIDGE, SUPPORT
from torchnpsem.runtime import loop_threads

# numba drops the first argument of an intrinsic, which a type checker cannot know.
intrinsic: Any = extending.intrinsic
trailing_zeros: Any = bit_counts.trailing_zeros
LEFT_OUT, OCTAVE, RUN = np.int32(2**31 - 1), 2**23, 64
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
            count = _keep(keys[:count], rows, high)
        # The last query's bound is near, so probes move away from it by a factor of two at most.
        probe = min(max((low + high) // 2, probe - OCTAVE), probe + OCTAVE)
        probe = (low + high) // 2 if abs(probe - guess) > 4 * OCTAVE else probe
    ties = k - _count_up_to(keys[:count], low)
    for place in range(count if ties else 0):
        if ties and keys[place] == high:
            keys[place], ties = low, ties - 1
    return _keep(keys[:count], rows, low), high


@intrinsic
def _bits_within(_: Any, keys: Any, first: Any, limit: Any) -> Any:
    """Return a bit for each of a `RUN` of keys. The compiler would compare them one by one."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        run = ir.VectorType(ir.IntType(32), RUN)
        start = builder.gep(context.make_array(keys)(context, builder, given[0]).data, [given[1]])
        found = builder.load(builder.bitcast(start, run.as_pointer()), align=4)
        one = builder.insert_element(run(None), given[2], ir.IntType(32)(0))
        within = builder.icmp_signed("<=", found, builder.shuffle_vector(one, one, run(None)))
        return builder.bitcast(within, ir.IntType(RUN))

    return types.int64(keys, types.int64, types.int32), emit


@njit(inline="always")
def _keep(keys: Array, rows: Array, bound: int) -> int:
    """Close up the keys within `bound`, with their rows. Few are, so a mask of bits finds them."""
    count, limit, whole = np.uint64(0), np.int32(bound), len(keys) // RUN * RUN
    for first in range(0, whole, RUN):
        mask = _bits_within(keys, first, limit)
        while mask:
            place, mask = np.uint64(first + trailing_zeros(mask)), mask & (mask - 1)
            keys[count], rows[count] = keys[place], rows[place]
            count += np.uint64(1)
    for last in range(whole, len(keys)):
        keys[count], rows[count] = keys[last], rows[last]
        count += np.uint64(keys[last] <= limit)
    return int(np.int64(count))


@njit(inline="always")
def _dot(first: Array, second: Array, count: int) -> np.float32:
    total = NIL
    for place in range(count):
        total += first[place] * second[place]
    return total


@njit(inline="always")
def _largest(numbers: Array, count: int) -> np.float32:
    """Return the largest size. As whole numbers the sizes rank alike, and the loop vectorises."""
    bits, largest = numbers.view(np.int32), np.int32(0)
    for place in range(count):
        largest = max(largest, np.int32(bits[place] & np.int32(2**31 - 1)))
    return np.int32(largest).view(np.float32)


@njit(inline="always")
def _weigh(offsets: Array, count: int, box: bool, weights: Array) -> None:
    for place in range(count):
        weights[place] = ONE if box else NIL
    for line in range(len(offsets)):
        side = offsets[line]
        scale = np.float32(1 / (SUPPORT * _largest(side, count) + 1e-12))
        for place in range(count):
            size = abs(side[place]) * scale
            inside, squares = ONE - size * size * size, side[place] * side[place]
            weights[place] = weights[place] * inside if box else weights[place] + squares
    if not box:
        scale = np.float32(1 / (SUPPORT**2 * _largest(weights, count) + 1e-24))
        for place in range(count):
            weights[place] = ONE - weights[place] * scale * np.sqrt(weights[place] * scale)
    total = NIL
    for place in range(count):
        weights[place] = weights[place] * weights[place] * weights[place] + np.float32(1e-20)
        total += weights[place]
    for place in range(count):
        weights[place] *= ONE / total


@kernel(fastmath=True, _nrt=False)
def _regress(
    distances: Array,
    queries: Array,
    times: Array,
    table: Array,
    clock: Array,
    settings: tuple[int, int, int, int],
    work: Any,
    means: Array,
) -> None:
    """`distances` are the bits of floats, which rank as the floats do."""
    (k, lag, box, used), width, size = settings, queries.shape[1], means.shape[1]
    rows, near, weights, weighted, centre, system = work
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
            own, whole = near[line], table[line]
            for place in range(count):
                own[place] = whole[rows[place]] - origin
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


# So many distances fit in a core's cache.
CACHED_DISTANCES = 2**17


def regress(
    queries: Tensor,
    times: Tensor,
    table: Tensor,
    clock: Tensor,
    settings: tuple[int, int, int, int],
) -> Tensor:
    """`settings` are k, the lag, whether the support is a box, and the number of regressors."""
    (count, width), catalog = queries.shape, table.contiguous().numpy()
    asked = queries.nan_to_num(0.0).clamp(-1e15, 1e15).contiguous().numpy()
    points, when, ticks = catalog[:width].T.copy(), times.int().numpy(), clock.int().numpy()
    means = np.zeros((count, len(table) - width), np.float32)
    size, threads = max(CACHED_DISTANCES // len(points), 1), loop_threads()

    def work(thread: int) -> None:
        faiss.omp_set_num_threads(1)  # That holds for this thread alone.
        room, (k, _, _, used) = np.empty((size, len(points)), np.float32), settings
        scratch = (
            np.empty(len(points), np.uint32),
            *(np.empty(shape, np.float32) for shape in ((len(table), k), k, k, len(table))),
            np.empty((used, used + means.shape[1])),
        )
        for first in range(thread * size, count, threads * size):
            run, into = slice(first, first + size), room[: count - first]
            given = len(into), faiss.swig_ptr(asked[run]), len(points), faiss.swig_ptr(points)
            faiss.pairwise_L2sqr(width, *given, faiss.swig_ptr(into))
            _regress(
                into.view(np.int32),
                asked[run],
                when[run],
                catalog,
                ticks,
                settings,
                scratch,
                means[run],
            )

    list(_pool(threads, os.getpid()).map(work, range(min(threads, -(-count // size)))))
    return torch.from_numpy(means)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads costs a tenth of a call. They do not survive a fork, hence `process`."""
    return ThreadPoolExecutor(threads)
