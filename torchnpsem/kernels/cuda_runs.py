"""The particle filter and the simulation in Triton, at order 1, with the time loop inside.

A program takes one sequence's cloud, or one tile of the paths from one origin.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchnpsem.kernels.cuda import (
    check_serves,
    constants,
    evaluate,
    laid_end_to_end,
    map_numbers,
    map_scratch,
    mapped,
    resampled,
    times_transposed,
    weighed_by,
)
from torchnpsem.kernels.program import PATH_TILE, Map, Steps

__all__ = ["check_serves", "evaluate", "filter_steps", "simulate"]


@triton.jit
def _store_moments(cloud, weights, out, size):
    """Write the mean (d,) under normalised weights, and then the covariance (d, d)."""
    j = tl.arange(0, cloud.shape[1])
    mean = tl.sum(cloud * weights[:, None], 0)
    apart = cloud - mean[None, :]
    tl.store(out + j, mean, j < size)
    for i in range(size):
        own = weights * tl.sum(tl.where(j[None, :] == i, apart, 0.0), 1)
        tl.store(out + (1 + i) * size + j, tl.sum(apart * own[:, None], 0), j < size)


@triton.jit(do_not_specialize=range(38))
def filter_kernel(
    covariates, linear, bounds, members, first, second, third, starts, seen, equations, roots,
    times, slots, uniforms, places, shocks, clouds, kept, moments, totals, code, registers,
    strength, size, width, anchors, terms, degree, folds, constants, lines, stored, held_registers,
    steps, length, count, columns, first_block,
    ANCHORS: tl.constexpr, LAYERS: tl.constexpr, PROGRAM: tl.constexpr,
    N: tl.constexpr, D: tl.constexpr,
):  # fmt: skip
    block = first_block + tl.program_id(0).to(tl.int64)
    n, j = tl.arange(0, N), tl.arange(0, D)[None, :]
    real, cell = (n < count)[:, None] & (j < size), n[:, None] * size + j
    cloud, loaded = tl.load(clouds + block * count * size + cell, real, 0.0), block * 0 - 1
    even = tl.where(n < count, 1.0 / count, 0.0)
    for step in range(length):
        row = block * length + step
        time = tl.load(times + row)
        t = tl.minimum(tl.maximum(time, 0), steps - 1)
        means, loaded = mapped(
            cloud, t, loaded, real, covariates, linear, bounds, members, first, second, third, code,
            registers + (block - first_block) * held_registers * N, strength, size, width, anchors,
            terms, degree, folds, constants, lines, stored, ANCHORS, LAYERS, PROGRAM,
        )  # fmt: skip
        means = tl.where((tl.load(starts + t) != 0) | (t != time), 0.0, tl.where(real, means, 0.0))
        weighs = (t == time) & (tl.load(seen + t * size) > 0)
        moved, weights = weighed_by(
            means, equations + t * columns * (2 * size + 1), tl.where(weighs, columns, 0), size
        )
        weights = tl.where(n < count, weights, -float("inf"))
        top = tl.max(weights)
        shares = tl.exp(weights - top)
        total = tl.sum(shares)
        tl.store(totals + row, top + tl.log(total / count))
        out = moments + 2 * row * (size + 1) * size
        _store_moments(means, even, out, size)
        _store_moments(moved, shares / total, out + (size + 1) * size, size)
        points = (n + 1 - tl.load(uniforms + step)) / count
        ancestors = tl.where(weighs, resampled(shares, points, count), n)
        noise = tl.load(shocks + tl.load(places + step) * size + cell, real, 0.0)
        cloud = tl.gather(moved, ancestors[:, None] + 0 * j, 0)
        cloud += times_transposed(noise, roots + t * size * size, size, size, size, D)
        slot = tl.load(slots + row)
        tl.store(kept + slot * count * size + cell, cloud, real & (slot + 0 * cell >= 0))


def filter_arguments(
    m: Map,
    steps: Steps,
    times: Tensor,
    slots: Tensor,
    draws: tuple[Tensor, ...],
    clouds: Tensor,
    kept: Tensor,
) -> tuple[list[slice], list[Any]]:
    (blocks, count, size), length = clouds.shape, times.shape[1]
    runs, *program = map_scratch(m, blocks, count)
    out = clouds.new_empty(blocks, length, 2, size + 1, size), clouds.new_empty(blocks, length)
    rows = steps.starts, steps.precisions, steps.equations, steps.roots
    tensors = laid_end_to_end(*m[2:9], *rows, times, slots, *draws, clouds, kept, *out, *program)
    return runs, [
        *tensors,
        *map_numbers(m),
        len(steps.starts),
        length,
        count,
        steps.equations.shape[1],
    ]


def filter_steps(
    m: Map,
    steps: Steps,
    times: Tensor,
    slots: Tensor,
    draws: tuple[Tensor, ...],
    clouds: Tensor,
    kept: Tensor,
) -> tuple[Tensor, Tensor]:
    """Move clouds (B, N, d) through `times` (B, L), and write to `kept` those that have `slots`.

    `draws` are each round's uniform and its place in the shocks, and those (n, d). Returns the
    moments (B, L, 2, d + 1, d) of the particles' means before and after the values, and the log of
    their mean weight (B, L).
    """
    runs, given = filter_arguments(m, steps, times, slots, draws, clouds, kept)
    with torch.cuda.device_of(clouds):
        for run in runs:
            filter_kernel[(run.stop - run.start,)](
                *given, run.start, **constants(m, clouds.shape[1])
            )
    moments = filter_kernel.arg_names.index("moments")
    return given[moments], given[moments + 1]


@triton.jit(do_not_specialize=range(28))
def simulation_kernel(
    covariates, linear, bounds, members, first, second, third, times, root, paces, paths, code,
    registers, strength, size, width, anchors, terms, degree, folds, constants, lines, stored,
    held_registers, length, count, varying, first_block,
    ANCHORS: tl.constexpr, LAYERS: tl.constexpr, PROGRAM: tl.constexpr,
    N: tl.constexpr, D: tl.constexpr,
):  # fmt: skip
    block, tiles = first_block + tl.program_id(0).to(tl.int64), tl.cdiv(count, N)
    origin, j = block // tiles, tl.arange(0, D)[None, :]
    n = (block % tiles) * N + tl.arange(0, N)[:, None]
    real, cell = (n < count) & (j < size), paths + (origin * (length + 1) * size + j) * count + n
    cloud, loaded = tl.load(cell, real, 0.0), block * 0 - 1
    for step in range(length):
        t = tl.load(times + origin * length + step)
        means, loaded = mapped(
            cloud, t, loaded, real, covariates, linear, bounds, members, first, second, third, code,
            registers + (block - first_block) * held_registers * N, strength, size, width, anchors,
            terms, degree, folds, constants, lines, stored, ANCHORS, LAYERS, PROGRAM,
        )  # fmt: skip
        cell += size * count
        noise = times_transposed(tl.load(cell, real, 0.0), root, size, size, size, D)
        cloud = tl.where(real, means + tl.load(paces + t * varying + j, j < size, 0.0) * noise, 0.0)
        tl.store(cell, cloud, real)


def simulation_arguments(
    m: Map, times: Tensor, root: Tensor, paces: Tensor, paths: Tensor
) -> tuple[list[slice], list[Any]]:
    runs, *program = map_scratch(m, len(times) * triton.cdiv(paths.shape[2], PATH_TILE), PATH_TILE)
    tensors = laid_end_to_end(*m[2:9], times, root, paces, paths, *program)
    return runs, [
        *tensors,
        *map_numbers(m),
        times.shape[1],
        paths.shape[2],
        len(root) * (len(paces) > 1),
    ]


def simulate(m: Map, times: Tensor, root: Tensor, paces: Tensor, paths: Tensor) -> None:
    """Do as `cpu_motion.simulate`. The noise is paces (1 or T, d) x root @ N(0, I)."""
    runs, given = simulation_arguments(m, times, root, paces, paths)
    with torch.cuda.device_of(paths):
        for run in runs:
            simulation_kernel[(run.stop - run.start,)](*given, run.start, **constants(m, PATH_TILE))
