"""From the user's arrays to a standardised `Series` on the device.

The `Encoder` learns the units at a fit, and is stored with the model. The boundary between the
user's units and standardised ones is always crossed in float64.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.data.clock import Clock, is_zoned, zone_of
from torchnpsem.data.inputs import Sequences
from torchnpsem.data.options import (
    call_H,
    check_positive_definite,
    matrices_for,
    scale_through_function,
    scale_through_matrices,
)
from torchnpsem.data.series import Series, Times, at_times
from torchnpsem.errors import InputError, warn
from torchnpsem.io.dates import in_zone
from torchnpsem.io.frames import warn_of_cautions
from torchnpsem.modules import Note, Stored
from torchnpsem.runtime import has_float64, placed, precise


class Scale(Stored):
    """user value = shift + spread * standardised value, column by column."""

    shift: Tensor
    spread: Tensor

    def __init__(self) -> None:
        super().__init__("shift", "spread")
        self.shift, self.spread = self.shift.double(), self.spread.double()

    def __len__(self) -> int:
        return len(self.shift)

    def set(self, shift: Tensor, spread: Tensor) -> None:
        self.shift, self.spread = shift.to(self.shift), spread.to(self.spread)

    def standardize(self, values: Tensor) -> Tensor:
        return (precise(values).to(self.shift.device) - self.shift) / self.spread

    def restore(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.shift, precise(values).to(self.shift.device), self.spread)

    def standardize_covariance(self, covariance: Tensor) -> Tensor:
        return covariance.to(self.spread) / self.spread.outer(self.spread)

    def restore_covariance(self, covariance: Tensor) -> Tensor:
        return precise(covariance).to(self.spread.device) * self.spread.outer(self.spread)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Follow the module to its device but never to float32, which would lose a large offset.
        device = fn(torch.empty(0, device=self.shift.device)).device
        self.shift = placed(self.shift, device, torch.float64)
        self.spread = placed(self.spread, device, torch.float64)
        return self


def centre_and_spread(values: Tensor, robust: bool = False) -> tuple[Tensor, Tensor]:
    """Return each column's mean and standard deviation, skipping NaN. A constant has spread 1.

    With `robust`, far values are first pulled in, so that spikes do not set the scale.
    """
    middle = values.nanmedian(0).values
    values = values - middle
    if robust:
        reach = 8 * values.abs().nanmedian(0).values
        reach = torch.where(reach > 0, reach, torch.inf)
        values = values.clamp(-reach, reach)
    mean = values.nanmean(0)
    spread = (values - mean).square().nanmean(0).sqrt()
    varies = spread > 1e-15 * middle.abs()
    return middle + mean, torch.where(varies, spread, 1.0)


# Float32 squares of standardised values must not overflow.
FARTHEST_VALUE = 1e12
ROUND_OFF = 1e-13
# So many times the fitted range beyond it, a small error of a slope is a large one of the result.
FAR_RANGES = 5


@dataclass(frozen=True)
class Data:
    """One call's data, checked but still in the user's units."""

    y: Sequences
    covariates: Sequences | None
    H: Tensor | None  # (T, p, d)
    known_R: Tensor | None  # (T, p, p)
    times: Times | None = None

    @staticmethod
    def of(y: Sequences, covariates: Sequences | None, H: Any, R: Any) -> "Data":
        steps, width = y.values.shape
        matrices = matrices_for(H, steps, width) if isinstance(H, Tensor) else None
        return Data(y, covariates, matrices, per_step_R(R, y) if is_per_step(R, width) else None)

    @property
    def starts(self) -> Tensor:
        starts = torch.zeros(len(self.y.values), dtype=torch.bool)
        starts[torch.tensor([0, *self.y.lengths[:-1]]).cumsum(0)] = True
        return starts

    def continued(self, parts: Sequence[tuple[int, int, int, Tensor | None]]) -> "Data":
        """Join sequences, each given by its position, how many steps of it, and how many in all.

        The steps beyond are unobserved, under the covariates that come last in each tuple.
        """
        firsts, rows = np.cumsum([0, *self.y.lengths]), []
        for position, own, whole, _ in parts:
            rows.append(torch.arange(whole).clamp_max(own - 1) + firsts[position])
        data, lengths = self._rows(torch.cat(rows)), [*map(len, rows)]
        added = torch.cat([torch.arange(whole) >= own for _, own, whole, _ in parts])
        data.y.values[added] = torch.nan
        if data.covariates is not None and added.any():
            data.covariates.values[added] = torch.cat(
                [z[: whole - own] for _, own, whole, z in parts if z is not None]
            )
        y = replace(data.y, lengths=lengths, indexes=[None] * len(rows))
        driving = data.covariates and replace(data.covariates, lengths=lengths)
        if self.times is None:
            return replace(data, y=y, covariates=driving)
        # The times of a forecast reach equally far past each sequence.
        ahead = (len(self.times.values) - len(self.y.values)) // len(self.y.lengths)
        times = [self.times.values[firsts[at] + at * ahead :][:whole] for at, _, whole, _ in parts]
        return replace(
            data, y=y, covariates=driving, times=self.times._replace(values=torch.cat(times))
        )

    def with_run_ups(self, steps: list[int]) -> "Data":
        """Put so many unobserved steps before each sequence, under its first covariates."""
        rows = [torch.arange(-n, length) for n, length in zip(steps, self.y.lengths, strict=True)]
        places, lengths = torch.cat(rows), [*map(len, rows)]
        firsts = self.starts.nonzero()[:, 0].repeat_interleave(torch.tensor(lengths))
        data = self._rows(firsts + places.clamp_min(0))
        data.y.values[places < 0] = torch.nan
        driving = data.covariates and replace(data.covariates, lengths=lengths)
        y = replace(data.y, lengths=lengths, indexes=self.y.indexes)
        return replace(data, y=y, covariates=driving)

    def _rows(self, rows: Tensor) -> "Data":
        """Copy some rows into one sequence."""

        H, known_R = (None if part is None else part[rows] for part in (self.H, self.known_R))
        return Data(self.y.at(rows), self.covariates and self.covariates.at(rows), H, known_R)


class Encoder(Stored):
    """Remembers the columns and scales of the data fitted on, and applies them to any other."""

    names = Note[list[str] | None]()
    covariate_names = Note[list[str] | None]()
    dtype_name = Note[str]("dtype")
    end = Note[float | None]()  # where a field was told the time: that of the fit's last step
    _clock = Note[list[Any] | None]("clock")
    measures = Note[bool | None]()  # whether the columns may have models of their own
    zone = Note[str | None]()  # of the times fitted on
    zoned = Note[bool | None]()  # see `is_zoned`
    copies = Note[bool | None]()  # of earlier fits: a column is another in other units
    covariate_range = Note[list[list[float]] | None]()  # the least and the most of each

    def __init__(self, lags: int) -> None:
        super().__init__()
        self.lags = lags
        self.observations, self.states, self.features = Scale(), Scale(), Scale()

    @property
    def covariate_count(self) -> int:
        return len(self.features) // (1 + self.lags)

    @property
    def user_dtype(self) -> torch.dtype:
        return getattr(torch, self.dtype_name)

    @property
    def clock(self) -> Clock | None:
        return Clock(*self._clock) if self._clock else None

    def origins(self, sequences: Sequences) -> list[float | None]:
        """Return the step at which each sequence begins, where its time index tells."""
        clock = self.clock
        return [None if clock is None else clock.position(index) for index in sequences.indexes]

    def in_own_zone(self, index: pd.Index | None) -> pd.Index | None:
        """Times without a zone are in that of the fit. Seasons keep their phase only so."""
        fitted = self.zoned if self.zone in (None, "UTC") else True
        if fitted is None or is_zoned(index) != (not fitted):
            return index
        if self.zone and isinstance(index, pd.DatetimeIndex):
            return in_zone(index, self.zone, warn_of_cautions)
        theirs, ours = ("a time zone", "none") if fitted else ("no time zone", "one")
        raise InputError(
            f"The model was fitted on times with {theirs}, and these have {ours}, so the seasons "
            "could lie in two ways. Give both alike, by tz_localize or tz_convert (--timezone)."
        )

    def check_range(self, covariates: Tensor) -> None:
        """Warn of covariates (n, c) that lie far beyond what their effect was learned from."""
        if self.covariate_range is None:
            return
        low, high = covariates.new_tensor(self.covariate_range)
        room = (FAR_RANGES * (high - low)).maximum(ROUND_OFF * high.abs())
        for row, column in ((covariates < low - room) | (covariates > high + room)).nonzero()[:1]:
            name = repr(self.covariate_names[column]) if self.covariate_names else int(column)
            warn(
                f"The covariate {name} reaches {covariates[row, column]:.6g}, but in the fit it "
                f"only went from {low[column]:.6g} to {high[column]:.6g}. Its effect out there is "
                "a guess, and the result may be far off. Fit on data where it varies, or drop it."
            )

    def check_covariates_given(self, covariates: Any) -> None:
        if covariates is None and self.covariate_count:
            raise InputError(
                f"The model was fitted with {self.covariate_count} covariate(s), so it needs "
                "them here too. Pass covariates=."
            )
        if covariates is not None and not self.covariate_count:
            raise InputError("The model was fitted without covariates. Leave them out, or refit.")

    @staticmethod
    def learned(
        data: Data, config: Config, device: torch.device, shared: bool = False
    ) -> "Encoder":
        """Return the encoder for a fit on `data`. The sites of a field have one `shared` scale."""
        encoder, values, function = Encoder(config.covariate_lags), data.y.values, config.H_function
        size = state_size(data, config)
        centre, spread = centre_and_spread(values, config.student)
        if shared:
            centre, spread = (x.repeat(size) for x in centre_and_spread(values.view(-1, 1)))
        if (empty := centre.isnan()).any():  # Nothing but the other columns can give it a scale.
            whole = centre_and_spread(values.reshape(-1, 1))
            centre, spread = centre.where(~empty, whole[0]), spread.where(~empty, whole[1])
        encoder.observations.set(centre, spread)
        if data.H is not None:
            encoder.states.set(*scale_through_matrices(data.H, values, spread))
        elif function is not None:

            def on_host(states: Tensor) -> Tensor:
                found = call_H(function, states, data.y.width, data.y.dtype, device)
                return found.cpu().double()

            encoder.states.set(*scale_through_function(on_host, size, centre, spread))
        elif config.decoder is not None:
            encoder.states.set(torch.zeros(size), torch.ones(size))
        else:
            encoder.states.set(centre, spread)
        given = _covariate_values(data)
        middle, spread = centre_and_spread(encoder.lagged(given, data.starts))
        # What differs by round-off alone is a constant, and so are its changes.
        steady = spread < ROUND_OFF * given.abs().amax(0).repeat(1 + encoder.lags)
        encoder.features.set(middle, spread.masked_fill(steady, 1.0))
        if data.covariates is not None:
            encoder.covariate_range = [end.tolist() for end in given.aminmax(dim=0)]
        encoder.names = data.y.names
        encoder.covariate_names = data.covariates.names if data.covariates else None
        encoder.dtype_name = str(data.y.dtype).removeprefix("torch.")
        if clock := Clock.of(data.y.indexes):
            encoder._clock = list(clock)
            encoder.zone, encoder.zoned = zone_of(data.y.indexes), is_zoned(data.y.indexes[0])
        if config.has_columns or data.y.beyond is not None or config.decoder is not None:
            encoder.measures = True
        if data.times is not None:
            encoder.end = float(data.times.values[-1])
        return encoder.to(device)

    def lagged(self, covariates: Tensor, starts: Tensor) -> Tensor:
        """Return z_t beside z_t - z_{t-l} for each lag l, never reaching across a start."""
        times = torch.arange(len(starts))
        firsts = (times * starts).cummax(0).values
        earlier = [covariates[(times - lag).maximum(firsts)] for lag in range(1, self.lags + 1)]
        return torch.cat([covariates, *(covariates - part for part in earlier)], 1)

    def encode(self, data: Data, like: Tensor) -> Series:
        def place(part: Tensor) -> Tensor:
            return placed(part, like.device, like.dtype)

        spread, covariates = self.observations.spread.cpu(), _covariate_values(data)
        centre, H, centres = self.observations.shift.cpu(), None, None
        if data.H is not None:
            centre = data.H @ self.states.shift.cpu()
            H, centres = map(place, self.standard_H(data.H))
        values = ((data.y.values - centre) / spread).clamp(-FARTHEST_VALUE, FARTHEST_VALUE)
        features = self.features.standardize(self.lagged(covariates, data.starts))
        exact = torch.float64 if has_float64(like.device) else like.dtype
        series = Series(
            values=place(values.nan_to_num(0.0)),
            observed=(~values.isnan()).to(like.device),
            starts=data.starts.to(like.device),
            covariates=place(features.clamp(-FARTHEST_VALUE, FARTHEST_VALUE)),
            raw_covariates=placed(covariates, like.device, exact),
            H=H,
            centres=centres,
            known_R=self.standard_R(data, like),
            measured=placed(data.y.values, like.device, exact) if self.measures else None,
            beyond=None if data.y.beyond is None else place(data.y.beyond),
        )
        return series if data.times is None else at_times(series, data.times)

    def unobserved(self, covariates: Tensor, starts: Tensor, like: Tensor) -> Series:
        """Return steps without values, under covariates (T, c) in the user's units."""
        features = self.features.standardize(self.lagged(covariates.cpu(), starts)).to(like)
        blank = like.new_zeros(len(starts), len(self.observations))
        raw = placed(
            covariates, like.device, torch.float64 if has_float64(like.device) else like.dtype
        )
        return Series(blank, blank > 0, starts.to(like.device), features, raw)

    def standard_H(self, H: Tensor) -> tuple[Tensor, Tensor]:
        """Return matrices (T, p, d) between standardised units, and `Series.centres`."""
        states, spread = self.states, self.observations.spread.cpu()
        centres = (H @ states.shift.cpu() - self.observations.shift.cpu()) / spread
        return H * states.spread.cpu() / spread.unsqueeze(1), centres

    def standard_R(self, data: Data, like: Tensor) -> Tensor | None:
        if data.known_R is None:
            return None
        spread = self.observations.spread.cpu()
        return placed(data.known_R / spread.outer(spread), like.device, like.dtype)


