"""The filter, kept from one step to the next. Nothing in it grows with the steps taken."""

from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchnpsem.core.runtime import has_float64, placed, precise
from torchnpsem.data.series import Series
from torchnpsem.filters.base import Belief, Outcome, Row, rows_of, untracked
from torchnpsem.inference.dressing import steps_of
from torchnpsem.inference.filtering import doubt_about_R, filter_for, with_doubt_about_R
from torchnpsem.inference.phases import Unplaced, run_up
from torchnpsem.inference.tracking import Tracker, Tracks
from torchnpsem.inference.tuning import PLACING_STEPS, STREAM_BLOCK
from torchnpsem.ssm.layout import laid_out
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace

# An empty row, and the series that it is of.
Slot = tuple[Row, Series]


@dataclass(frozen=True)
class LiveState:
    steps: int  # taken so far
    origin: float  # the place in time of the first
    belief: Belief | None = None
    covariates: Tensor | None = None  # (L, c): the newest, oldest first, in the user's units
    # While the phase is unknown: each step's standardised values, then its covariates.
    record: Tensor | None = None
    tracks: Tracks | None = None  # where the columns have models of their own


class LiveFilter:
    """Values and covariates come as float64 on the CPU. H is standardised, (p, d)."""

    def __init__(self, parameters: Parameters, H: Tensor | None, seed: int) -> None:
        self.parameters, self.H, self.seed = parameters, H, seed
        self.runner, layout = filter_for(parameters, None, seed, bands=True), parameters.layout
        self.lead = 0 if layout is None else layout.order
        self.kept = (
            1 + parameters.encoder.lags + (0 if layout is None else self.lead + layout.terms.reach)
        )
        self.tracker = Tracker(parameters, self.runner) if parameters.dresses else None
        self.doubt = doubt_about_R(parameters, H)
        self._block: tuple[float, StateSpace, list[Slot]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_block": None}

    def begun(self, origin: float, placed: bool) -> LiveState:
        layout, encoder = self.parameters.layout, self.parameters.encoder
        record = torch.empty(0, len(encoder.observations) + encoder.covariate_count).double()
        open_phase = layout is not None and layout.follows_time and not placed
        return LiveState(0, origin, record=record if open_phase else None)

    def step(
        self, state: LiveState, values: Tensor, covariates: Tensor, R: Tensor | None = None
    ) -> tuple[LiveState, Outcome]:
        """`values` (p,) and R (p, p) are standardised. `state` stays as it is."""
        if state.record is not None and state.steps in PLACING_STEPS:
            state = self._placed(state)
        before = covariates.expand(self.kept, -1) if state.covariates is None else state.covariates
        recent, position = torch.cat([before[1:], covariates[None]]), state.origin + state.steps
        belief, tracks = state.belief, state.tracks
        if belief is None:
            space, (*lead_in, row) = self._bound(recent[-1:], position, 0)
            belief = self.runner.about(space.Q.new_zeros(1, space.order * len(space.Q)))
            for number, empty in enumerate(lead_in):
                belief, tracks, _ = self._taken(belief, tracks, space, empty, None, number)
        else:
            space, row = self._following(recent, position)
        number = self.lead + state.steps
        belief, tracks, outcome = self._taken(belief, tracks, space, row, values, number, R)
        if R is None:
            outcome = with_doubt_about_R(outcome, self.doubt, ~values.isnan())
        record = state.record if state.steps < PLACING_STEPS[-1] else None
        if record is not None:
            record = torch.cat([record, torch.cat([values, covariates])[None]])
        return LiveState(state.steps + 1, state.origin, belief, recent, record, tracks), outcome

    def _taken(
        self,
        belief: Belief,
        tracks: Tracks | None,
        space: StateSpace,
        slot: Slot,
        values: Tensor | None,
        number: int,
        R: Tensor | None = None,
    ) -> tuple[Belief, Tracks | None, Outcome]:
        row, series = slot
        values = torch.full((len(space.R),), torch.nan).double() if values is None else values
        given = values[None].to(row.values.device)
        if self.tracker is None:
            row = row._replace(values=given.nan_to_num(0.0), observed=precise(~given.isnan()))
            if R is not None:
                row = row._replace(R=(R.diagonal() if space.shares else R)[None].to(row.R))
            if space.emission is not None:
                measured = self.parameters.encoder.observations.restore(given)
                # Whole numbers must come back from standardising as they were.
                whole = (measured - measured.round()).abs() < 1e-9 * (1 + measured.abs())
                row = row._replace(measured=measured.round().where(whole, measured))
            with untracked(space):
                belief, outcome = self.runner.step(belief, space, row, number)
            return belief, None, outcome
        time, encoder = int(row.times), self.parameters.encoder
        measured = encoder.observations.restore(given)
        if self.H is not None:
            centres = self.H.to(measured) @ (encoder.states.shift / encoder.states.spread)
            measured = (given + centres) * encoder.observations.spread
        one = replace(
            series.map(itemgetter(slice(time, time + 1))),
            values=given.nan_to_num(0.0).to(space.Q),
            observed=(~given.isnan()).to(space.Q.device),
            measured=measured,
            known_R=None if R is None else R[None].to(space.Q),
        )
        tracks, steps = tracks or self.tracker.begun(), steps_of(self.parameters, one)
        return self.tracker.step(belief, tracks, space, time, one, steps)

    def _following(self, recent: Tensor, position: float) -> tuple[StateSpace, Slot]:
        """Without covariates, a block of steps is laid out at a time."""
        if recent.shape[1]:
            steady = torch.cat([recent[:1], recent])
            space, rows = self._bound(steady, position - self.kept, self.lead + self.kept)
            return space, rows[0]
        if self._block is None or not 0 <= position - self._block[0] < STREAM_BLOCK:
            empty = recent.new_zeros(self.kept + STREAM_BLOCK, 0)
            self._block = position, *self._bound(empty, position - self.kept, self.lead + self.kept)
        first, space, rows = self._block
        return space, rows[round(position - first)]

    def _bound(
        self, covariates: Tensor, origin: float, first: int
    ) -> tuple[StateSpace, list[Slot]]:
        """Bind the model to empty steps with these covariates; return the rows from `first` on."""
        series, layout = self._series(covariates), self.parameters.layout
        if layout is not None:
            series = laid_out(series, layout.terms, layout.order, [origin])
        space = self.parameters.bind(series, 1)
        times = torch.arange(first, len(series), device=space.Q.device).unsqueeze(1)
        return space, [(row, series) for row in rows_of(space, series, times)]

    def _series(self, covariates: Tensor) -> Series:
        like, encoder = self.parameters.Q, self.parameters.encoder
        starts = torch.arange(len(covariates)) == 0
        features = encoder.features.standardize(encoder.lagged(covariates, starts)).to(like)
        blank = like.new_zeros(len(starts), len(encoder.observations))
        H = None if self.H is None else self.H.to(like).expand(len(starts), -1, -1)
        raw = placed(
            covariates, like.device, torch.float64 if has_float64(like.device) else like.dtype
        )
        return Series(blank, blank > 0, starts.to(like.device), features, raw, H)

    def _placed(self, state: LiveState) -> LiveState:
        """Find the phase from the steps so far. If it has moved, take the last ones again."""
        parameters, layout = self.parameters, self.parameters.layout
        assert layout is not None and state.record is not None
        values, covariates = state.record.tensor_split([len(parameters.R)], 1)
        given = values.to(parameters.Q)
        series = replace(
            self._series(covariates), values=given.nan_to_num(0.0), observed=~given.isnan()
        )
        origin = Unplaced(layout, series, parameters.standard_H()).best_origin()
        if origin == state.origin:
            return state
        again = LiveState(max(state.steps - run_up(layout), 0), origin)
        for row in range(again.steps, state.steps):
            again, _ = self.step(again, values[row], covariates[row])
        return replace(again, record=state.record)
