"""Smoothing with a fitted model: run the chain, and summarise its paths as they come.

Each sweep takes another draw of the parameters, so the bands hold the uncertainty of the fit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, islice

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.errors import warn
from torchnpsem.inference.passes import (
    EXPENSIVE_THRIFT,
    FEWEST_SWEEPS,
    LONG_SERIES,
    LONG_SERIES_THRIFT,
)
from torchnpsem.model.conditioning import Conditioning, settled
from torchnpsem.model.model import Model
from torchnpsem.model.uncertainty import DRAWS
from torchnpsem.progress import counting
from torchnpsem.runtime import precise, repeats, threads_for
from torchnpsem.smoothers.base import Smoother, Sweep
from torchnpsem.smoothers.chain import (
    mixing_doubts,
    run_sweep,
    spanning_gaps,
)
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.law import MOST_KEPT_VALUES, PathSummary
from torchnpsem.ssm.statespace import StateSpace, check_finite

# With this many independent paths, sampling adds a sixth of a percent to the error of the mean.
ENOUGH_PATHS = 320
# A GPU sweeps so many steps in the time of a few, so a short series gets several chains at once.
SIDE_BY_SIDE_STEPS, MOST_CHAINS = 12_000, 16
# A sweep gives exact moments under one draw of the fit; these samples only shape the band.
NEWTON_PATHS = 32
# Each sweep is a whole ensemble, and their mean is better than one alone.
FIELD_SWEEPS = 3


def smooth_by_chain(
    model: Model,
    smoother: Smoother,
    series: Series,
    sweeps: int | None,
    generator: torch.Generator,
    mode: Tensor | None = None,
) -> PathSummary:
    """Sample the hidden state: for `sweeps` sweeps, or else until its mean is steady.

    A `mode` that is at hand spares the search for one.
    """
    expensive = model.dynamics.expensive
    stop_early = sweeps is None and not isinstance(smoother, GaussNewton)
    long, chains = len(series) > LONG_SERIES, 1
    with threads_for(len(series), model.transition.is_costly):
        if mode is None:
            space, path = model.prepare(series, generator)
        else:
            space, path = model.bind(series, model.transition.mixing_time(model, series)), mode
        if isinstance(smoother, GaussNewton):
            smoother = GaussNewton(
                2 if long else NEWTON_PATHS,
                smoother.reroutes,
                exact=True,
            )
            # A sweep under a nonlinear m costs ten times as much, so it takes half the draws.
            burn_in, usual = space.tails.burn_in, model.transition.newton_sweeps
            usual = DRAWS if burn_in else usual if space.is_linear and not long else -(-usual // 2)
            sweeps = sweeps or usual
        elif smoother.locality is not None:
            burn_in, sweeps = 0, sweeps or FIELD_SWEEPS
        else:
            if stop_early and not (path.is_cpu or expensive or smoother.own_code):
                chains = min(max(SIDE_BY_SIDE_STEPS // len(series), 1), MOST_CHAINS)
                series, path = Series.join([series] * chains), path.repeat(chains, 1)
            thrift = LONG_SERIES_THRIFT if long else EXPENSIVE_THRIFT if expensive else 1
            thrift *= LONG_SERIES_THRIFT if space.is_slow else 1
            sweeps = sweeps or max(smoother.default_sweeps // thrift, FEWEST_SWEEPS)
            burn_in = min(smoother.burn_in, max(sweeps // 3, 1))
        spaces = model.draws(series, space.memory, -burn_in)
        enough = ENOUGH_PATHS / chains if stop_early else None
        with counting("smoother", (burn_in + sweeps) * len(series)) as counted:
            summary = sample_posterior(
                smoother, spaces, series, path, burn_in, sweeps, generator, enough, counted
            )
    for doubt in mixing_doubts(summary.replaced):
        warn(doubt)
    return summary if chains == 1 else _pooled(summary, chains)


def _pooled(summary: PathSummary, chains: int) -> PathSummary:
    """Join the chains, which ran on copies of the series that lay end to end."""

    def apart(values: Tensor) -> Tensor:
        return values.unflatten(-2, (chains, -1))

    means, outlying = apart(summary.mean), summary.outlier_probability
    return replace(
        summary,
        mean=means.mean(0),
        variance=apart(summary.variance).mean(0) + means.var(0, correction=0),
        samples=apart(summary.samples).flatten(0, 1),
        outlier_probability=None if outlying is None else apart(outlying).mean(0),
    )


def sweeps_on(
    model: Model,
    smoother: Smoother,
    series: Series,
    generator: torch.Generator,
    leave_out: bool = False,
) -> Iterator[tuple[Sweep, Tensor | None]]:
    """Run a new chain under the estimates. Yield each sweep, and the weights it was drawn under."""
    space, path = model.prepare(series, generator)
    space, gap = model.bind(series, space.memory, leave_out), series.longest_gap()
    for number in count():
        weighed = replace(series, weights=space.draw_weights(series, path, generator)[0])
        sweep = run_sweep(smoother, spanning_gaps(space, gap, number), weighed, path, generator)
        check_finite(sweep.finite)
        yield sweep, weighed.weights
        path = sweep.following


def burnt_in(
    model: Model,
    smoother: Smoother,
    series: Series,
    generator: torch.Generator,
    leave_out: bool = False,
) -> tuple[Sweep, Tensor | None]:
    """Return the first of `sweeps_on` that has forgotten where the chain began."""
    skipped = smoother.burn_in // (EXPENSIVE_THRIFT if model.dynamics.expensive else 1)
    skipped = max(skipped, model.observation.tails.burn_in)
    return next(islice(sweeps_on(model, smoother, series, generator, leave_out), skipped, None))


# A batch must outlast the chain's correlation, and a few are needed to see their scatter.
BATCH_SWEEPS, FEWEST_BATCHES = 10, 4


class Moments:
    """Running moments of paths, and the Monte Carlo error of their mean, by batch means.

    They are taken about a nearby path, so they do not cancel however narrow the posterior.
    """

    def __init__(self, origin: Tensor) -> None:
        self.origin, self.count, self.batches = origin, 0, 0
        self.total, self.squares = precise(0 * origin), precise(0 * origin)
        self.total_before_batch, self.batch_squares = self.total, self.total.sum()
        self.within = self.total.sum()

    def add(self, sweep: Sweep) -> None:
        """Count a sweep's paths; or its Gaussian as one, where that is known."""
        offsets = (sweep.paths if sweep.variances is None else sweep.following[None]) - self.origin
        self.total = self.total + precise(offsets.sum(0))
        self.squares += precise(offsets.square().sum(0))
        self.count += len(offsets)
        if sweep.variances is not None:
            self.within = self.within + sweep.variances

    def mean(self) -> Tensor:
        return precise(self.origin) + self.total / self.count

    def variance(self) -> Tensor:
        scatter = self.squares - self.total.square() / self.count
        return scatter.clamp_min(0) / max(self.count - 1, 1) + self.within / self.count

    def end_batch(self) -> float:
        """Return how many independent paths those so far are worth."""
        self.batch_squares = (
            self.batch_squares + (self.total - self.total_before_batch).square().sum()
        )
        self.total_before_batch, self.batches = self.total, self.batches + 1
        if self.batches < FEWEST_BATCHES:
            return 0.0
        scatter = self.batch_squares - self.total.square().sum() / self.batches
        error = scatter * self.batches / (self.batches - 1) / self.count**2
        return float(self.variance().sum() / error)


