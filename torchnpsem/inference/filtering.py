"""Filtering whole sequences with a fitted model, and their likelihood."""

from itertools import pairwise

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise, threads_for
from torchnpsem.data.series import Series
from torchnpsem.errors import InputError
from torchnpsem.filters.base import Filter, Outcome
from torchnpsem.filters.decoded import DecodedGaussian, DecodedParticles
from torchnpsem.filters.doubting import DoubtingFilter
from torchnpsem.filters.factored import FactoredFilter
from torchnpsem.filters.gaussian import GaussianFilter
from torchnpsem.filters.particle import ParticleFilter
from torchnpsem.filters.passes import in_windows
from torchnpsem.inference.chain import filtered
from torchnpsem.inference.first_path import interpolated
from torchnpsem.inference.phases import Unplaced, run_up
from torchnpsem.inference.smoothing import prepare
from torchnpsem.inference.tracking import tracked
from torchnpsem.inference.tuning import (
    EXPENSIVE_FILTER_PARTICLES,
    FILTER_PARTICLES,
    GRADIENT_PARTICLES,
    PLACING_STEPS,
    SCORING_WARM_UP,
    WIDEST_GAUSSIAN,
)
from torchnpsem.smoothers.newton.smoother import linear_log_likelihood
from torchnpsem.ssm.layout import laid_out
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def filter_for(
    parameters: Parameters, particles: int | None, seed: int, bands: bool = False
) -> Filter:
    """Particles, unless a Gaussian is exact, or as good, or the state is too wide for them."""
    layout, drawn = parameters.layout, parameters.uncertainty
    if parameters.shares:
        if particles is None:
            return FactoredFilter(parameters.order)
        if len(parameters.Q) > WIDEST_GAUSSIAN:
            raise InputError(
                "Particles cannot follow so many columns. Leave out particles=, or fit a few "
                'hidden states with state_dim= and decoder="linear".'
            )
    if particles is None and not parameters.needs_particles:
        if bands and layout and drawn and drawn.weights.numel():
            return DoubtingFilter(drawn.weights[..., : layout.lags.shape[1]])
        return GaussianFilter() if parameters.decoder is None else DecodedGaussian()
    usual = EXPENSIVE_FILTER_PARTICLES if parameters.dynamics.expensive else FILTER_PARTICLES
    kind = ParticleFilter if parameters.decoder is None else DecodedParticles
    return kind(particles or usual, seed)


def filter_sequences(
    parameters: Parameters,
    series: Series,
    origins: list[float | None],
    particles: int | None,
    seed: int,
) -> Outcome:
    """Return each step's law given those up to it. With `particles`, the clouds are kept."""
    layout, kept = parameters.layout, None
    if layout is not None:
        series, placed, kept = _placed_as_it_goes(parameters, series, origins)
        series = laid_out(series, layout.terms, layout.order, placed)
    runner = filter_for(parameters, particles, seed, bands=True)
    with threads_for(0):
        found = tracked(parameters, runner, series, keeps_particles=particles is not None)
    check_finite((found.mean + found.variance).isfinite().all())
    found = found._replace(surprise=found.surprise.where(precise(series.observed) > 0, torch.nan))
    if series.known_R is None:
        found = with_doubt_about_R(found, doubt_about_R(parameters, series.H), series.observed)
    found = Outcome(*map(series.without_lead_in, found))
    return found if kept is None else Outcome(*(part[kept.to(part.device)] for part in found))


def doubt_about_R(parameters: Parameters, H: Tensor | None) -> Tensor | None:
    """Return what the fit's doubt about R adds to the variance of a state (d,) that was just seen.

    If the noise is R' and the filter takes it for R, its squared error grows by
    (R' - R) (1 - 2 R / S), where S is that of a prediction. It matters where R came out near zero.
    """
    drawn = parameters.uncertainty
    if drawn is None or H is not None or parameters.H_function:
        return None
    Q, R = parameters.Q.diagonal(), parameters.R.diagonal()
    return precise(
        (drawn.R.diagonal(0, 1, 2).mean(0) - R).clamp_min(0) * ((Q - R) / (Q + R)).clamp_min(0)
    )


