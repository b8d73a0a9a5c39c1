"""Filtering with the columns' own models: each step is conditioned from the past alone.

The filter of m then takes the drift as known. Each column's own filter says what that leaves out:
it is the difference between its answer with the components, and its answer on the conditioned
values.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import ndtri, stdtr
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.kernels import de_jong
from torchnpsem.model.conditioning import Conditioning, steps_of, tangents_at
from torchnpsem.model.model import Model
from torchnpsem.model.observation import Observation
from torchnpsem.runtime import precise
from torchnpsem.smoothers.column_passes import ColumnPass, extremes
from torchnpsem.smoothers.filter_step import Filter, in_order, kept_of, rows_in, untracked
from torchnpsem.ssm.column import STUDENT_DEGREES, Steps
from torchnpsem.ssm.rows import Belief, Filtered
from torchnpsem.ssm.statespace import NoiseScale, StateSpace


class Tracks(NamedTuple):
    """What the columns' filters carry from step to step."""

    done: int
    seen: Array  # (3, p): the least and the most value so far, and the last
    offsets: Array  # (order, p): the fixed baseline along m's history
    whole: list[de_jong.ColumnBelief | None]
    alone: list[de_jong.ColumnBelief | None]


def tracked(
    model: Model, runner: Filter, series: Series, keeps_particles: bool = False
) -> Filtered:
    """Filter a series that is laid out, but not conditioned."""
    tracker = Tracker(model, runner)
    steps = tracker.steps_of(series)
    if not tracker.follows_tangent:  # The columns' filters can then go first, over all steps.
        pairs = zip(tracker.columns, steps, strict=True)
        passes = [ColumnPass.forward(c, s, extremes(s.values, s.starts, True)) for c, s in pairs]
        given = Conditioning(model, series, passes, [p.filtered.baseline for p in passes])
        found = in_order(runner, model.bind(given.series, 1), given.series, keeps_particles)
        return _corrected(found, given, given.alone())
    space, outcomes = model.bind(series, 1), []
    for sequence in series.sequences():
        belief, tracks = tracker.begun()
        for time in range(sequence.start, sequence.stop):
            now = slice(time, time + 1)
            row = series.rows(now), [own.rows(now) for own in steps]
            belief, tracks, outcome = tracker.step(belief, tracks, space, time, *row)
            outcomes.append(kept_of(outcome, keeps_particles))
    return Filtered(*map(torch.cat, zip(*outcomes, strict=True)))


class Tracker:
    """The columns' filters and m's in step, so that each tangent is taken where m's filter is."""

    def __init__(self, model: Model, runner: Filter) -> None:
        self.model, self.runner, self.follows_tangent = model, runner, model.follows_tangent
        self.columns = model.columns(linear=not self.follows_tangent)

    def steps_of(self, series: Series) -> list[Steps]:
        return steps_of(self.model, series) if self.columns else []

    def begun(self) -> tuple[Belief, Tracks]:
        width, order, like = len(self.columns), self.model.order, self.model.Q
        seen, offsets = np.full((3, width), np.nan), np.zeros((order, width))
        belief = self.runner.about(like.new_zeros(1, order * len(like)))
        return belief, Tracks(0, seen, offsets, [None] * width, [None] * width)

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
        times, number = torch.tensor([time], device=space.Q.device), tracks.done
        tracks, given, alone = self._columns_step(belief, tracks, space, times, row, steps)
        with untracked(space):
            if (pace := given.series.pace) is not row.pace and pace is not None:
                local, bound = space.noise_scale
                scale = NoiseScale(local, replace(bound, pace=pace.expand(len(bound), -1)))
                space = replace(space, noise_scale=scale)
            (shown,) = rows_in(space, given.series.rows(None), times[None], self.runner.full_R)
            belief, outcome = self.runner.step(belief, space, shown, number)
            return belief, tracks._replace(done=number + 1), _corrected(outcome, given, alone)

    def _columns_step(
        self,
        belief: Belief,
        tracks: Tracks,
        space: StateSpace,
        times: Tensor,
        row: Series,
        steps: list[Steps],
    ) -> tuple[Tracks, Conditioning, list[ColumnPass]]:
        if not steps:
            return tracks, Conditioning(self.model, row), []
        (least, most, last), values = tracks.seen, np.concatenate([own.values for own in steps])
        offsets = np.r_[tracks.offsets, [[own.offset[0] for own in steps]]]
        seen, tangents = np.array([np.fmin(least, values), np.fmax(most, values), values]), []
        if self.follows_tangent:
            rows = slice(int(tracks.done >= space.order))
            history = belief.histories.mean(1).to(space.Q)[rows].clone()
            at = history, times[rows], offsets[None][rows], ~np.isnan(last)[None][rows]
            found = tangents_at(
                self.model, space, self.columns, *at, self.model.observation.tangents
            )
            tangents = [own._replace(steps=0 * own.steps) for own in found]
        whole, alone = [], []
        for j, column in enumerate(self.columns):
            own = replace(steps[j], done=tracks.done, tangent=tangents[j] if tangents else None)
            whole.append(
                ColumnPass.forward(column, own, (seen[:1, j], seen[1:2, j]), tracks.whole[j])
            )
            alone.append(whole[j].given(whole[j].filtered.baseline, tracks.alone[j]))
        beliefs: Any = ([found.belief for found in part] for part in (whole, alone))
        given = Conditioning(self.model, row, whole, [p.filtered.baseline for p in whole])
        return Tracks(tracks.done, seen, offsets[1:], *beliefs), given, alone


