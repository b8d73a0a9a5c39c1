"""Filtering with the columns' own models: each step is conditioned from the past alone.

The filter of m then takes the drift as known. Each column's own filter says what that leaves out:
it is the difference between its answer with the components, and its answer on the conditioned
values.
"""

from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import ndtri, stdtr

from torchnpsem.data.series import Series
from torchnpsem.inference.column_passes import ColumnPass, extremes
from torchnpsem.inference.conditioning import (
    Conditioning,
    columns_of,
    follows_tangent,
    steps_of,
    tangents_at,
)
from torchnpsem.kernels import de_jong
from torchnpsem.runtime import precise
from torchnpsem.smoothers.filter_step import (
    Belief,
    Filter,
    Filtered,
    in_order,
    kept_of,
    rows_of,
    untracked,
)
from torchnpsem.ssm.column import STUDENT_DEGREES, Steps
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace


class Tracks(NamedTuple):
    """What the columns' filters carry from step to step."""

    done: int
    seen: Array  # (3, p): the least and the most value so far, and the last
    offsets: Array  # (order, p): the fixed baseline along m's history
    whole: list[de_jong.ColumnBelief | None]
    alone: list[de_jong.ColumnBelief | None]


def tracked(
    parameters: Parameters, runner: Filter, series: Series, keeps_particles: bool = False
) -> Filtered:
    """Filter a series that is laid out, but not conditioned."""
    if not parameters.conditions:
        return in_order(runner, parameters.bind(series, 1), series, keeps_particles)
    steps = steps_of(parameters, series)
    if not follows_tangent(parameters):
        columns = (column.for_linear_lags() for column in columns_of(parameters))
        passes = [
            ColumnPass.forward(c, s, extremes(s, True)) for c, s in zip(columns, steps, strict=True)
        ]
        conditioning = _as_filtered(parameters, series, passes)
        conditioned = conditioning.series
        found = in_order(runner, parameters.bind(conditioned, 1), conditioned, keeps_particles)
        return _corrected(found, conditioning, conditioning.given())
    tracker, space, outcomes = Tracker(parameters, runner), parameters.bind(series, 1), []
    for sequence in series.sequences():
        belief = runner.about(space.Q.new_zeros(1, space.order * len(space.Q)))
        tracks = tracker.begun()
        for time in range(sequence.start, sequence.stop):
            row = series.map(itemgetter(slice(time, time + 1))), [own.at(time) for own in steps]
            belief, tracks, outcome = tracker.step(belief, tracks, space, time, *row)
            outcomes.append(kept_of(outcome, keeps_particles))
    return Filtered(*map(torch.cat, zip(*outcomes, strict=True)))