def with_doubt_about_R(found: Outcome, doubt: Tensor | None, observed: Tensor) -> Outcome:
    if doubt is None:
        return found
    return found._replace(variance=found.variance + doubt * observed.to(doubt.device))


def _placed_as_it_goes(
    parameters: Parameters, series: Series, origins: list[float | None]
) -> tuple[Series, list[float], Tensor]:
    """Place sequences without a time index as a stream does: from the steps so far alone.

    Where the phase moves, a new piece begins a little earlier. Returns the pieces end to end, their
    origins, and the rows that stand for the series' own.
    """
    layout = parameters.layout
    assert layout is not None
    edges, spans, placed, kept = [*series.starts.nonzero()[:, 0].tolist(), len(series)], [], [], []
    for known, (first, end) in zip(origins, pairwise(edges), strict=True):
        moves = {0: layout.origins[0] if known is None else known}
        for steps in PLACING_STEPS if known is None and layout.follows_time else ():
            if first + steps < end:
                head = series.stretch(slice(first, first + steps))
                origin = Unplaced(layout, head, parameters.standard_H()).best_origin()
                moves |= {} if origin == moves[max(moves)] else {steps: origin}
        for steps, following in pairwise([*moves, end - first]):
            begun = max(steps - run_up(layout), 0)
            spans.append(slice(first + begun, first + following))
            placed.append(moves[steps] + begun)
            kept.append(torch.arange(begun, following) >= steps)
    return series.stretches(spans), placed, torch.cat(kept).nonzero()[:, 0]


def log_likelihood(
    parameters: Parameters, series: Series, particles: int | None, generator: torch.Generator
) -> float:
    """Return log p(y) in the user's units: the sum of the filter's terms."""
    series = _without_empty_ends(series)
    space = parameters.bind(series, 1)
    with threads_for(0, parameters.dynamics.expensive):
        banded = parameters.is_linear_gaussian and not (parameters.dresses or parameters.shares)
        if particles is None and banded and parameters.decoder is None:
            total = linear_log_likelihood(space, series)  # the same sum, all at once
        elif parameters.locality is not None and len(parameters.Q) > WIDEST_GAUSSIAN:
            terms = filtered(space, series, interpolated(series), 0, generator, len(series))
            total = precise(terms.log_likelihood).sum()
        else:
            runner = filter_for(parameters, particles, generator.initial_seed())
            total = tracked(parameters, runner, series).log_likelihood.sum()
    return _in_users_units(total, parameters, series)


def quick_log_likelihood(
    parameters: Parameters, series: Series, generator: torch.Generator
) -> float:
    """Do as `log_likelihood`, for a training loop: fewer particles, in windows side by side."""
    particles = GRADIENT_PARTICLES if parameters.needs_particles else None
    plain = parameters.layout is None and parameters.decoder is None and not parameters.dresses
    if particles is not None and plain:
        with threads_for(0, parameters.dynamics.expensive):
            space, guess = prepare(parameters, series, generator)
            warm_up = max(2 * space.memory, 2 * SCORING_WARM_UP)
            # Short sequences go side by side as they are.
            if len(series) > 4 * warm_up * int(series.starts.sum()):
                runner = filter_for(parameters, particles, generator.initial_seed())
                total = in_windows(runner, space, series, guess, warm_up).log_likelihood.sum()
                # A window that begins in a long gap cannot score the first values after it.
                if total > -1e29:  # neither NaN, nor what stands for a fault
                    return _in_users_units(total, parameters, series)
    return log_likelihood(parameters, series, particles, generator)


def _in_users_units(total: Tensor, parameters: Parameters, series: Series) -> float:
    check_finite(~total.isnan())
    spread = parameters.encoder.observations.spread
    return float(total - precise(series.observed.sum(0)) @ spread.log())


def _without_empty_ends(series: Series) -> Series:
    """The steps after a sequence's last value add nothing."""
    times = torch.arange(len(series), device=series.starts.device)
    sequences, seen = series.starts.cumsum(0), series.observed.any(1) | series.unpaired
    last = times.masked_fill(~seen, len(series) - 1).flip(0).cummin(0).values.flip(0)
    rows = (seen[last] & (sequences[last] == sequences)).nonzero()[:, 0]
    return series.map(lambda part: part[rows])
