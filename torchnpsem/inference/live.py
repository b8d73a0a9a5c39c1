"""The filter that takes one step at a time. Nothing in it grows with the steps taken."""

from dataclasses import dataclass, replace
from itertools import pairwise, repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnpsem.core.runtime import placed
from torchnpsem.data.decoding import PathSummary
from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.inference.belief import (
    Affine,
    Belief,
    conditioned,
    linearised_over,
    moved_by_particles,
    moved_linearly,
)
from torchnpsem.inference.phases import Unplaced
from torchnpsem.inference.tuning import (
    PLACING_STEPS,
    RUN_UP_ORDERS,
    SHORTEST_RUN_UP,
    SPIKE_DISTANCE,
    STREAM_BLOCK,
)
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace, check_finite
from torchnpsem.ssm.terms import Terms


@dataclass(frozen=True)
class LiveState:
    steps: int  # taken so far
    origin: float  # the place in time of the first
    belief: Belief | None = None
    covariates: np.ndarray | None = None  # (L, c): the newest, oldest first, in the user's units
    # While the phase is unknown: each step's standardised values, then its covariates.
    record: tuple[np.ndarray, ...] | None = None


class LiveStep(NamedTuple):
    """Standardised."""

    mean: np.ndarray  # (d,)
    variance: np.ndarray
    measured_mean: np.ndarray  # (p,): of a new measurement
    measured_variance: np.ndarray
    errors: np.ndarray  # (p,): of the step's prediction, in its standard deviations


def host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


