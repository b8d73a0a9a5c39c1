"""The filter, kept from one step to the next. Nothing in it grows with the steps taken."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.inference.columns import ColumnModels, Tracks
from torchnpsem.inference.filtering import PLACING_STEPS
from torchnpsem.inference.prediction import following, runs_ahead
from torchnpsem.inference.tracking import Course, filled
from torchnpsem.model.model import Model
from torchnpsem.model.phases import Unplaced, run_up
from torchnpsem.runtime import host, insulated, threads_for
from torchnpsem.ssm.law import PathSummary
from torchnpsem.ssm.noise import is_diagonal
from torchnpsem.ssm.rows import Belief, Filtered


class LiveState(NamedTuple):
    steps: int  # taken so far
    origin: float  # the place in time of the first
    belief: Belief
    tracks: Tracks
    covariates: Array | None = None  # (L, c): the newest, oldest first, in the user's units
    # While the phase is unknown: each step's standardised values, then its covariates.
    record: Array | None = None


# Without covariates, up to so many steps are laid out at a time, and so many values.
STREAM_BLOCK, STREAM_BLOCK_VALUES = 512, 20_000


class LiveFilter:
    """Values and covariates come as arrays of float64."""

    def __init__(self, model: Model, H: Tensor | None, seed: int, dt: float | None) -> None:
        """H (p, d) is in the user's units, and `dt` is for a field that reads the time."""
        self.model, self.H, self.seed, self.dt = model, H, seed, dt
        self.columns, self.runner = ColumnModels(model), model.filter(None, seed, bands=True)
        self.lead, encoder = model.transition.lead, model.encoder
        self.kept = 1 + encoder.lags + (self.lead and self.lead + model.trend.baseline.terms.reach)
        self.error_variance = host(torch.as_tensor(model.observation.variance_from_R(model)))
        self.unit = host(encoder.observations.spread)
        self.centre = (
            host(encoder.observations.shift) if H is None else host(H) @ host(encoder.states.shift)
        )
        self._block: tuple[float, int, Course] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_block": None}

    @insulated
    def begun(self, origin: float, placed: bool) -> LiveState:
        model, record = (
            self.model,
            np.empty((0, len(self.unit) + self.model.encoder.covariate_count)),
        )
        belief = self.runner.about(model.Q.new_zeros(1, model.order * len(model.Q)))
        open_phase = model.trend.baseline.follows_time and not placed
        return LiveState(
            0, origin, belief, self.columns.begun(), record=record if open_phase else None
        )

    def step(
        self, state: LiveState, values: Array, covariates: Array, R: Tensor | None = None
    ) -> tuple[LiveState, Filtered]:
        """`values` (p,) and R (p, p) are standardised. `state` stays as it is.

        The outcome is of arrays, which the next step may overwrite.
        """
        if state.record is not None and state.steps in PLACING_STEPS:
            state = self._placed(state)
        recent = covariates[None].repeat(self.kept, 0)
        if state.covariates is not None:
            recent[:-1] = state.covariates[1:]
        belief, tracks, position = state.belief, state.tracks.copied(), state.origin + state.steps
        if tracks.done:
            course, time = self._following(recent, position, tracks.done, R)
        else:
            course, time = self._course(recent[-1:], position, None, R), self.lead
            for number in range(self.lead):
                belief, tracks = self._taken(course, belief, tracks, number, np.nan * values)
        belief, tracks = self._taken(course, belief, tracks, time, values)
        outcome, now = course.outcome(time), slice(time, time + 1)
        if course.own:
            outcome = course.own.corrected(outcome, course.series, now)
        if R is None and self.error_variance.any():
            outcome = outcome._replace(
                variance=outcome.variance + self.error_variance * ~np.isnan(values)
            )
        record = state.record if state.steps < PLACING_STEPS[-1] else None
        if record is not None:
            record = np.concatenate([record, np.concatenate([values, covariates])[None]])
        return LiveState(state.steps + 1, state.origin, belief, tracks, recent, record), outcome

    def forecast(
        self, state: LiveState, covariates: Array, generator: torch.Generator
    ) -> PathSummary:
        """Sample as many steps as there are `covariates` (n, c)."""
        assert state.covariates is not None
        series = self._laid_out(
            np.r_[state.covariates, covariates], state.origin + state.steps - self.kept
        )
        ahead = following(self.model, series, [self.lead + self.kept], [len(series)])
        with threads_for(len(ahead), self.model.dynamics.expensive):
            return runs_ahead(
                self.columns, self.runner, [(state.belief, state.tracks)], ahead, generator
            )

    def _taken(
        self, course: Course, belief: Belief, tracks: Tracks, time: int, values: Array
    ) -> tuple[Belief, Tracks]:
        course.values[time], seen = values, tracks.seen
        if self.model.encoder.measures:
            course.measured[time] = measured = self._measured(values)
            seen = np.array([np.fmin(seen[0], measured), np.fmax(seen[1], measured), measured])
        if course.own:
            course.own.read(slice(time, time + 1), seen[2:], seen[:1], seen[1:2])
        belief = course.step(belief, tracks, time, tracks.done, tracks.seen[2])
        return belief, Tracks(tracks.done + 1, seen, *tracks[2:])

    def _measured(self, values: Array) -> Array:
        """Whole numbers must come back from standardising as they were."""
        measured = self.centre + self.unit * values
        whole = measured.round()
        return np.where(abs(measured - whole) < 1e-9 * (1 + abs(whole)), whole, measured)

    def _following(
        self, recent: Array, position: float, done: int, R: Tensor | None
    ) -> tuple[Course, int]:
        """Return the filter on some steps, and the place of `position` among them."""
        first = self.lead + self.kept
        if recent.shape[1] or R is not None:
            return self._course(
                np.r_[recent[:1], recent], position - self.kept, done - first, R
            ), first
        if self._block:
            begun, before, course = self._block
            if done >= before and position - begun == done - before < len(course.times) - first:
                return course, first + done - before
        steps = self.kept + min(STREAM_BLOCK, 1 + STREAM_BLOCK_VALUES // len(self.unit))
        self._block = (
            position,
            done,
            self._course(np.zeros((steps, 0)), position - self.kept, done - first, None),
        )
        return self._block[2], first

    @insulated
    def _course(
        self, covariates: Array, origin: float, done: int | None, R: Tensor | None
    ) -> Course:
        series, model = self._laid_out(covariates, origin), self.model
        if R is None:
            return Course(self.columns, self.runner, series, done)
        form = replace(model.forms.R, diagonal=is_diagonal(R))
        series = replace(series, known_R=R.to(model.Q).expand(len(series), -1, -1))
        return Course(ColumnModels(model.but(R_form=form)), self.runner, series, done)

    def _laid_out(self, covariates: Array, origin: float) -> Series:
        series = self.model.laid_out(self._unobserved(covariates), [origin])
        if self.dt is None:
            return series
        ends = self.dt * (origin + torch.arange(len(series)).to(series.raw_covariates))
        return replace(series, spans=torch.stack([ends - self.dt, 0 * ends + self.dt], 1))

    def _unobserved(self, covariates: Array) -> Series:
        encoder, like, steps = self.model.encoder, self.model.Q, len(covariates)
        series = encoder.unobserved(torch.from_numpy(covariates), torch.arange(steps) == 0, like)
        blank = np.full(series.values.shape, np.nan)
        series = filled(series, blank, blank)
        if self.H is None:
            return series
        H, centres = encoder.standard_H(self.H.expand(steps, -1, -1))
        return replace(series, H=H.to(like), centres=centres.to(like))

    @insulated
    def _placed(self, state: LiveState) -> LiveState:
        """Find the phase from the steps so far. If it has moved, take the last ones again."""
        model = self.model
        assert state.record is not None
        values, covariates = np.split(state.record, [len(model.R)], 1)
        series = filled(self._unobserved(covariates), values, values)
        origin = Unplaced(model.trend.baseline, series, model.observation.sensor).best_origin()
        if origin == state.origin:
            return state
        again = self.begun(origin, True)._replace(steps=max(state.steps - run_up(model.order), 0))
        for row in range(again.steps, state.steps):
            again, _ = self.step(again, values[row], covariates[row])
        return again._replace(record=state.record)
