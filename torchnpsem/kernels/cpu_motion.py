"""Moving clouds of histories (D, N) in numba, for one step or for a whole run ahead."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchnpsem.kernels.compiling import borrowing_kernel, inner_kernel
from torchnpsem.kernels.cpu_maps import aligned, apply_map, for_numba, inlined
from torchnpsem.kernels.lanes import load, splat, store
from torchnpsem.kernels.program import WIDTH, Map
from torchnpsem.kernels.space import Motion


@inlined
def at(steps: Array, t: int) -> Any:
    return steps[min(t, len(steps) - 1)]


@inlined
def paces_at(motion: Any, t: int) -> Array:
    return motion.leading if at(motion.leads, t) else at(motion.paces, t)


@inner_kernel
def multiply(matrix: Array, offsets: Array, cloud: Array, out: Array) -> None:
    """Write matrix @ cloud + offsets. Many of these matrices are mostly zeros."""
    for i in range(len(matrix)):
        for lane in range(0, cloud.shape[1], WIDTH):
            store(out, (i, lane), offsets[i])
        for j in range(matrix.shape[1]):
            weight = np.float32(matrix[i, j])
            for lane in range(0, cloud.shape[1] if weight else 0, WIDTH):
                store(out, (i, lane), load(out, (i, lane)) + weight * load(cloud, (j, lane)))


@inner_kernel
def predict(motion: Motion, m: Any, t: int, cloud: Array, work: Any) -> None:
    """Write the next states' means, and the factors on the deviations of their noise."""
    means, scales, inputs, found = work
    leads, paces, size = at(motion.leads, t), paces_at(motion, t), len(means)
    multiply(motion.lags[leads], at(motion.offsets, t), cloud, means)
    bends = len(motion.projection) > 0 and not leads
    if bends:
        multiply(motion.projection, at(motion.shifts, t), cloud, inputs)
        apply_map(m, t, inputs, found, cloud.shape[1])
    for j in range(size):
        for lane in range(0, cloud.shape[1], WIDTH):
            own = load(found, (size + j, lane)) if bends and motion.varies else splat(1, 0)
            store(scales, (j, lane), own * paces[j])
            if bends:
                mean = load(means, (j, lane)) + motion.strength * load(found, (j, lane))
                store(means, (j, lane), mean)


def prediction_work(motion: Motion, lanes: int) -> tuple[Array, ...]:
    size = len(motion.root)
    return tuple(aligned(rows, lanes) for rows in (size, size, len(motion.projection), 2 * size))


@inner_kernel
def add_noise(root: Array, means: Array, scales: Array, states: Array) -> None:
    """Turn standard noise (d, N) into states, in place."""
    for j in range(len(root) - 1, -1, -1):
        for lane in range(0, states.shape[1], WIDTH):
            store(states, (j, lane), root[j, j] * load(states, (j, lane)))
        for i in range(j):
            weight = np.float32(root[j, i])
            for lane in range(0, states.shape[1] if weight else 0, WIDTH):
                store(states, (j, lane), load(states, (j, lane)) + weight * load(states, (i, lane)))
        for lane in range(0, states.shape[1], WIDTH):
            store(
                states,
                (j, lane),
                load(means, (j, lane)) + load(scales, (j, lane)) * load(states, (j, lane)),
            )


@borrowing_kernel
def _run_ahead(motion: Motion, m: Any, times: Array, paths: Array, work: Any) -> None:
    size, width = motion.lags.shape[1:]
    for run in range(len(times)):
        for step in range(times.shape[1]):
            rows = paths[run, step * size :]
            predict(motion, m, times[run, step], rows[:width], work)
            add_noise(motion.root, work[0], work[1], rows[width:])


def simulate(motion: Motion, m: Map, times: Array, paths: Array) -> None:
    """Take the steps `times` (B, L). Paths (B, D + L d, N) hold histories, then standard noise.

    The states take the place of that noise.
    """
    _run_ahead(motion, for_numba(m), times, paths, prediction_work(motion, paths.shape[2]))
