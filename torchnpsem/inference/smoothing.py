"""Smoothing with a fitted model: run the chain, and summarise its paths as they come."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise, threads_for
from torchnpsem.data.decoding import PathSummary
from torchnpsem.data.series import Series
from torchnpsem.inference import first_path
from torchnpsem.inference.chain import (
    check_mixing,
    current_memory,
    draw_weights,
    refined,
    run_sweep,
    spanning_gaps,
    starting_path,
)
from torchnpsem.inference.tuning import (
    BATCH_SWEEPS,
    ENOUGH_PATHS,
    EXPENSIVE_THRIFT,
    FEWEST_BATCHES,
    FEWEST_SWEEPS,
    LONG_SERIES,
    LONG_SERIES_THRIFT,
    MOST_KEPT_VALUES,
    SPIKE_ROUNDS,
)
from torchnpsem.smoothers.base import Smoother
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace, check_finite


def smooth(
    parameters: Parameters,
    smoother: Smoother,
    series: Series,
    sweeps: int | None,
    generator: torch.Generator,
) -> PathSummary:
    """Sample the hidden state: for `sweeps` sweeps, or else until its mean is steady."""
    expensive, stop_early = parameters.dynamics.expensive, sweeps is None
    thrift = (
        LONG_SERIES_THRIFT if len(series) > LONG_SERIES else EXPENSIVE_THRIFT if expensive else 1
    )
    sweeps = sweeps or max(smoother.default_sweeps // thrift, FEWEST_SWEEPS)
    burn_in = min(smoother.burn_in, max(sweeps // 3, 1))
    with threads_for(len(series), expensive):
        space, path = prepare(parameters, series, generator)
        summary = sample_posterior(
            smoother, space, series, path, burn_in, sweeps, generator, stop_early
        )
    check_mixing(summary.replaced)
    return summary


def prepare(
    parameters: Parameters, series: Series, generator: torch.Generator
) -> tuple[StateSpace, Tensor]:
    """Bind the parameters to new data, and find a path for a chain or a filter to start on."""
    linear = parameters.linear_start()
    seen = first_path.linearised(series, parameters.standard_H(), len(linear.Q))
    for _ in range(0 if parameters.tails is None else SPIKE_ROUNDS):
        seen = first_path.without_spikes(linear, seen)
    path = starting_path(parameters, seen, generator)
    space = parameters.bind(series, current_memory(parameters, series))
    return space, refined(space, series, path, generator) if parameters.hides_state else path


class Moments:
    """Running moments of paths, and the Monte Carlo error of their mean, by batch means.

    They are taken about a nearby path, so they do not cancel however narrow the posterior.
    """

    def __init__(self, origin: Tensor) -> None:
        self.origin, self.count, self.batches = origin, 0, 0
        self.total, self.squares = precise(0 * origin), precise(0 * origin)
        self.total_before_batch, self.batch_squares = self.total, self.total.sum()

    def add(self, paths: Tensor) -> None:
        offsets = paths - self.origin
        self.total = self.total + precise(offsets.sum(0))
        self.squares += precise(offsets.square().sum(0))
        self.count += len(paths)

    def mean(self) -> Tensor:
        return precise(self.origin) + self.total / self.count

    def variance(self) -> Tensor:
        scatter = self.squares - self.total.square() / self.count
        return scatter.clamp_min(0) / max(self.count - 1, 1)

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
    space: StateSpace,
    series: Series,
    path: Tensor,
    burn_in: int,
    sweeps: int,
    generator: torch.Generator,
    stop_early: bool = False,
) -> PathSummary:
    outlying, replaced = torch.zeros_like(series.values), path.new_zeros(())
    finite, kept, moments, done = path.sum().isfinite(), [], Moments(path), 0
    room = max(MOST_KEPT_VALUES // path.numel(), 4)
    weights, _ = draw_weights(space, series, path, generator)
    longest_gap = series.longest_gap()
    for done in range(1 - burn_in, sweeps + 1):
        spanning = spanning_gaps(space, longest_gap, done + burn_in)
        sweep = run_sweep(smoother, spanning, replace(series, weights=weights), path, generator)
        changed, path = (sweep.paths[0] != path).any(1), sweep.paths[0]
        weights, probability = draw_weights(space, series, path, generator)
        finite = finite & sweep.finite
        if done <= 0:
            moments = Moments(path) if done == 0 else moments
            continue
        moments.add(sweep.paths)
        replaced += changed.float().mean()
        if probability is not None:
            outlying += probability
        if share := math.ceil(room * done / sweeps) - math.ceil(room * (done - 1) / sweeps):
            kept.append(sweep.paths[:share].clone())
        if stop_early and done % BATCH_SWEEPS == 0 and moments.end_batch() >= ENOUGH_PATHS:
            break
    check_finite(finite)
    probability = (
        None if space.tails is None else (outlying / done).where(series.observed, torch.nan)
    )
    samples = torch.cat(kept)
    return PathSummary(
        moments.mean(), moments.variance(), samples, probability, float(replaced) / done
    )
