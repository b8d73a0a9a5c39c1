"""Smoothing with a fitted model: run the chain, and summarise its paths as they come."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.core.series import Series
from torchnpsem.core.statespace import StateSpace, check_finite
from torchnpsem.smoothers.base import Smoother
from torchnpsem.training import first_path
from torchnpsem.training.chain import (
    current_memory,
    draw_weights,
    refined,
    run_sweep,
    spanning_gaps,
    starting_path,
)
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.start import SPIKE_ROUNDS

MOST_KEPT_VALUES = 20_000_000
LONG_SERIES = 50_000
# With this many independent paths, sampling adds a sixth of a percent to the error of the mean.
ENOUGH_PATHS = 320
BATCH_SWEEPS, FEWEST_BATCHES = 10, 4


@dataclass(frozen=True)
class Summary:
    """Standardised. The moments are of every path; `samples` are those that fit in memory."""

    mean: Tensor  # (T, d), float64
    variance: Tensor
    samples: Tensor  # (S, T, d)
    outlier_probability: Tensor | None = None  # (T, p)
    replaced: float = 1.0


def default_sweeps(model: Estimates, steps: int) -> int:
    sweeps = model.smoother.default_sweeps
    return max(sweeps // (6 if steps > LONG_SERIES else 3 if model.dynamics.expensive else 1), 5)


def prepare(
    model: Estimates, series: Series, generator: torch.Generator
) -> tuple[StateSpace, Tensor]:
    """Bind the model to new data, and find a path for a chain or a filter to start on."""
    forms = model.forms(series)
    linear = model.linear_model(forms[1].diagonal)
    seen = first_path.linearised(series, model.standard_H(), len(linear.Q))
    for _ in range(0 if model.tails is None else SPIKE_ROUNDS):
        seen = first_path.without_spikes(linear, seen)
    path = starting_path(model, seen, forms[1].diagonal, generator)
    space = model.bind(series, forms, current_memory(model, series, forms[1].diagonal))
    return space, refined(space, series, path, generator) if model.hides_state else path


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
) -> Summary:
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
    return Summary(moments.mean(), moments.variance(), samples, probability, float(replaced) / done)
