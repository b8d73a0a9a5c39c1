"""The filter, kept from one step to the next. Nothing in it grows with the steps taken."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.inference.filtering import PLACING_STEPS, with_variance_from_R
from torchnpsem.inference.tracking import Tracker, Tracks
from torchnpsem.model.model import Model
from torchnpsem.model.phases import Unplaced, run_up
from torchnpsem.runtime import placed
from torchnpsem.ssm.rows import Belief, Filtered
from torchnpsem.ssm.statespace import StateSpace


@dataclass(frozen=True)
class LiveState:
    steps: int  # taken so far
    origin: float  # the place in time of the first
    belief: Belief
    tracks: Tracks
    covariates: Tensor | None = None  # (L, c): the newest, oldest first, in the user's units
    # While the phase is unknown: each step's standardised values, then its covariates.
    record: Tensor | None = None


# Without covariates, so many steps are laid out at a time.
STREAM_BLOCK = 64


class LiveFilter:
    """Values and covariates come as float64 on the CPU."""

    def __init__(self, model: Model, H: Tensor | None, seed: int, dt: float | None) -> None:
        """H (p, d) is in the user's units, and `dt` is for a field that reads the time."""
        self.model, self.H, self.seed, self.dt = model, H, seed, dt
        self.tracker, self.lead = (
            Tracker(model, model.filter(None, seed, bands=True)),
            model.transition.lead,
        )
        self.kept = (
            1 + model.encoder.lags + (self.lead and self.lead + model.trend.baseline.terms.reach)
        )
        self.error_variance = model.observation.variance_from_R(model)
        self._block: tuple[float, StateSpace] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_block": None}

    def begun(self, origin: float, placed: bool) -> LiveState:
        encoder, open_phase = (
            self.model.encoder,
            self.model.trend.baseline.follows_time and not placed,
        )
        record = torch.empty(0, len(encoder.observations) + encoder.covariate_count).double()
        return LiveState(0, origin, *self.tracker.begun(), record=record if open_phase else None)

    def step(
        self, state: LiveState, values: Tensor, covariates: Tensor, R: Tensor | None = None
    ) -> tuple[LiveState, Filtered]:
        """`values` (p,) and R (p, p) are standardised. `state` stays as it is."""
        if state.record is not None and state.steps in PLACING_STEPS:
            state = self._placed(state)
        before = covariates.expand(self.kept, -1) if state.covariates is None else state.covariates
        recent, position = torch.cat([before[1:], covariates[None]]), state.origin + state.steps
        belief, tracks = state.belief, state.tracks
        if tracks.done:
            space, time = self._following(recent, position)
        else:
            space, time = self._bound(recent[-1:], position), self.lead
            for number in range(self.lead):
                belief, tracks, _ = self._taken(belief, tracks, space, number, torch.nan * values)
        belief, tracks, outcome = self._taken(belief, tracks, space, time, values, R)
        if R is None:
            outcome = with_variance_from_R(outcome, self.error_variance, ~values.isnan())
        record = state.record if state.steps < PLACING_STEPS[-1] else None
        if record is not None:
            record = torch.cat([record, torch.cat([values, covariates])[None]])
        return LiveState(state.steps + 1, state.origin, belief, tracks, recent, record), outcome

    def _taken(
        self,
        belief: Belief,
        tracks: Tracks,
        space: StateSpace,
        time: int,
        values: Tensor,
        R: Tensor | None = None,
    ) -> tuple[Belief, Tracks, Filtered]:
        row = self._filled(space.noise_scale.series.rows(slice(time, time + 1)), values[None])
        row = row if R is None else replace(row, known_R=R[None].to(space.Q))
        return self.tracker.step(belief, tracks, space, time, row, self.tracker.steps_of(row))

    def _filled(self, series: Series, values: Tensor) -> Series:
        like, encoder, measured = self.model.Q, self.model.encoder, None
        if encoder.measures:
            measured = encoder.observations.restore(values)
            if self.H is not None:
                measured += self.H.to(measured) @ encoder.states.shift - encoder.observations.shift
            # Whole numbers must come back from standardising as they were.
            whole = (measured - measured.round()).abs() < 1e-9 * (1 + measured.abs())
            measured = placed(
                measured.round().where(whole, measured), like.device, series.raw_covariates.dtype
            )
        seen = (~values.isnan()).to(like.device)
        return replace(
            series, values=values.nan_to_num(0.0).to(like), observed=seen, measured=measured
        )

    def _following(self, recent: Tensor, position: float) -> tuple[StateSpace, int]:
        """Return the model bound to some steps, and the place of `position` among them."""
        first = self.lead + self.kept
        if recent.shape[1]:
            return self._bound(torch.cat([recent[:1], recent]), position - self.kept), first
        if self._block is None or not 0 <= position - self._block[0] < STREAM_BLOCK:
            empty = recent.new_zeros(self.kept + STREAM_BLOCK, 0)
            self._block = position, self._bound(empty, position - self.kept)
        return self._block[1], first + round(position - self._block[0])

    def _bound(self, covariates: Tensor, origin: float) -> StateSpace:
        series = self.model.laid_out(self._unobserved(covariates), [origin])
        if self.dt is not None:
            ends = self.dt * (origin + torch.arange(len(series)).to(series.raw_covariates))
            series = replace(series, spans=torch.stack([ends - self.dt, 0 * ends + self.dt], 1))
        return self.model.bind(series, 1)

    def _unobserved(self, covariates: Tensor) -> Series:
        encoder, like, steps = self.model.encoder, self.model.Q, len(covariates)
        series = encoder.unobserved(covariates, torch.arange(steps) == 0, like)
        if self.H is None:
            return series
        H, centres = encoder.standard_H(self.H.expand(steps, -1, -1))
        return replace(series, H=H.to(like), centres=centres.to(like))

    def _placed(self, state: LiveState) -> LiveState:
        """Find the phase from the steps so far. If it has moved, take the last ones again."""
        model = self.model
        assert state.record is not None
        values, covariates = state.record.tensor_split([len(model.R)], 1)
        series = self._filled(self._unobserved(covariates), values)
        origin = Unplaced(model.trend.baseline, series, model.observation.sensor).best_origin()
        if origin == state.origin:
            return state
        again = LiveState(max(state.steps - run_up(model.order), 0), origin, *self.tracker.begun())
        for row in range(again.steps, state.steps):
            again, _ = self.step(again, values[row], covariates[row])
        return replace(again, record=state.record)
