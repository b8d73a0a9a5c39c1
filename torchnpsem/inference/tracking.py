"""Filtering with the columns' own models: each step is conditioned from the past alone.

The filter of m then takes the drift as known, and the columns' filters say what that leaves out.
Where they follow m's tangent, the two must take each step together.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from torchnpsem.data.series import Series
from torchnpsem.inference.columns import ColumnFilters, ColumnModels, Tracks
from torchnpsem.kernels import guarded, kernel_module
from torchnpsem.kernels.program import NotCompilable
from torchnpsem.kernels.space import Outcomes
from torchnpsem.model.conditioning import measured_values
from torchnpsem.model.direct import Direct
from torchnpsem.model.model import Model
from torchnpsem.progress import counting
from torchnpsem.runtime import host, insulated, placed, plain_settings
from torchnpsem.smoothers.column_passes import extremes
from torchnpsem.smoothers.compiled_filter import (
    CompiledFilter,
    as_arrays,
    as_belief,
    as_filtered,
    check_no_overflow,
)
from torchnpsem.smoothers.filter_runs import FilterRun, Keep, in_order
from torchnpsem.smoothers.filter_step import Filter, rows_in, untracked
from torchnpsem.ssm.measure import Measure
from torchnpsem.ssm.rows import Belief, Filtered
from torchnpsem.ssm.statespace import NoiseScale, check_finite
from torchnpsem.ssm.transition import DIFFERENCE_STEP


class Course:
    """A filter on some steps, which it takes one at a time. See `ColumnFilters` for `done`."""

    def __init__(
        self,
        columns: ColumnModels,
        runner: Filter,
        series: Series,
        done: int | None = None,
        particles: int = 0,
        restarted: Series | None = None,
    ) -> None:
        """`restarted` is the series as m takes it, if that has more starts."""
        model = self.model = columns.model
        self.runner, self.series = runner, restarted or series
        self.space, self.values = model.bind(self.series, 1), host(series.gappy)
        self.measured = self.values.copy() if series.measured is None else measured_values(series)
        self.own = ColumnFilters(columns, series, done) if columns else None
        self.out = Outcomes.room(len(series), (len(model.R), len(model.Q), 0), particles)
        self._fields = [*self.out.fields(), *self.out[1:3]]
        self.times, self._run, self._tangents = np.arange(len(series)), None, None
        self._track = None
        if not (kernel := CompiledFilter.of(runner, self.space, self.series, particles)):
            return
        (motion, m, _), rows = kernel.moving, kernel.rows._replace(values=self.values)
        loops = columns.follows_tangent and isinstance(model.observation, Direct)
        backend = kernel_module("cpu_gaussian") if loops else None
        if tangents := backend and backend.Tangents(motion, m, DIFFERENCE_STEP):
            self._tangents = guarded("cpu_gaussian", tangents)
        if self.own:
            shown = self.own.shown
            rows = rows._replace(values=shown.values, factors=shown.factors, slack=shown.slack)
            motion = motion._replace(paces=shown.paces)
        run = kernel.backend.Run(motion, m, rows, *kernel.settings)
        self._run = guarded(kernel.name, run)
        if kernel.backend is backend and (together := kernel_module("cpu_tracking")):
            self._track = guarded("cpu_tracking", partial(together.track, run, tangents))

    def step(self, belief: Belief, tracks: Tracks, time: int, number: int, last: Array) -> Belief:
        """Take the `number`th step of a sequence, and move `tracks` in place.

        The columns' filters must have read it. `last` are the values before it.
        """
        if own := self.own:
            if own.columns.follows_tangent and number >= self.model.order:
                own.lay_tangents(own.bank, time, self._tangent(belief, time), last)
            own.follow(tracks, time, time + 1)
        out = self.out.at(slice(time, time + 1))
        if self._run:
            with suppress(NotCompilable):
                arrays = [part if part is None else part[0] for part in as_arrays(belief)]
                arrays = self._run(arrays, self.times[time : time + 1], number, out)
                check_no_overflow(out.table)
                return as_belief(arrays, belief.histories.device)
        belief, outcome = self._in_torch(belief, time, number)
        out.table[:] = host(torch.cat([outcome.log_likelihood[:, None], *outcome[1:8]], 1))
        if len(out.particles):
            out.particles[:], out.log_weights[:] = map(host, outcome[8:])
        return belief

    def steps(
        self, belief: Belief, tracks: Tracks, span: slice, number: int, values: Array
    ) -> Belief:
        """Take several, in one call of a kernel where there is one. `values` are the series'."""
        if (own := self.own) and self._track:
            moved, times = tracks.copied(), self.times[span]
            columns = own.bank, *moved.beliefs, own.shown, own.differences, values
            arrays = tuple(part[0] for part in as_arrays(belief))
            with suppress(NotCompilable):
                arrays = self._track(columns, times, self.model.order - number, arrays, self.out)
                check_no_overflow(self.out.table[span])
                for old, new in zip(chain(*tracks.beliefs), chain(*moved.beliefs), strict=True):
                    old[:] = new
                return as_belief(arrays, belief.histories.device)
        for step, time in enumerate(range(span.start, span.stop), number):
            belief = self.step(belief, tracks, time, step, values[time - 1])
        return belief

    def outcome(self, time: int) -> Filtered:
        """Return m's at a step that was taken, as arrays and without a cloud."""
        fields: Any = [part[time : time + 1] for part in self._fields]
        return Filtered(*fields)

    def _tangent(self, belief: Belief, time: int) -> Array:
        if self._tangents:
            with suppress(NotCompilable):
                return self._tangents(time, as_arrays(belief)[0][0])
        with plain_settings(), torch.no_grad():
            history, times = belief.histories.mean(1).to(self.space.Q).clone(), self._at(time)
            table = host(self.model.observation.tangents(self.space, history, times)[0])
        check_finite(np.isfinite(table[-2:]).all())
        return table

    @insulated
    def _in_torch(self, belief: Belief, time: int, number: int) -> tuple[Belief, Filtered]:
        space, now = self.space, slice(time, time + 1)
        row = filled(self.series.rows(now), self.values[now], self.measured[now])
        with untracked(space):
            if self.own and (row := self.own.conditioned(row, now)).pace is not None:
                local, bound = space.noise_scale
                scale = NoiseScale(local, replace(bound, pace=row.pace.expand(len(bound), -1)))
                space = replace(space, noise_scale=scale)
            (shown,) = rows_in(space, row.rows(None), self._at(time)[None], self.runner.full_R)
            return self.runner.step(belief, space, shown, number)

    def _at(self, time: int) -> torch.Tensor:
        return torch.tensor([time], device=self.space.Q.device)


