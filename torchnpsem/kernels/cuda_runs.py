"""The particle filter and the simulation in Triton, at order 1, with the time loop inside.

A program takes one tile of a sequence's cloud, or of the paths from one origin.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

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
from torchnpsem.kernels.program import PATH_TILE, Map, Steps, TooLarge

__all__ = ["check_serves", "evaluate", "filter_steps", "simulate", "tile_of"]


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


@triton.jit(do_not_specialize=range(43))
def filter_kernel(
    covariates, linear, bounds, members, first, second, third, starts, seen, equations, roots,
    times, slots, uniforms, places, shocks, clouds, kept, moments, totals, updated, log_weights,
    code, registers, strength, size, width, anchors, terms, degree, folds, constants, lines, stored,
    held_registers, steps, length, particles, columns, held, first_step, end_step, first_block,
    ANCHORS: tl.constexpr, LAYERS: tl.constexpr, PROGRAM: tl.constexpr,
    N: tl.constexpr, D: tl.constexpr,
):  # fmt: skip
    block, tiles = first_block + tl.program_id(0).to(tl.int64), tl.cdiv(particles, N)
    sequence, tile, n, j = block // tiles, block % tiles, tl.arange(0, N), tl.arange(0, D)[None, :]
    count, own = tl.minimum(particles - tile * N, N).to(tl.int32), tile * N + n
    real, cell = (n < count)[:, None] & (j < size), own[:, None] * size + j
    cloud, loaded = tl.load(clouds + sequence * particles * size + cell, real, 0.0), block * 0 - 1
    even = tl.where(n < count, 1.0 / count, 0.0)
    for step in range(first_step, end_step):
        row = sequence * length + step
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
        tl.store(totals + row * tiles + tile, top + tl.log(total))
        at = (sequence * held + step % held) * particles
        tl.store(updated + at * size + cell, moved, real)
        tl.store(log_weights + at + own, weights, n < count)
        out = moments + 2 * (row * tiles + tile) * (size + 1) * size
        _store_moments(means, even, out, size)
        _store_moments(moved, shares / total, out + (size + 1) * size, size)
        points = (n + 1 - tl.load(uniforms + step)) / count
        ancestors = tl.where(weighs, resampled(shares, points, count), n)
        noise = tl.load(shocks + tl.load(places + step) * size + cell, real, 0.0)
        cloud = tl.gather(moved, ancestors[:, None] + 0 * j, 0)
        cloud += times_transposed(noise, roots + t * size * size, size, size, size, D)
        slot = tl.load(slots + row)
        tl.store(kept + slot * particles * size + cell, cloud, real & (slot + 0 * cell >= 0))


class Written(NamedTuple):
    """For B sequences of L steps, whose N particles lie in K tiles."""

    # (B, L, K, 2, d + 1, d): of the particles' means, before and after the values
    moments: Tensor
    totals: Tensor  # (B, L, K): the log of their summed weight
    updated: Tensor  # (B, L or 1, N, d): the means after the values, at each step or the last
    log_weights: Tensor  # (B, L or 1, N)


def tile_of(m: Map, particles: int) -> int:
    """Return how many of them one program takes."""
    for count in (256, 128, 64, 32):
        with suppress(TooLarge):
            check_serves(m, min(count, particles))
            return min(count, particles)
    raise TooLarge("the map has too many inputs for this GPU")


def filter_arguments(
    m: Map, steps: Steps, given: tuple[Tensor, ...], clouds: Tensor, kept: Tensor, holds: bool
) -> tuple[list[slice], list[Any], Written]:
    """Return the runs of tiles, the kernel's arguments up to the steps, and what it will write."""
    (blocks, count, size), length = clouds.shape, given[0].shape[1]
    tile, held = tile_of(m, count), length if holds else 1
    shape = blocks, length, triton.cdiv(count, tile)
    runs, *program = map_scratch(m, blocks * shape[2], tile)
    shapes = (*shape, 2, size + 1, size), shape, (blocks, held, count, size), (blocks, held, count)
    out = Written(*map(clouds.new_empty, shapes))
    rows = steps.starts, steps.precisions, steps.equations, steps.roots
    tensors = laid_end_to_end(*m[2:9], *rows, *given, clouds, kept, *out, *program)
    numbers = len(steps.starts), length, count, steps.equations.shape[1], held
    return runs, [*tensors, *map_numbers(m), *numbers], out


def filter_steps(
    m: Map,
    steps: Steps,
    given: tuple[Tensor, ...],
    clouds: Tensor,
    kept: Tensor,
    holds: bool,
    redraw: Callable[[int, Tensor, Tensor], None],
) -> Written:
    """Move clouds (B, N, d) through the steps, and write to `kept` those that have a slot.

    `given` are the times (B, L), their slots, each round's uniform and its place in the shocks,
    and those (n, d). A cloud of several tiles returns after each step, for `redraw` to write it
    anew from the step's updated means and weights.
    """
    runs, arguments, out = filter_arguments(m, steps, given, clouds, kept, holds)
    _, length, tiles = out.totals.shape
    fixed, stride = constants(m, tile_of(m, clouds.shape[1])), length if tiles == 1 else 1
    with torch.cuda.device_of(clouds):
        for step in range(0, length, stride):
            for run in runs:
                filter_kernel[(run.stop - run.start,)](
                    *arguments, step, step + stride, run.start, **fixed
                )
            if tiles > 1:
                redraw(step, out.updated[:, step * holds], out.log_weights[:, step * holds])
    return out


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
