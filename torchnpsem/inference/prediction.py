"""Forecasts: one pass of the filter, and then a simulation from each origin."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.inference.columns import ColumnFilters, ColumnModels, Tracks
from torchnpsem.inference.simulation import propagate
from torchnpsem.inference.smoothing import summarised
from torchnpsem.inference.tracking import tracked
from torchnpsem.kernels import de_jong
from torchnpsem.kernels.bank import column_system
from torchnpsem.kernels.program import WIDTH
from torchnpsem.model.conditioning import Conditioning, DriftRun, error_draws
from torchnpsem.model.model import Model
from torchnpsem.model.phases import run_up
from torchnpsem.progress import counting
from torchnpsem.runtime import host, precise, repeats, threads_for
from torchnpsem.smoothers.column_passes import entering, loop_of
from torchnpsem.smoothers.filter_runs import Keep
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.ssm.law import MOST_KEPT_VALUES, PathSummary
from torchnpsem.ssm.rows import Belief
from torchnpsem.ssm.statespace import check_finite

# The columns learn their present drift from no more steps than these.
LONGEST_PAST = 24_000
# m's filter begins so many steps before the last value. Its tangents must serve the columns longer.
FORGETTING_STEPS, TANGENT_STEPS = 150, 1000
# All paths begin on the filter's last cloud, so fewer origins than these share that many clouds.
WIDENED_ORIGINS = 4


def forecast(
    model: Model, series: Series, origins: list[int], steps: int, generator: torch.Generator
) -> PathSummary:
    """Sample so many of the user's rows from each of the `origins` on, given those before it.

    The results lie end to end.
    """
    rows = series.without_lead_in(torch.arange(len(series))).numpy()
    firsts, ends = rows[np.array(origins) - 1] + 1, rows[np.array(origins) + steps - 1] + 1
    columns = ColumnModels(model)
    runner = model.filter(None, generator.initial_seed(), not model.transition.is_wide)
    past = run_up(model.order) + (TANGENT_STEPS if columns.follows_tangent else FORGETTING_STEPS)
    ahead = following(model, series, firsts.tolist(), ends.tolist())
    with threads_for(len(ahead), model.dynamics.expensive):
        spans = _spans(series, firsts, LONGEST_PAST if columns else past)
        firsts = np.r_[tuple(spans)].searchsorted(firsts - 1) + 1
        series = series.stretches(spans, model.order)
        lasts = (firsts - 1).tolist()
        spans = _spans(series, firsts, past)
        runner = runner.widened(max(WIDENED_ORIGINS // len(lasts), 1))
        found = tracked(columns, runner, series, spans, Keep(beliefs=lasts))
        known = [(found.run.beliefs[last], found.tracks[last]) for last in lasts]
        return runs_ahead(columns, runner, known, ahead, generator)


def following(model: Model, series: Series, firsts: list[int], ends: list[int]) -> Series:
    """Cut out the steps to be forecast, each run behind a lead-in, and hide their values."""
    lead = model.transition.lead
    taken = series.stretches(
        [slice(first - lead, end) for first, end in zip(firsts, ends, strict=True)], lead
    )
    return taken.without(taken.observed)


def _spans(series: Series, origins: Array, past: int) -> list[slice]:
    """Return the steps up to the origins, from so far before their last values. None overlap."""
    starts, seen = (x.nonzero()[:, 0].tolist() for x in (series.starts, series.observed.any(1)))
    spans: list[slice] = []
    for origin in sorted(origins.tolist()):
        start, last = starts[bisect_right(starts, origin - 1) - 1], bisect_right(seen, origin - 1)
        first = max((seen[last - 1] if last else 0) - past, start)
        # A lead-in is whole or not there.
        first = start if first < start + past else first
        if spans and first < spans[-1].stop:
            first = spans.pop().start
        spans.append(slice(first, origin))
    return spans


# A forecast runs once for each draw of the fit, within this many steps in all.
MOST_REPEATED_STEPS = 20_000
# Many forecasts in one call share so many values, but each keeps a share of the usual paths.
SHARED_VALUES, LEAST_PATH_SHARE = 2_000_000, 0.25
# With fewer, the quantiles of a band are too rough.
FEWEST_PATHS = 128


def runs_ahead(
    columns: ColumnModels,
    runner: Filter,
    known: list[tuple[Belief, Tracks]],
    series: Series,
    generator: torch.Generator,
) -> PathSummary:
    """Sample each sequence of a series that `following` gave, from what is `known` before it."""
    model, spans, device = columns.model, series.sequences(), series.starts.device
    histories, covariances = zip(*(belief for belief, _ in known), strict=True)
    belief = Belief(
        torch.cat(histories), None if covariances[0] is None else torch.cat(covariances)
    )
    given = Outlook.after(columns, belief, [tracks for _, tracks in known], series)
    firsts, ends = torch.tensor(
        [(x.start + model.transition.lead, x.stop) for x in spans], device=device
    ).T
    times = firsts.unsqueeze(1) + torch.arange(int((ends - firsts).max()), device=device)
    usual, values = repeats(model.transition.forecast_paths), times.numel() * len(model.Q)
    shared = (
        usual
        if len(spans) == 1
        else min(max(SHARED_VALUES // values, int(LEAST_PATH_SHARE * usual)), usual)
    )
    count = min(
        shared, max(MOST_KEPT_VALUES // (values + belief.histories[:, 0].numel()), FEWEST_PATHS)
    )
    draws = max(min(len(model.uncertainty), MOST_REPEATED_STEPS // times.shape[1]), 1)
    count = draws * WIDTH * -(-count // (draws * WIDTH))
    spaces = (
        model.draws(given.series, 1, 0, len(model.uncertainty) // draws)
        if draws > 1
        else [model.bind(given.series, 1)]
    )
    clouds = runner.cloud(belief, model.Q, count, generator).to(model.Q).tensor_split(draws, 1)
    with counting("forecast", draws * times.numel()) as counted:
        inside = times.minimum(ends.unsqueeze(1) - 1)
        parts = [
            propagate(space, cloud, inside, generator, True, counted).flatten(0, 1).permute(2, 0, 1)
            for cloud, space in zip(clouds, spaces, strict=False)
        ]
    paths = torch.cat(parts)
    if series.between is not None:
        paths = paths[:, (times.eq(inside) & ~series.between[inside]).flatten()]
    # About one of them, float32 serves however narrow they lie.
    offsets = paths - paths[0]
    shift = precise(offsets.mean(0))
    variance = (precise(offsets.square_().mean(0)) - shift.square()).clamp_min(0)
    check_finite(variance.isfinite().all())
    return summarised(PathSummary(precise(paths[0]) + shift, variance, paths), given, generator)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlook(Conditioning):
    """Of steps without values, which go on from what the columns' filters knew before them."""

    filters: ColumnFilters | None
    firsts: list[int]  # of each sequence, the step after its lead-in
    tracks: list[Tracks]  # just before those

    @staticmethod
    def after(
        columns: ColumnModels, belief: Belief, known: list[Tracks], series: Series
    ) -> "Outlook":
        model, spans = columns.model, series.sequences()
        firsts = [span.start + model.transition.lead for span in spans]
        if not columns:
            return Outlook(model, series, filters=None, firsts=firsts, tracks=known)
        filters = ColumnFilters(columns, series, columns.order)
        known = [
            columns.turned(own, columns.order + first)
            for own, first in zip(known, firsts, strict=True)
        ]
        if columns.follows_tangent:
            histories, times = (
                belief.histories.mean(1).to(model.Q),
                torch.tensor(firsts, device=model.Q.device),
            )
            tables = host(model.observation.tangents(model.bind(series, 1), histories, times))
            for own, first, table in zip(known, firsts, tables, strict=True):
                filters.lay_tangents(filters.bank, first, table, own.seen[2])
        for own, first, span in zip(known, firsts, spans, strict=True):
            filters.follow(own.copied(), first, span.stop)
        drift = [*filters.differences.mean.T]
        return Outlook(model, series, drift=drift, filters=filters, firsts=firsts, tracks=known)

    @cached_property
    def series(self) -> Series:
        return self.filters.conditioned(self.bare) if self.filters else self.bare

    @property
    def ends(self) -> Tensor:
        least, most, _ = np.stack([own.seen for own in self.tracks], 1)
        ends = torch.from_numpy(self.model.observation.range_with(least, most))
        return ends[self.bare.starts.cumsum(0).cpu() - 1]

    def drift_runs(self, rows: Array, rng: np.random.Generator) -> Iterator[DriftRun]:
        """m's paths stand for the lags alone, so the drift begins on what the whole has beside."""
        assert self.filters is not None
        bank, size, firsts = self.filters.bank, self.filters.columns.size, np.array(self.firsts)
        means, covariances = (
            np.stack([own.whole[part] for own in self.tracks], 1) for part in (0, 1)
        )
        means[..., size:] -= np.stack([own.alone.mean for own in self.tracks], 1)
        covariances[..., size:, size:] -= np.stack([own.alone.covariance for own in self.tracks], 1)
        variances, axes = np.linalg.eigh(covariances)
        roots = axes * np.sqrt(variances.clip(0))[..., None, :]
        for j, column in enumerate(self.filters.columns.padded):
            system = column_system(bank, j, 0, len(self.bare))
            deviations = np.sqrt(entering(system, self.filters.differences.scale[:, j]))
            deviations[:, -1] = 0
            run, count = (
                partial(loop_of(de_jong.run_free), system, firsts),
                error_draws(deviations.size),
            )
            starts = np.einsum(
                "nvw,knw->knv", roots[j], rng.standard_normal((count, *means.shape[1:])), order="C"
            )
            errors = (
                run(first, rng.standard_normal(deviations.shape) * deviations)[rows]
                for first in starts
            )
            yield DriftRun(
                column.states,
                system.loadings[rows],
                run(means[j], 0 * deviations)[rows],
                self.filters.differences.variance[rows, j],
                ((error, -error[:, -1]) for error in errors),
            )
