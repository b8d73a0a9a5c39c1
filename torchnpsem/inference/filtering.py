"""Filtering whole sequences with a fitted model, and their likelihood.

A step knows nothing of those after it.
"""

from itertools import pairwise

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.inference.tracking import filtered
from torchnpsem.model.model import Model
from torchnpsem.model.phases import Unplaced, run_up
from torchnpsem.runtime import precise, threads_for
from torchnpsem.smoothers.gauss_newton import has_banded_likelihood, linear_log_likelihood
from torchnpsem.ssm.rows import Filtered
from torchnpsem.ssm.statespace import check_finite


def filter_sequences(
    model: Model,
    series: Series,
    origins: list[float | None],
    particles: int | None,
    seed: int,
) -> Filtered:
    """Return each step's law given those up to it. With `particles`, the clouds are kept."""
    series, origins_found, kept = _placed_as_it_goes(model, series, origins)
    series, runner = (
        model.laid_out(series, origins_found),
        model.filter(particles, seed, bands=True),
    )
    with threads_for(len(series)):
        found = filtered(model, runner, series, particles is not None)
    check_finite((found.mean + found.variance).isfinite().all())
    found = found._replace(surprise=found.surprise.where(precise(series.observed) > 0, torch.nan))
    if series.known_R is None and isinstance(
        more := model.observation.variance_from_R(model), Tensor
    ):
        found = found._replace(variance=found.variance + more * series.observed.to(more.device))
    rows = series.without_lead_in(torch.arange(len(series)))[kept]
    return Filtered(*(part[rows.to(part.device)] for part in found))


# Without a time index the phase is estimated after so many steps, from those so far alone.
PLACING_STEPS = (8, 16, 32, 64, 128, 512, 2048)


def _placed_as_it_goes(
    model: Model, series: Series, origins: list[float | None]
) -> tuple[Series, list[float], Tensor | slice]:
    """Place sequences without a time index as a stream does: from the steps so far alone.

    Where the phase moves, a new piece begins a little earlier. Returns the pieces end to end, their
    origins, and the rows that stand for the series' own.
    """
    baseline, spans, placed, kept = model.trend.baseline, [], [], []
    if not baseline.follows_time:
        return series, [origin or 0.0 for origin in origins], slice(None)
    for known, sequence in zip(origins, series.sequences(), strict=True):
        first, end = sequence.start, sequence.stop
        moves = {0: baseline.origins[0] if known is None else known}
        for steps in PLACING_STEPS if known is None else ():
            if first + steps < end:
                head = series.stretch(slice(first, first + steps))
                origin = Unplaced(baseline, head, model.observation.sensor).best_origin()
                moves |= {} if origin == moves[max(moves)] else {steps: origin}
        for steps, following in pairwise([*moves, end - first]):
            begun = max(steps - run_up(model.order), 0)
            spans.append(slice(first + begun, first + following))
            placed.append(moves[steps] + begun)
            kept.append(torch.arange(begun, following) >= steps)
    return series.stretches(spans), placed, torch.cat(kept).nonzero()[:, 0]


def log_likelihood(
    model: Model, series: Series, particles: int | None, generator: torch.Generator
) -> float:
    """Return log p(y) of the standardised values: the sum of the filter's terms."""
    series = _without_empty_ends(series)
    with threads_for(len(series), model.dynamics.expensive):
        runner, space = model.filter(particles, generator.initial_seed()), model.bind(series, 1)
        if not (particles or model.trend.drifts) and has_banded_likelihood(space):
            total = linear_log_likelihood(space, series)  # the same sum, all at once
        else:
            total = filtered(model, runner, series).log_likelihood.sum()
    check_finite(~total.isnan())
    return float(total)


def _without_empty_ends(series: Series) -> Series:
    """The steps after a sequence's last value add nothing."""
    times = torch.arange(len(series), device=series.starts.device)
    sequences, seen = series.starts.cumsum(0), series.observed.any(1) | series.unpaired
    last = times.masked_fill(~seen, len(series) - 1).flip(0).cummin(0).values.flip(0)
    rows = (seen[last] & (sequences[last] == sequences)).nonzero()[:, 0]
    return series.rows(rows)