class Tracker:
    """The columns' filters and m's in step, so that each tangent is taken where m's filter is."""

    def __init__(self, parameters: Parameters, runner: Filter) -> None:
        self.parameters, self.runner, self.columns = parameters, runner, columns_of(parameters)
        if not follows_tangent(parameters):
            self.columns = [column.for_linear_lags() for column in self.columns]

    def begun(self) -> Tracks:
        width = len(self.columns)
        offsets = np.zeros((self.parameters.order, width))
        return Tracks(0, np.full((3, width), np.nan), offsets, [None] * width, [None] * width)

    def step(
        self,
        belief: Belief,
        tracks: Tracks,
        space: StateSpace,
        time: int,
        row: Series,
        steps: list[Steps],
    ) -> tuple[Belief, Tracks, Filtered]:
        """Take in a `row` of one step, which is at `time` of what `space` is bound to."""
        times, (least, most, last) = torch.tensor([time], device=space.Q.device), tracks.seen
        values = np.concatenate([own.values for own in steps])
        offsets = np.r_[tracks.offsets, [[own.offset[0] for own in steps]]]
        seen, tangents = np.array([np.fmin(least, values), np.fmax(most, values), values]), None
        if follows_tangent(self.parameters):
            rows = slice(int(tracks.done >= space.order))
            history = belief.histories.mean(1).to(space.Q)[rows].clone()
            at = history, times[rows], offsets[None][rows], ~np.isnan(last)[None][rows]
            tangents = [
                found._replace(steps=0 * found.steps)
                for found in tangents_at(space, self.columns, *at)
            ]
        whole, alone = [], []
        for j, column in enumerate(self.columns):
            own = replace(steps[j], done=tracks.done, tangent=tangents[j] if tangents else None)
            whole.append(
                ColumnPass.forward(column, own, (seen[:1, j], seen[1:2, j]), tracks.whole[j])
            )
            alone.append(whole[j].given(whole[j].filtered.baseline, tracks.alone[j]))
        conditioning = _as_filtered(self.parameters, replace(row, pace=None), whole)
        with untracked(space):
            conditioned = conditioning.series
            if (pace := conditioned.pace) is not None and space.shares:
                space = replace(space, noise_scale=lambda *_: pace.unsqueeze(1))
            elif pace is not None:
                space = replace(space, Q=space.Q * pace * pace.T)
            given = next(rows_of(space, conditioned, 0 * times[None]))._replace(times=times)
            belief, outcome = self.runner.step(belief, space, given, tracks.done)
            outcome = _corrected(outcome, conditioning, alone)
        beliefs: Any = ([found.belief for found in part] for part in (whole, alone))
        return belief, Tracks(tracks.done + 1, seen, offsets[1:], *beliefs), outcome


def _as_filtered(parameters: Parameters, series: Series, passes: list[ColumnPass]) -> Conditioning:
    return Conditioning(
        parameters, series, passes, np.stack([p.filtered.baseline for p in passes], 1)
    )


def _corrected(found: Filtered, conditioning: Conditioning, alone: list[ColumnPass]) -> Filtered:
    """Under a column's own model, `measured_variance` is that of a new value, on its scale."""
    table = np.stack([*map(_differences, conditioning.passes, alone)], -1)
    ahead, mean, variance, stretch, miss, noise, terms = torch.from_numpy(table).to(found.mean)
    surprise = found.surprise * stretch + miss
    for column, whole in enumerate(conditioning.passes):
        if (freedom := whole.column.volatility.freedom) < STUDENT_DEGREES[-1]:
            errors = surprise[:, column].cpu().numpy()
            normal = -np.sign(errors) * ndtri(stdtr(freedom, -abs(errors)).clip(1e-300))
            surprise[:, column] = torch.from_numpy(normal)
    found = found._replace(
        log_likelihood=found.log_likelihood + terms.sum(1),
        expected=found.expected + ahead,
        surprise=surprise,
        measured_mean=found.measured_mean + mean,
        measured_variance=(found.measured_variance + variance + noise).clamp_min(0),
    )
    if not conditioning.parameters.sees_state:
        return found
    wider = (found.variance + variance).clamp_min(found.variance / 4)
    offsets = (found.particles - found.mean.unsqueeze(1)).to(wider)
    offsets = offsets * (wider / found.variance).sqrt().nan_to_num(1.0, 1.0).unsqueeze(1)
    particles = (found.mean + mean).unsqueeze(1) + offsets
    return found._replace(mean=found.mean + mean, variance=wider, particles=precise(particles))


def _differences(whole: ColumnPass, alone: ColumnPass) -> Array:
    ours, theirs = whole.filtered, alone.filtered
    (mean, variance), (known_mean, known_variance) = whole.updated(), alone.updated()
    foreseen = np.sqrt(ours.foreseen + whole.reading.slack)
    stretch = np.sqrt(theirs.spread + theirs.noise) / foreseen
    miss = (theirs.ahead + ours.baseline - ours.ahead) / foreseen
    noise = whole.system.noise * whole.column.noise_factor(ours.expected) - ours.noise
    terms = whole.log_likelihoods - theirs.log_likelihood
    differences = ours.ahead - theirs.ahead, mean - known_mean, variance - known_variance
    return np.stack([*differences, stretch, miss, noise, terms])