class LiveFilter:
    def __init__(self, parameters: Parameters) -> None:
        self.parameters, encoder, layout = parameters, parameters.encoder, parameters.layout
        self.Q, self.R, self.size = host(parameters.Q), host(parameters.R), len(parameters.Q)
        self.newest = np.eye(parameters.order * self.size)[-self.size :]
        self.shift, self.spread = host(encoder.features.shift), host(encoder.features.spread)
        self.terms = Terms() if layout is None else layout.terms
        self.kept = 1 + encoder.lags + (0 if layout is None else layout.order + self.terms.reach)
        self.linear = not parameters.strength and parameters.local_noise is None
        self.linear = self.linear and (layout is None or not layout.varies)
        plain = (layout, parameters.local_noise, parameters.H_function, parameters.locality)
        self.particles = not self.linear and all(part is None for part in plain)
        self._block: tuple[float, Series, StateSpace] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_block": None}

    def begun(self, origin: float, placed: bool) -> LiveState:
        seasonal = bool(self.terms.frequencies or self.terms.degree)
        return LiveState(0, origin, record=() if seasonal and not placed else None)

    def step(
        self,
        state: LiveState,
        values: np.ndarray,
        covariates: np.ndarray,
        rng: np.random.Generator,
        H: np.ndarray | None = None,
        R: np.ndarray | None = None,
    ) -> tuple[LiveState, LiveStep]:
        """`values`, `H` and `R` are standardised. `state` stays as it is."""
        if state.record is not None and state.steps in PLACING_STEPS:
            state = self._placed(state, rng, H, R)
        before = (
            np.tile(covariates, (self.kept, 1)) if state.covariates is None else state.covariates
        )
        recent = np.concatenate([before[1:], covariates[None]])
        belief = self._predicted(state.belief, state.origin + state.steps, recent, rng)
        sensor = self._sensor(belief, H, self.R if R is None else R)
        expected, doubt = belief.moments(sensor.matrix)
        noise = sensor.noise.diagonal()
        errors = (values - sensor.offset - expected) / np.sqrt(doubt + noise)
        if self.parameters.tails is not None:
            # A spike counts as no farther out than an ordinary value can be.
            excess = np.nan_to_num(errors**2 / SPIKE_DISTANCE**2).clip(1) ** 2 - 1
            sensor = sensor._replace(noise=sensor.noise + np.diag(excess * (doubt + noise)))
        belief = conditioned(belief, sensor, values, rng)
        mean, variance = belief.moments(self.newest)
        check_finite(np.isfinite(mean + variance).all())
        direct = sensor.matrix is self.newest
        measured, spread = (mean, variance) if direct else belief.moments(sensor.matrix)
        open_phase = state.record is not None and state.steps < PLACING_STEPS[-1]
        record = (*(state.record or ()), np.r_[values, covariates]) if open_phase else None
        following = LiveState(state.steps + 1, state.origin, belief, recent, record)
        return following, LiveStep(mean, variance, measured + sensor.offset, spread + noise, errors)

    def _predicted(
        self, belief: Belief | None, position: float, recent: np.ndarray, rng: np.random.Generator
    ) -> Belief:
        layout, like = self.parameters.layout, self.parameters.Q
        if belief is None and layout is None:
            return Belief(np.zeros((1, self.size)), PRIOR_VARIANCE * np.eye(self.size))
        series, space, time = self._bound(position, recent)
        times = torch.full((1,), time, device=like.device)
        if belief is None:
            assert layout is not None and series.terms is not None
            ages = np.arange(layout.order)
            shares = (
                host(layout.persistence) ** abs(ages[:, None] - ages)[..., None]
                * host(layout.spread) ** 2
            )
            covariance = np.einsum("sti,ij->sitj", shares, np.eye(self.size)).reshape(
                self.newest.shape[1], -1
            )
            belief = Belief(
                host(series.terms[time - layout.order : time] @ layout.baseline).reshape(1, -1),
                covariance,
            )

        def moments(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            means, scales = space.moments(
                placed(torch.from_numpy(rows[None]), like.device, like.dtype), times
            )
            return host(means[0]), None if scales is None else host(scales[0])

        if self.particles:
            return moved_by_particles(belief, moments, self.Q, rng)
        if not self.linear:
            return moved_linearly(belief, linearised_over(belief, moments, self.Q))
        if space.lagged is not None:
            step = host(space.lagged.lags), host(space.lagged.forcing.offsets[time])
            return moved_linearly(belief, Affine(*step, self.Q))
        at = moments(np.eye(self.size + 1, self.size))[0]
        return moved_linearly(belief, Affine((at[:-1] - at[-1]).T, at[-1], self.Q))

    def _sensor(self, belief: Belief, H: np.ndarray | None, R: np.ndarray) -> Affine:
        function, like = self.parameters.standard_H(), self.parameters.Q
        if function is None:
            return Affine(self.newest if H is None else H @ self.newest, np.zeros(len(R)), R)

        def observed(rows: np.ndarray) -> tuple[np.ndarray, None]:
            return host(
                function(placed(torch.from_numpy(rows[:, -self.size :]), like.device, like.dtype))
            ), None

        return linearised_over(belief, observed, R)

    def _bound(self, position: float, recent: np.ndarray) -> tuple[Series, StateSpace, int]:
        """Bind the model to the steps around `position`, and say which of them that is."""
        order = 0 if self.parameters.layout is None else self.parameters.order
        if (
            recent.shape[1]
            or self._block is None
            or not 0 <= position - self._block[0] < STREAM_BLOCK
        ):
            rows = recent if recent.shape[1] else np.zeros((self.kept + STREAM_BLOCK - 1, 0))
            series = self._series(rows, self.kept - 1 - order, position - order)
            self._block = position, series, self.parameters.bind(series, 1)
        first, series, space = self._block
        return series, space, order + round(position - first)

    def _series(self, covariates: np.ndarray, skipped: int, position: float) -> Series:
        """Lay out rows of covariates. The first `skipped` only give the others a past."""
        like, times = self.parameters.Q, np.arange(len(covariates))
        earlier = [
            covariates[(times - lag).clip(0)] for lag in range(1, self.parameters.encoder.lags + 1)
        ]
        features = (
            np.concatenate([covariates, *(covariates - z for z in earlier)], 1) - self.shift
        ) / self.spread
        count, raw = len(times) - skipped, torch.from_numpy(covariates[skipped:])
        blank, flags = like.new_zeros(count, len(self.R)), like.new_zeros(count, dtype=torch.bool)
        series = Series(
            blank,
            blank > 0,
            flags,
            torch.from_numpy(features[skipped:]).to(like),
            placed(raw, like.device, raw.dtype),
        )
        if self.parameters.layout is None:
            return series
        given = torch.from_numpy(features[:, : covariates.shape[1]])
        driven = self.terms.of_covariates(given, torch.from_numpy(times == 0))[skipped:]
        timed = self.terms.of_time(position + torch.arange(count, dtype=torch.float64))
        return replace(series, lead_in=flags, terms=torch.cat([driven, timed], 1).to(like))

    def _placed(
        self, state: LiveState, rng: np.random.Generator, H: np.ndarray | None, R: np.ndarray | None
    ) -> LiveState:
        """Find the phase from the steps so far. If it has moved, take the last ones again."""
        layout, like = self.parameters.layout, self.parameters.Q
        assert layout is not None and state.record is not None
        values, covariates = np.hsplit(np.array(state.record), [len(self.R)])
        given, series = torch.from_numpy(values).to(like), self._series(covariates, 0, 0.0)
        matrices = None if H is None else torch.from_numpy(H).to(like).expand(len(given), -1, -1)
        series = replace(series, values=given.nan_to_num(0.0), observed=~given.isnan(), H=matrices)
        origin = Unplaced(layout, series).best_origin()
        if origin == state.origin:
            return state
        first = max(state.steps - RUN_UP_ORDERS * layout.order - SHORTEST_RUN_UP, 0)
        again = LiveState(first, origin)
        for row in range(first, state.steps):
            again, _ = self.step(again, values[row], covariates[row], rng, H, R)
        return replace(again, record=state.record)


def filter_sequences(
    parameters: Parameters, series: Series, origins: list[float | None], seed: int
) -> tuple[PathSummary, Tensor]:
    """Return each step's law given those up to it, and its standardised errors (T, p)."""
    live, layout, outcomes = LiveFilter(parameters), parameters.layout, []
    values, covariates = (
        host(series.values.where(series.observed, torch.nan)),
        host(series.raw_covariates),
    )
    H, R = (
        repeat(None) if part is None else iter(host(part)) for part in (series.H, series.known_R)
    )
    edges = [*series.starts.nonzero()[:, 0].tolist(), len(series)]
    for origin, (first, end) in zip(origins, pairwise(edges), strict=True):
        usual = 0.0 if layout is None else layout.origins[0]
        state, rng = (
            live.begun(usual if origin is None else origin, origin is not None),
            np.random.default_rng(seed),
        )
        for row in range(first, end):
            state, outcome = live.step(state, values[row], covariates[row], rng, next(H), next(R))
            outcomes.append(outcome)
    device = series.values.device
    mean, variance, centre, spread, errors = (
        placed(torch.from_numpy(np.array(part)), device, torch.float64)
        for part in zip(*outcomes, strict=True)
    )
    no_paths = series.values.new_zeros(0, *mean.shape)
    return PathSummary(mean, variance, no_paths, measurement=(centre, spread)), errors