def filled(series: Series, values: Array, measured: Array) -> Series:
    """Give steps standardised values, with NaN where missing, and those in the user's units."""
    given, exact = torch.from_numpy(values), series.raw_covariates
    return replace(
        series,
        values=given.nan_to_num(0.0).to(series.values),
        observed=(~given.isnan()).to(series.starts.device),
        measured=placed(torch.from_numpy(measured), series.starts.device, exact.dtype),
    )


# Ctrl-C is heard after so many steps of a kernel.
HEARD_STEPS = 256


class Tracked(NamedTuple):
    run: FilterRun  # of m
    own: ColumnFilters | None
    tracks: dict[int, Tracks]  # after the same steps as the run's beliefs


def tracked(
    columns: ColumnModels, runner: Filter, series: Series, spans: list[slice], keep: Keep
) -> Tracked:
    """Filter a series that is laid out, but not conditioned.

    m's filter takes only the `spans`, each from the prior. The columns' take all before them too.
    """
    model, restarted, tracks = (
        columns.model,
        series.restarted(spans, columns.model.order),
        columns.begun(),
    )
    values = (
        np.full(series.values.shape, np.nan) if series.measured is None else measured_values(series)
    )
    least, most = extremes(values, series.starts.cpu().numpy(), True)
    kept = {
        t: tracks._replace(done=t + 1, seen=np.array([least[t], most[t], values[t]]))
        for t in keep.beliefs
    }

    def remember(time: int) -> None:
        kept[time] = tracks.copied()._replace(done=time + 1, seen=kept[time].seen)

    if not columns:
        return Tracked(
            in_order(runner, model.bind(restarted, 1), restarted, spans, keep), None, kept
        )
    blank = runner.about(model.Q.new_zeros(1, model.order * len(model.Q)))
    count = blank.histories.shape[1] * keep.particles
    course = columns.follows_tangent and Course(columns, runner, series, None, count, restarted)
    own = course.own if course else ColumnFilters(columns, series)
    assert own is not None
    own.read(
        slice(None), values, least, most, None if series.beyond is None else host(series.beyond)
    )
    if not course:  # The columns' filters can then go first, over all steps.
        for first, end in pairwise(sorted({0, *(time + 1 for time in kept), len(series)})):
            own.follow(tracks, first, end)
            if end - 1 in kept:
                remember(end - 1)
        shown = own.conditioned(restarted)
        return Tracked(in_order(runner, model.bind(shown, 1), shown, spans, keep), own, kept)
    beliefs, reached = {}, 0
    with counting("filter", sum(span.stop - span.start for span in spans)) as counted:
        for span in spans:
            own.follow(tracks, reached, span.start)
            belief, reached = blank, span.stop
            stops = {time + 1 for time in kept if span.start <= time < span.stop}
            stops |= {*range(span.start, span.stop, HEARD_STEPS), span.stop}
            for first, end in pairwise(sorted(stops)):
                belief = course.steps(belief, tracks, slice(first, end), first - span.start, values)
                counted(end - first)
                if end - 1 in kept:
                    beliefs[end - 1] = belief
                    remember(end - 1)
    return Tracked(FilterRun(as_filtered(course.out, blank.histories.device), beliefs), own, kept)


def filtered(
    model: Model, runner: Filter, series: Series, keeps_particles: bool = False
) -> Filtered:
    (found, _), own, _ = tracked(
        ColumnModels(model), runner, series, series.sequences(), Keep(keeps_particles)
    )
    if found.particles.shape[
        1
    ]:  # The mean is of the particles' Gaussians, and their draws follow it.
        drawn = found.log_weights.exp().unsqueeze(1) @ found.particles
        found = found._replace(particles=found.particles + (found.mean.unsqueeze(1) - drawn))
    if own is None:
        return found
    arrays: Any = [*map(host, found[:8]), *found[8:]]
    values, bank = measured_values(series).T, own.bank
    slopes = [*map(Measure.log_slopes, model.observation.measures, values, bank.low, bank.high)]
    own.differences.own[:] += np.where(np.isnan(values), 0.0, slopes).T
    whole = own.corrected(Filtered(*arrays), series, slice(None))
    whole = Filtered(*(torch.as_tensor(part).to(found.mean) for part in whole))
    stretch = (whole.variance / found.variance).sqrt().nan_to_num(1.0, 1.0).unsqueeze(1)
    offsets = (found.particles - found.mean.unsqueeze(1)) * stretch
    return whole._replace(particles=whole.mean.unsqueeze(1) + offsets)