def is_per_step(R: Any, width: int) -> bool:
    return isinstance(R, Tensor) and R.shape not in ((), (width,), (width, width))


def state_size(data: Data, config: Config) -> int:
    width, fixed = data.y.width, config.Q
    size = config.state_dim or (len(fixed) if isinstance(fixed, Tensor) and fixed.ndim else width)
    given = width if config.direct else size if data.H is None else data.H.shape[-1]
    if config.state_dim not in (None, given):
        raise InputError(
            f"state_dim={config.state_dim}, but H and y call for {given}. Give H a column for "
            "each state component; state_dim is for a function H, or for a decoder."
        )
    return given


def _covariate_values(data: Data) -> Tensor:
    return data.y.values[:, :0] if data.covariates is None else data.covariates.values


def per_step_R(R: Tensor, y: Sequences) -> Tensor:
    steps, width = y.values.shape
    if R.shape not in ((steps,), (steps, width), (steps, width, width)):
        raise InputError(
            f"R has shape {tuple(R.shape)}, but y has {steps} steps of {width} columns. Give a "
            f"number, a ({width}, {width}) matrix, or per step ({steps}, {width}) variances or "
            f"({steps}, {width}, {width}) matrices; for new data, pass R= in the call."
        )
    matrices = R if R.ndim == 3 else R.reshape(steps, -1).expand(-1, width).diag_embed()
    observed = ~y.values.isnan()
    # What R says about a missing value is never used, so it may be NaN.
    typical = matrices.diagonal(0, -2, -1).where(observed, torch.nan).nanmean(0).nan_to_num(1.0)
    matrices = matrices.where(observed.unsqueeze(-1) & observed.unsqueeze(-2), typical.diag())
    check_positive_definite("R", matrices)
    return matrices


def column_names(config: Config, encoder: Encoder) -> tuple[list[str], list[str]]:
    """Return the names of the state's components and of the observed columns."""
    given, width = encoder.names, len(encoder.observations)
    if config.direct:
        names = given or _numbered("x", width)
        return names, names
    observed = given or _numbered("y", width)
    states = _numbered("x", len(encoder.states))
    return _numbered("state", len(states)) if set(states) & set(observed) else states, observed


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{position}" for position in range(count)]
