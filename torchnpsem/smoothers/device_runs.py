"""Handing a GPU's kernels the filter of many sequences, and many paths ahead.

Each is first held to PyTorch on a few steps, on the same random numbers. They raise
`NotCompilable` where PyTorch must serve.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.kernels import guarded, kernel_module
from torchnpsem.kernels.program import PATH_TILE, Map, NotCompilable
from torchnpsem.kernels.space import POOLED_PAIRS
from torchnpsem.runtime import cholesky, precise
from torchnpsem.sampling import categorical, pick
from torchnpsem.smoothers.compiled_maps import check_is_faithful
from torchnpsem.smoothers.filter_step import Filter, rows_of
from torchnpsem.smoothers.fused import map_of, mixed_steps
from torchnpsem.smoothers.gaussian_filter import predicted, step_noise
from torchnpsem.smoothers.particle_filter import ParticleFilter
from torchnpsem.ssm.gaussian import root_of
from torchnpsem.ssm.rows import Belief, Filtered
from torchnpsem.ssm.sensor import Sensor
from torchnpsem.ssm.statespace import StateSpace

KERNEL, DEVICES = "cuda_runs", ("cuda",)
# The first steps of so many sequences show a fault, before rounding has turned a resampling.
CHECKED_STEPS, CHECKED_BLOCKS, CHECKED_MISS = 3, 16, 1e-2
_checked: set[tuple[Any, ...]] = set()


def _kernel(space: StateSpace, series: Series) -> tuple[ModuleType, Map]:
    if space.Q.device.type not in DEVICES or (backend := kernel_module(KERNEL)) is None:
        raise NotCompilable("there is no kernel")
    m = map_of(space, series)
    backend.check_serves(m, 1)
    check_is_faithful(m, space, KERNEL, backend)
    return backend, m


def _check(key: tuple[Any, ...], ours: Callable[[], Tensor], theirs: Callable[[], Tensor]) -> None:
    """Triton compiles anew for each `key`, with whatever release the machine has."""

    def compare(expected: Tensor) -> None:
        # Of each step and each of its numbers, the median over the sequences.
        misses = ((ours() - expected).abs() / (1 + expected.abs())).nan_to_num(1.0)
        if misses.median(0).values.max() > CHECKED_MISS:
            raise ArithmeticError("it differs from PyTorch")

    if key not in _checked:
        if not (expected := theirs()).isfinite().all():
            raise NotCompilable("the check has nothing to go by")
        guarded(KERNEL, compare)(expected)
        _checked.add(key)


def filter_on_device(
    runner: Filter,
    space: StateSpace,
    series: Series,
    times: Tensor,
    histories: Tensor,
    stops: list[int],
    holds: bool = False,
) -> tuple[Filtered, dict[int, Belief]]:
    """Return the outcomes at `times` (L, B) by column, and the beliefs after the `stops`.

    The outcomes have the particles if it `holds` them.
    """
    if not (
        isinstance(runner, ParticleFilter) and space.sensor.is_plain and space.tails.is_gaussian
    ):
        raise NotCompilable("the kernel has particles and Gaussian noise alone")
    (backend, m), like, first = _kernel(space, series), space.Q, runner.about(histories)
    (steps, peaks), (pool, shocks, _) = mixed_steps(space, series, True), runner.pool(like)
    within = precise(steps.roots) @ precise(steps.roots).mT
    steps = steps._replace(roots=root_of(within, 1e-18).to(like))
    count, rounds = runner.particles, pool.uniforms[np.arange(len(times)) % len(pool.uniforms)]
    offsets, places = rounds[:, 0], 2 * (rounds[:, 1] * POOLED_PAIRS).astype(int)
    draws = like.new_tensor(offsets), times.new_tensor(places), shocks[0].to(like)
    slots, tile = times.new_full((len(series) + 1,), -1), backend.tile_of(m, count)
    slots[times.new_tensor(stops)] = torch.arange(len(stops), device=like.device)
    kept = like.new_empty(len(stops) + 1, count, len(like))
    ranks = precise(torch.arange(count, device=like.device))
    points, sizes = (ranks + 1) / count, (count - ranks[::tile]).clamp_max(tile)

    def run(times: Tensor) -> Filtered:
        own, rows = slots[times.clamp(-1, len(series)).T], times.T.clamp(0, len(series) - 1)
        clouds = first.histories[: len(own)].to(like).clone(memory_format=torch.contiguous_format)
        roots = steps.roots[rows].mT

        def redraw(step: int, means: Tensor, log_weights: Tensor) -> None:
            ancestors = categorical(precise(log_weights), points - offsets[step] / count)
            noise = draws[2].narrow(0, int(places[step]), count) @ roots[:, step]
            torch.add(pick(means, ancestors), noise, out=clouds)
            if stops:
                kept[own[:, step]] = clouds

        out = backend.filter_steps(m, steps, (times.T, own, *draws), clouds, kept, holds, redraw)
        totals, moments = (precise(part).flatten(0, 1) for part in (out.totals, out.moments))
        moments = _joined(
            moments, torch.stack([sizes.expand_as(totals) / count, totals.softmax(1)], 2)
        )
        terms = totals.logsumexp(1) - math.log(count) + peaks[rows.flatten()]
        found = _outcomes(space, series, times.T.flatten(), moments, within[rows.flatten()], terms)
        if not holds:
            return found
        noise = draws[2].unfold(0, count, 1)[draws[1][: len(times)]].mT @ roots
        return found._replace(
            particles=precise(out.updated + noise).flatten(0, 1),
            log_weights=precise(out.log_weights).flatten(0, 1).log_softmax(1),
        )

    def in_torch(times: Tensor) -> list[Filtered]:
        belief, found = Belief(first.histories[: times.shape[1]], None), []
        for number, row in enumerate(rows_of(space, series, times)):
            belief, outcome = runner.step(belief, space, row, number)
            found.append(outcome)
        return found

    def table(found: Filtered) -> Tensor:
        return torch.column_stack(found[:8])

    few = times[:CHECKED_STEPS, :CHECKED_BLOCKS]
    _check(
        ("filter", like.device, m.kind, m.linear.shape, tile, count > tile),
        lambda: table(run(few)).unflatten(0, (few.shape[1], -1)),
        lambda: torch.stack([*map(table, in_torch(few))], 1),
    )
    found = run(times)
    return found, {
        stop: Belief(precise(cloud[None]), None) for stop, cloud in zip(stops, kept, strict=False)
    }


def _joined(moments: Tensor, shares: Tensor) -> Tensor:
    """Return the moments of a mixture of tiles (n, K, 2, d + 1, d) in shares (n, K, 2)."""
    means, shares = moments[..., :1, :], shares[..., None, None]
    mean = (shares * means).sum(1, keepdim=True)
    covariances = moments[..., 1:, :] + (means - mean).mT * (means - mean)
    return torch.cat([mean[:, 0], (shares * covariances).sum(1)], 2)


def _outcomes(
    space: StateSpace, series: Series, times: Tensor, moments: Tensor, within: Tensor, terms: Tensor
) -> Filtered:
    """Complete the moments (n, 2, d + 1, d) of the particles' means by their own Gaussians."""
    (row,), cloud = rows_of(space, series, times[None]), moments[:, 0, :1]
    scale = space.noise_scale
    scales = None if scale.is_one else scale(cloud.to(space.Q), row.times)
    ahead = predicted(space, row, cloud, moments[:, 0, 1:] + step_noise(space, scales, row)[:, 0])
    mean, covariance = moments[:, 1, :1], moments[:, 1, 1:] + within
    return Filtered(
        terms * row.observed.amax(1),
        ahead.expected,
        ahead.surprise,
        mean[:, 0],
        covariance.diagonal(0, 1, 2),
        ahead.sensor(mean)[:, 0],
        ahead.sensor.variances(covariance),
        row.R.diagonal(0, 1, 2),
        cloud[:, :0],
        cloud[:, :0, 0],
    )


def simulate_on_device(
    space: StateSpace,
    in_torch: Callable[..., Tensor],
    histories: Tensor,
    noise: Tensor,
    times: Tensor,
) -> Tensor:
    """Return what `in_torch` does for the last three."""
    series, like = space.noise_scale.series, space.Q
    backend, m = _kernel(replace(space, sensor=Sensor()), series)
    backend.check_serves(m, PATH_TILE)
    paces = (
        like.new_ones(1, len(like)) if series.pace is None else series.pace.expand(-1, len(like))
    )

    def run(histories: Tensor, noise: Tensor, times: Tensor) -> Tensor:
        paths = torch.cat([histories, noise], 1).contiguous()
        backend.simulate(m, times, cholesky(like), paces, paths)
        return paths

    few = (
        histories[:2, :, :100],
        noise[:2, : CHECKED_STEPS * len(like), :100],
        times[:2, :CHECKED_STEPS],
    )
    ours, theirs = (lambda way=way: way(*few).mT.flatten(0, 1) for way in (run, in_torch))
    _check(("simulation", like.device, m.kind, m.linear.shape), ours, theirs)
    return run(histories, noise, times)