def sample_posterior(
    smoother: Smoother,
    spaces: Iterator[StateSpace],
    series: Series,
    path: Tensor,
    burn_in: int,
    sweeps: int,
    generator: torch.Generator,
    enough: float | None = None,
    counted: Callable[[int], object] = lambda steps: None,
) -> PathSummary:
    """Run the chain, each sweep under the next of `spaces`, until it is worth `enough` paths."""
    outlying, replaced = torch.zeros_like(series.values), path.new_zeros(())
    finite, kept, moments, done = path.sum().isfinite(), [], Moments(path), 0
    room = max(repeats(MOST_KEPT_VALUES) // path.numel(), 4)
    space = next(spaces)
    weights, _ = space.draw_weights(series, path, generator)
    longest_gap = series.longest_gap()
    for done in range(1 - burn_in, sweeps + 1):
        spanning = spanning_gaps(space, longest_gap, done + burn_in)
        sweep = run_sweep(smoother, spanning, replace(series, weights=weights), path, generator)
        changed, path = (sweep.paths[0] != path).any(1), sweep.following
        space = next(spaces) if done < sweeps else space
        weights, probability = space.draw_weights(series, sweep.paths[0], generator)
        finite = finite & sweep.finite
        counted(len(series))
        if done <= 0:
            moments = Moments(path) if done == 0 else moments
            continue
        moments.add(sweep)
        replaced += changed.float().mean()
        if probability is not None:
            outlying += probability
        if share := math.ceil(room * done / sweeps) - math.ceil(room * (done - 1) / sweeps):
            kept.append(sweep.paths[:share].clone())
        if enough and done % BATCH_SWEEPS == 0 and moments.end_batch() >= enough:
            break
    check_finite(finite)
    crop = series.without_lead_in
    return PathSummary(
        crop(moments.mean()),
        crop(moments.variance()),
        crop(torch.cat(kept), 1),
        None if weights is None else crop((outlying / done).where(series.observed, torch.nan)),
        float(replaced) / done,
    )


def summarised(
    summary: PathSummary, given: Conditioning, generator: torch.Generator
) -> PathSummary:
    """Put the trend back on a summary of x, and add what it says of a measurement."""
    model = given.model
    with threads_for(len(given.bare)):
        summary, drift = model.trend.decomposed(summary, given, generator)
    return model.observation.summarised(model, summary, drift, given, generator)


def smooth(
    model: Model, smoother: Smoother, series: Series, sweeps: int | None, generator: torch.Generator
) -> PathSummary:
    with threads_for(len(series)):
        given = settled(model, series, generator)
        shown = model.observation.about_the_mode(model, given.series)
    return summarised(
        smooth_by_chain(model, smoother, shown, sweeps, generator, given.path), given, generator
    )
