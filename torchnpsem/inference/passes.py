"""Smoothing under a fixed model by a few independent passes of a large cloud.

EM needs a chain, whose small cloud is exact only over many sweeps. Here the cloud grows instead,
until passes agree with each other. That needs the CPU's kernel: a GPU is better used by the chain,
whose blocks run side by side.
"""

import math
from collections.abc import Iterator
from itertools import islice, repeat, takewhile
from threading import Event
from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.errors import warn
from torchnpsem.kernels import guarded, kernel_module
from torchnpsem.kernels.program import NotCompilable
from torchnpsem.model.model import Model
from torchnpsem.progress import counting
from torchnpsem.runtime import repeats, side_by_side
from torchnpsem.sampling import host_generator
from torchnpsem.smoothers.compiled_space import kernel_rows, motion_of
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.ssm.law import MOST_KEPT_VALUES, PathSummary
from torchnpsem.ssm.statespace import StateSpace

KERNEL = "cpu_passes"


class CloudPass(NamedTuple):
    mean: Tensor  # (T, d), of all its paths
    variance: Tensor
    samples: Tensor  # (S, T, d): some of them


# Where a sweep takes seconds, the default number is divided by these, but a few remain.
LONG_SERIES, LONG_SERIES_THRIFT, EXPENSIVE_THRIFT, FEWEST_SWEEPS = 50_000, 6, 3, 5
# The sizes tried in turn. The first keeps a thousand steps in the processor's cache.
CLOUDS = (256, 1024, 4096)
# A smaller cloud saves less than the rest of a call takes; all passes together cost about a chain.
FEWEST_PARTICLES, MOST_PARTICLES = 128, 16_384
# Of each pass. Writing them all out would take longer than drawing them.
KEPT_PATHS = 128
# Enough to share among threads. So long a series leaves little uncertainty of the fit to draw from.
LONG_SERIES_PASSES = 4


def run_passes(
    model: Model, series: Series, sweeps: int | None, generator: torch.Generator
) -> list[CloudPass]:
    """Return none where the chain must serve. `sweeps` buys the particles and paths of so many."""
    if (
        model.trend.drifts
        or not model.observation.tails.is_gaussian
        or series.values.device.type != "cpu"
    ):
        return []
    drawn, draws = model.draws(series, 1), len(model.uncertainty)
    space = next(drawn)
    if model.transition.lead or not space.sensor.is_plain or not motion_of(space):
        return []
    if sweeps is None and len(series) > LONG_SERIES:
        sweeps, draws = CPFBS.default_sweeps // LONG_SERIES_THRIFT, LONG_SERIES_PASSES
    if sweeps is not None:
        usual = CPFBS()
        total = sweeps * usual.particles
        count = max(min(draws, sweeps), math.ceil(total / CLOUDS[-1]))
        particles, paths = max(total // count, FEWEST_PARTICLES), sweeps * usual.trajectories
        return _run(drawn, series, count, particles, paths, generator)
    for particles in CLOUDS:
        found = _until_agreed(space, series, particles, generator, settle=not draws)
        if found and draws:
            half = particles // 2  # There are now many passes to make up for it.
            count = min(draws, MOST_PARTICLES // half)
            found = _run(drawn, series, count, half, draws * KEPT_PATHS // 2, generator)
        if found:
            return found
    return []


# With this many independent paths, sampling adds 0.4% to the error of the mean.
ENOUGH_WORTH = 120
# A cloud that needs more passes than this is also biased, which more passes do not cure.
AGREEING_PASSES = 6


def _until_agreed(
    space: StateSpace, series: Series, particles: int, generator: torch.Generator, settle: bool
) -> list[CloudPass]:
    """Run two passes, then more. None are returned if a larger cloud is called for, and exists."""
    found: list[CloudPass] = []
    most = min(AGREEING_PASSES, MOST_PARTICLES // particles)
    for count in (2, *[1] * (most - 2)):
        paths = count * KEPT_PATHS * settle
        if not (more := _run(repeat(space), series, count, particles, paths, generator, most)):
            break
        found += more
        between = _scatter(torch.stack([part.mean for part in found])).sum()
        within = sum(part.variance.sum() for part in found) / len(found)
        worth = float(1 + within / between)  # the independent paths that one pass stands for
        if worth * AGREEING_PASSES < ENOUGH_WORTH and particles < CLOUDS[-1]:
            break
        if count == 2 and worth * most * AGREEING_PASSES < ENOUGH_WORTH:
            warn(
                f"Passes of {particles} particles still disagree, so the mean and the bands are "
                "rough. The state has many components, or Q is tiny: raise sweeps= above 1000."
            )
        if not settle or worth * len(found) >= ENOUGH_WORTH or len(found) >= most:
            return found
    return []


def _run(
    spaces: Iterator[StateSpace],
    series: Series,
    count: int,
    particles: int,
    paths: int,
    generator: torch.Generator,
    planned: int | None = None,
) -> list[CloudPass]:
    """Run `count` passes, of `planned` in all, that keep `paths` together; or none at all."""
    if (backend := kernel_module(KERNEL)) is None:
        return []
    bound = [(motion_of(space), kernel_rows(space, series)) for space in islice(spaces, count)]
    shape = len(series), bound[0][1].H.shape[2]
    room = repeats(MOST_KEPT_VALUES) // math.prod(shape)
    paths = min(paths, max(room * count // (planned or count), 4))
    samples = series.values.new_empty(paths, *shape).tensor_split(count)
    seeds = host_generator(generator).integers(2**31, size=count).tolist()
    failed = Event()

    def one(number: int) -> CloudPass | None:
        moving, rows = bound[number]
        moments = moving and backend.run_pass(
            *moving[:2], rows, particles, samples[number], seeds[number], counted
        )
        if moments is None:
            failed.set()
        return moments and CloudPass(moments[0], moments[1], samples[number])

    try:
        with counting("smoother", 2 * count * len(series)) as counted:
            numbers = takewhile(lambda _: not failed.is_set(), range(count))
            found = guarded(KERNEL, side_by_side)(one, numbers)
    except NotCompilable:
        return []
    return [] if failed.is_set() else [part for part in found if part]


def _scatter(means: Tensor) -> Tensor:
    return (means - means.mean(0)).square().sum(0) / max(len(means) - 1, 1)


def pooled(found: list[CloudPass], series: Series) -> PathSummary:
    means, variances = (torch.stack([part[at] for part in found]).double() for at in (0, 1))
    variance = variances.clamp_min(0).mean(0) + _scatter(means)
    crop, samples = series.without_lead_in, torch.cat([part.samples for part in found])
    return PathSummary(crop(means.mean(0)), crop(variance), crop(samples, 1))
