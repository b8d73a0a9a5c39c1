"""Filtering with a fitted model: whole sequences, their likelihood, and one step at a time.

A step knows nothing of those after it. Nothing in the live filter grows with the steps taken.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.errors import InputError
from torchnpsem.inference.chain import SCORING_WARM_UP, filtered
from torchnpsem.inference.conditioning import steps_of
from torchnpsem.inference.filters import (
    DecodedGaussian,
    DecodedParticles,
    FactoredFilter,
    LagErrorFilter,
    ParticleFilter,
)
from torchnpsem.inference.phases import Unplaced, run_up
from torchnpsem.inference.smoothing import prepare
from torchnpsem.inference.tracking import Tracker, Tracks, tracked
from torchnpsem.runtime import has_float64, placed, precise, threads_for
from torchnpsem.smoothers.filter_step import (
    Belief,
    Filter,
    Filtered,
    Row,
    in_windows,
    rows_of,
    untracked,
)
from torchnpsem.smoothers.gauss_newton import linear_log_likelihood
from torchnpsem.smoothers.gaussian_filter import GaussianFilter
from torchnpsem.smoothers.linear import interpolated
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace, check_finite
from torchnpsem.ssm.var import laid_out

# The likelihood then varies by about one over some hundreds of steps; LLR cannot afford so many.
FILTER_PARTICLES, EXPENSIVE_FILTER_PARTICLES = 500, 200
# A Gaussian's step costs the cube of the sites, so a wider field's likelihood is its ensemble's.
WIDEST_GAUSSIAN = 100


def filter_for(
    parameters: Parameters, particles: int | None, seed: int, bands: bool = False
) -> Filter:
    """Particles, unless a Gaussian is exact, or as good, or the state is too wide for them."""
    var, drawn = parameters.var, parameters.uncertainty
    if parameters.shares:
        if particles is None:
            return FactoredFilter(parameters.order)
        if len(parameters.Q) > WIDEST_GAUSSIAN:
            raise InputError(
                "Particles cannot follow so many columns. Leave out particles=, or fit a few "
                'hidden states with state_dim= and decoder="linear".'
            )
    if particles is None and not parameters.needs_particles:
        if bands and var and drawn and drawn.weights.numel():
            return LagErrorFilter(drawn.weights[..., : var.lags.shape[1]])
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
) -> Filtered:
    """Return each step's law given those up to it. With `particles`, the clouds are kept."""
    var, kept = parameters.var, None
    if var is not None:
        series, placed, kept = _placed_as_it_goes(parameters, series, origins)
        series = laid_out(series, var.terms, var.order, placed)
    runner = filter_for(parameters, particles, seed, bands=True)
    with threads_for(0):
        found = tracked(parameters, runner, series, keeps_particles=particles is not None)
    check_finite((found.mean + found.variance).isfinite().all())
    found = found._replace(surprise=found.surprise.where(precise(series.observed) > 0, torch.nan))
    if series.known_R is None:
        found = with_variance_from_R(found, variance_from_R(parameters, series.H), series.observed)
    found = Filtered(*map(series.without_lead_in, found))
    return found if kept is None else Filtered(*(part[kept.to(part.device)] for part in found))


