"""Smoothing with a fitted model: run the chain, and summarise its paths as they come."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.core.series import Series
from torchnpsem.core.statespace import StateSpace, check_finite
from torchnpsem.smoothers.base import Smoother
from torchnpsem.training import first_path
from torchnpsem.training.chain import current_memory, draw_weights, refined, starting_path
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.start import SPIKE_ROUNDS

MOST_KEPT_VALUES = 20_000_000
LONG_SERIES = 50_000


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


def sample_posterior(
    smoother: Smoother,
    space: StateSpace,
    series: Series,
    path: Tensor,
    burn_in: int,
    sweeps: int,
    generator: torch.Generator,
) -> Summary:
    total, squares = precise(torch.zeros_like(path)), precise(torch.zeros_like(path))
    outlying, replaced = torch.zeros_like(series.values), path.new_zeros(())
    finite, kept, count, origin = path.sum().isfinite(), [], 0, path
    room = max(MOST_KEPT_VALUES // path.numel(), 4)
    weights, _ = draw_weights(space, series, path, generator)
    for position in range(-burn_in, sweeps):
        sweep = smoother.sweep(space, replace(series, weights=weights), path, generator)
        changed, path = (sweep.paths[0] != path).any(1), sweep.paths[0]
        weights, probability = draw_weights(space, series, path, generator)
        finite = finite & sweep.finite
        if position < 0:
            origin = path
            continue
        # Moments about a nearby path do not cancel, however narrow the posterior.
        offsets = sweep.paths - origin
        total += precise(offsets.sum(0))
        squares += precise(offsets.square().sum(0))
        count += len(offsets)
        replaced += changed.float().mean()
        if probability is not None:
            outlying += probability
        share = room * (position + 1) // sweeps - room * position // sweeps
        if share:
            kept.append(sweep.paths[:share].clone())
    check_finite(finite)
    mean = total / count
    variance = (squares - count * mean.square()).clamp_min(0) / max(count - 1, 1)
    probability = (outlying / sweeps).where(series.observed, torch.nan)
    return Summary(
        mean + precise(origin),
        variance,
        torch.cat(kept),
        None if space.tails is None else probability,
        float(replaced) / sweeps,
    )