def _corrected(found: Filtered, given: Conditioning, alone: list[ColumnPass]) -> Filtered:
    if not alone:
        return found
    observation, known_R = given.model.observation, given.bare.known_R
    table = np.stack([*map(partial(_differences, observation), given.passes, alone)], -1)
    ahead, mean, variance, stretch, miss, factors, terms, made_up = torch.from_numpy(table).to(
        found.mean
    )
    surprise = found.surprise * stretch + miss
    for column, whole in enumerate(given.passes):
        if (freedom := whole.column.volatility.freedom) < STUDENT_DEGREES[-1]:
            errors = surprise[:, column].cpu().numpy()
            normal = -np.sign(errors) * ndtri(stdtr(freedom, -abs(errors)).clip(1e-300))
            surprise[:, column] = torch.from_numpy(normal)
    centre = found.mean + observation.in_state(mean)
    times = torch.arange(len(centre), device=given.bare.starts.device)
    more = observation.in_state(variance) + observation.mistaken(made_up, centre, given.bare, times)
    wider = (found.variance + more).clamp_min(found.variance / 4)
    offsets = (found.particles - found.mean.unsqueeze(1)).to(wider)
    offsets = offsets * (wider / found.variance).sqrt().nan_to_num(1.0, 1.0).unsqueeze(1)
    return Filtered(
        found.log_likelihood + terms.sum(1),
        found.expected + ahead,
        surprise,
        centre,
        wider,
        found.signal_mean + mean,
        (found.signal_variance + variance).clamp_min(found.signal_variance / 4),
        precise(observation.R if known_R is None else known_R).diagonal(0, -2, -1) * factors,
        centre.unsqueeze(1) + offsets,
        found.log_weights,
    )


def _differences(observation: Observation, whole: ColumnPass, alone: ColumnPass) -> Array:
    ours, theirs = whole.filtered, alone.filtered
    (mean, variance), (known_mean, known_variance) = whole.updated(), alone.updated()
    foreseen = np.sqrt(ours.foreseen + whole.reading.slack)
    stretch = np.sqrt(theirs.spread + theirs.noise) / foreseen
    miss = (theirs.ahead + ours.baseline - ours.ahead) / foreseen
    factors, terms = whole.column.noise_factor(ours.expected), observation.credit(whole, alone)
    differences = ours.ahead - theirs.ahead, mean - known_mean, variance - known_variance
    # Of x at the last step. Wherever the drift is not the state's, a pass is of one step.
    made_up = np.full_like(
        terms, max(whole.last_variance - alone.last_variance, 0.0) * bool(whole.column.states)
    )
    return np.stack([*differences, stretch, miss, factors, terms, made_up])
