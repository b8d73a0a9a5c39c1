"""Moves of the Markov chain, and passes over a series, that fitting and smoothing share."""

from contextlib import nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.observation import noise_variances
from torchnpsem.core.runtime import chunks, precise
from torchnpsem.core.series import Series
from torchnpsem.core.statespace import StateSpace
from torchnpsem.smoothers.base import Smoother, Sweep
from torchnpsem.smoothers.blocks import block_length_for
from torchnpsem.smoothers.particle_filter import FilteredSeries, filter_series
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.first_path import linearised, memory_of, smooth_linearly

# Likelihoods that only steer or monitor a fit are taken over at most this many first steps.
SCORED_STEPS, EXPENSIVE_SCORED_STEPS = 10_000, 250
# Enough to show a large difference between two models.
GLANCED_STEPS, GLANCE_PARTICLES = 2000, 16
SHORTEST_WARM_UP = 8
SPAN_GAPS_EVERY = 5


def current_memory(model: Estimates, series: Series, diagonal_R: bool) -> int:
    """Return the memory of the linear start's map under the current Q and R."""
    Q, R = precise(model.standard_Q), precise(model.standard_R)
    head = linearised(series.stretch(slice(SCORED_STEPS)), model.standard_H(), len(Q))
    return memory_of(replace(model.linear_model(diagonal_R), Q=Q, R=R), head)


def starting_path(
    model: Estimates, series: Series, diagonal_R: bool, generator: torch.Generator
) -> Tensor:
    """Sample the linear start's smoother, but under the current R.

    The linear start may have R near zero. Its paths then sit on the observations, where they
    outweigh every bootstrap particle and are never replaced.
    """
    linear = model.linear_model(diagonal_R)
    shortfall = (precise(model.standard_Q) - linear.Q).diagonal().clamp_min(0).diag()
    linear = replace(linear, Q=linear.Q + shortfall, R=precise(model.standard_R))
    return smooth_linearly(linear, series, 1, generator)[1][0]


def spanning_gaps(space: StateSpace, longest_gap: int, sweep: int) -> StateSpace:
    """Ask every few sweeps for blocks that hold whole gaps, where the usual ones hardly do.

    Cuts inside a gap let the path move only a little at a time, never to another route across it.
    """
    too_short = block_length_for(space.memory) < 1.5 * longest_gap
    return replace(space, gap=longest_gap) if too_short and sweep % SPAN_GAPS_EVERY == 1 else space


def run_sweep(
    smoother: Smoother, space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> Sweep:
    """Inference mode makes each operation cheaper, but the user's own code may need autograd."""
    with torch.inference_mode() if space.built_in else nullcontext():
        return smoother.sweep(space, series, path, generator)


def squared_residuals(space: StateSpace, series: Series, path: Tensor) -> Tensor:
    """Return (y - H x)^2 in units of the noise variance, before any latent weight, (T, p)."""
    residuals = space.residuals(series, path.unsqueeze(0))[0]
    return residuals.square() / noise_variances(replace(series, weights=None), space.R)


def draw_weights(
    space: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> tuple[Tensor | None, Tensor | None]:
    """Under Student tails, draw the latent weights, and give each value's outlier probability."""
    if space.tails is None:
        return None, None
    return space.tails.sample_weights(squared_residuals(space, series, path), generator)


def one_step_errors(space: StateSpace, path: Tensor, first: int = 0) -> Tensor:
    """Return x_t - m(x_{t-1}) from step `first` on. Rows without a predecessor mean nothing."""
    times = torch.arange(first, first + len(path), device=path.device)
    previous, runs = path.roll(1, 0).unsqueeze(1), chunks(len(path), 4096, path.device)
    return path - torch.cat([space.transition(previous[run], times[run]) for run in runs])[:, 0]


def filtered(
    space: StateSpace,
    series: Series,
    guess: Tensor,
    particles: int,
    generator: torch.Generator,
    steps: int = SCORED_STEPS,
) -> FilteredSeries:
    """Filter the first steps of the series: enough of them to score a model."""
    head = series.stretch(slice(EXPENSIVE_SCORED_STEPS if space.expensive else steps))
    warm_up = max(2 * space.memory, SHORTEST_WARM_UP)
    return filter_series(space, head, guess, particles, warm_up, generator)


def refined(space: StateSpace, series: Series, path: Tensor, generator: torch.Generator) -> Tensor:
    """Let the dynamics recover the part of the state that the linear model cannot see."""
    return filter_series(space, series, path, 128, max(4 * space.memory, 48), generator).means