def variance_from_R(parameters: Parameters, H: Tensor | None) -> Tensor | None:
    """Return what the uncertainty of R adds to the variance of a state (d,) that was just seen.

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


def with_variance_from_R(
    found: Filtered, error_variance: Tensor | None, observed: Tensor
) -> Filtered:
    if error_variance is None:
        return found
    return found._replace(
        variance=found.variance + error_variance * observed.to(error_variance.device)
    )


# Without a time index the phase is estimated after so many steps, from those so far alone.
PLACING_STEPS = (8, 16, 32, 64, 128, 512, 2048)


def _placed_as_it_goes(
    parameters: Parameters, series: Series, origins: list[float | None]
) -> tuple[Series, list[float], Tensor]:
    """Place sequences without a time index as a stream does: from the steps so far alone.

    Where the phase moves, a new piece begins a little earlier. Returns the pieces end to end, their
    origins, and the rows that stand for the series' own.
    """
    var = parameters.var
    assert var is not None
    spans, placed, kept = [], [], []
    for known, sequence in zip(origins, series.sequences(), strict=True):
        first, end = sequence.start, sequence.stop
        moves = {0: var.origins[0] if known is None else known}
        for steps in PLACING_STEPS if known is None and var.follows_time else ():
            if first + steps < end:
                head = series.stretch(slice(first, first + steps))
                origin = Unplaced(var, head, parameters.standard_H()).best_origin()
                moves |= {} if origin == moves[max(moves)] else {steps: origin}
        for steps, following in pairwise([*moves, end - first]):
            begun = max(steps - run_up(var), 0)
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
        banded = parameters.is_linear_gaussian and not (parameters.conditions or parameters.shares)
        if particles is None and banded and parameters.decoder is None:
            total = linear_log_likelihood(space, series)  # the same sum, all at once
        elif parameters.locality is not None and len(parameters.Q) > WIDEST_GAUSSIAN:
            terms = filtered(space, series, interpolated(series), 0, generator, len(series))
            total = precise(terms.log_likelihood).sum()
        else:
            runner = filter_for(parameters, particles, generator.initial_seed())
            total = tracked(parameters, runner, series).log_likelihood.sum()
    return _in_users_units(total, parameters, series)


# A training loop needs the value only to watch it.
GRADIENT_PARTICLES = 250


def quick_log_likelihood(
    parameters: Parameters, series: Series, generator: torch.Generator
) -> float:
    """Do as `log_likelihood`, for a training loop: fewer particles, in windows side by side."""
    particles = GRADIENT_PARTICLES if parameters.needs_particles else None
    plain = parameters.var is None and parameters.decoder is None and not parameters.conditions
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


# Without covariates, so many steps are laid out at a time.
STREAM_BLOCK = 64


class LiveFilter:
    """Values and covariates come as float64 on the CPU. H is standardised, (p, d)."""

    def __init__(
        self, parameters: Parameters, H: Tensor | None, seed: int, dt: float | None
    ) -> None:
        """`dt` is for a field that reads the time."""
        self.parameters, self.H, self.seed, self.dt = parameters, H, seed, dt
        self.runner, var = filter_for(parameters, None, seed, bands=True), parameters.var
        self.lead = 0 if var is None else var.order
        self.kept = (
            1 + parameters.encoder.lags + (0 if var is None else self.lead + var.terms.reach)
        )
        self.tracker = Tracker(parameters, self.runner) if parameters.conditions else None
        self.error_variance = variance_from_R(parameters, H)
        self._block: tuple[float, StateSpace, list[Slot]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_block": None}

    def begun(self, origin: float, placed: bool) -> LiveState:
        var, encoder = self.parameters.var, self.parameters.encoder
        record = torch.empty(0, len(encoder.observations) + encoder.covariate_count).double()
        open_phase = var is not None and var.follows_time and not placed
        return LiveState(0, origin, record=record if open_phase else None)

    def step(
        self, state: LiveState, values: Tensor, covariates: Tensor, R: Tensor | None = None
    ) -> tuple[LiveState, Filtered]:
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
            outcome = with_variance_from_R(outcome, self.error_variance, ~values.isnan())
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
    ) -> tuple[Belief, Tracks | None, Filtered]:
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
        series, var = self._series(covariates), self.parameters.var
        if var is not None:
            series = laid_out(series, var.terms, var.order, [origin])
        if self.dt is not None:
            ends = self.dt * (origin + torch.arange(len(series)).to(series.raw_covariates))
            series = replace(series, spans=torch.stack([ends - self.dt, 0 * ends + self.dt], 1))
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
        parameters, var = self.parameters, self.parameters.var
        assert var is not None and state.record is not None
        values, covariates = state.record.tensor_split([len(parameters.R)], 1)
        given = values.to(parameters.Q)
        series = replace(
            self._series(covariates), values=given.nan_to_num(0.0), observed=~given.isnan()
        )
        origin = Unplaced(var, series, parameters.standard_H()).best_origin()
        if origin == state.origin:
            return state
        again = LiveState(max(state.steps - run_up(var), 0), origin)
        for row in range(again.steps, state.steps):
            again, _ = self.step(again, values[row], covariates[row])
        return replace(again, record=state.record)
