"""The live filter as users hold it: in their units, on their clock, and able to be saved."""

import json
import math
from datetime import timedelta
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.estimates import Estimates
from torchnpsem.api.units import Units
from torchnpsem.data.clock import STRAYING
from torchnpsem.data.encoding import FARTHEST_VALUE, per_step_R
from torchnpsem.data.inputs import LARGEST_VALUE, Sequences
from torchnpsem.data.options import check_values, read_per_step
from torchnpsem.errors import InputError, warn
from torchnpsem.inference.live import LiveFilter, LiveState
from torchnpsem.inference.tracking import Tracks
from torchnpsem.io.containers import as_array, is_labelled, paired_noise
from torchnpsem.io.files import PathLike
from torchnpsem.io.numbers import blank_codes, is_spelled_like_code
from torchnpsem.kernels import de_jong
from torchnpsem.runtime import host, insulated, precise
from torchnpsem.smoothers.particle_filter import ParticleFilter
from torchnpsem.ssm.rows import Belief, Filtered
from torchnpsem.ssm.statespace import check_finite
from torchnpsem.storage.formats import contents_checked, digest, read_file, write_file

# In deviations of the fitted data: a value this far out that is spelled like a code is one.
FAR_OUT = 30


class Update(NamedTuple):
    """What a stream knows after a step, in the user's units and on the CPU."""

    mean: Tensor  # (d,)
    std: Tensor
    lower: Tensor  # of the band
    upper: Tensor
    surprise: Tensor  # (p,): each value's error of prediction, in standard deviations; NaN in a gap


# Steps are taken one by one, so more would take minutes and show only the model's climate.
LONGEST_FORECAST = 100_000


class FilterStream:
    """A filter that takes one step at a time, in constant time and memory. See `NPSEM.stream`."""

    def __init__(self, model: Estimates, start: Any, level: float, seed: int) -> None:
        config, encoder, fitted = model.config, model.encoder, model.estimates(model.forms())
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        if isinstance(config.H, Tensor) and config.H.ndim == 3:
            raise InputError("A stream needs one H for all steps. Use model.filter(y, H=...).")
        self.units, codes = model.units, model.source and model.source["reading"].get("missing")
        self.codes = codes if isinstance(codes, list) else None
        self.first: float | None = None  # the first step's place in time, once that is known
        self.config, self.level = config, level
        self.reach = NormalDist().inv_cdf(0.5 + level / 2)
        self.encoder, self.model_digest = encoder, digest(model.standard_Q, model.standard_R)
        self.shift, self.spread = host(encoder.states.shift), host(encoder.states.spread)
        self.centre, self.unit = host(encoder.observations.shift), host(encoder.observations.spread)
        H = None
        if isinstance(config.H, Tensor):
            H = config.H
            self.centre = host(config.H) @ self.shift
        dt = model._told_step(len(self.shift), encoder.covariate_count, encoder.user_dtype)
        self.filter = LiveFilter(fitted, H, seed, dt)
        self.state = self.filter.begun(fitted.trend.baseline.end, placed=False)
        if start is not None:
            if encoder.clock is None:
                raise InputError("The model was fitted without a time index. Leave `start` out.")
            self.state, self.first = self._before(start, None)

    @property
    def steps(self) -> int:
        """How many it has taken."""
        return self.state.steps

    @insulated
    def update(self, y: Any, covariates: Any = None, *, time: Any = None, R: Any = None) -> Update:
        """Take the next step. If that raises, the stream stays as it was.

        Args:
            y: its values (p,), with NaN where missing.
            covariates: its covariates (c,), if the fit had any.
            time: its time, or without a time index its number. Steps that were skipped since the
                last one are a gap, across which covariates are interpolated.
            R: its known variances (p,), or their matrix (p, p).

        Returns:
            The present mean, band and surprise.
        """
        encoder = self.encoder
        encoder.check_covariates_given(covariates)
        row = self._modelled(y, "y", self.units, encoder.names, len(self.unit))
        if self.config.has_columns:
            check_values(self.config, self._as_sequence(row[None]), self.steps)
        values = (row - self.centre) / self.unit
        known = np.zeros(0)
        if covariates is not None:
            known = self._modelled(
                covariates,
                "covariates",
                self.units.of_covariates,
                encoder.covariate_names,
                encoder.covariate_count,
            )
            if np.isnan(known).any():
                raise InputError("covariates have a missing value (NaN). Give the last known one.")
            encoder.check_range(torch.from_numpy(known)[None])
        given = torch.from_numpy(values.clip(-FARTHEST_VALUE, FARTHEST_VALUE))
        noise, driving = None if R is None else self._noise(R, row), torch.from_numpy(known)
        state, first = (self.state, self.first) if time is None else self._before(time, driving)
        state, found = self.filter.step(state, given, driving, noise)
        flat = host(torch.cat([found.mean, found.variance, found.surprise], 1))[0]
        size = len(self.shift)
        check_finite(np.isfinite(flat[: 2 * size]).all())
        self.state, self.first = state, first
        mean = self.shift + self.spread * flat[:size]
        std = self.spread * np.sqrt(flat[size : 2 * size])
        surprise = np.where(np.isnan(values), np.nan, flat[2 * size :])
        parts = [mean, std, mean - self.reach * std, mean + self.reach * std, surprise]
        if self.filter.tracker.columns and self.config.direct:
            parts = [*self._in_range(found, state.tracks), surprise]
        update = Update(*(torch.from_numpy(part.astype(encoder.dtype_name)) for part in parts))
        if not (self.units and encoder.names):
            return update
        moments = self.units.moments(update.mean, update.std, encoder.names)
        band = self.units.band(update[2:4], moments, self.level, encoder.names)
        return Update(*moments, *band, update.surprise)

    @insulated
    def skip_to(self, time: Any) -> None:
        """Take the steps before a time as a gap, with the last covariates held.

        Args:
            time: that of the next update.
        """
        if self.first is None and self.steps:
            warn(
                "This stream was never told a time, so its next step is taken to be at `start`, "
                "with no gap before it. Give start= when a stream begins, or time= to update."
            )
        self.state, self.first = self._before(time, None)

    def _before(self, time: Any, covariates: Tensor | None) -> tuple[LiveState, float]:
        """Return the state at the step before `time`, and the place in time of the first step."""
        state, place = self.state, self._place_of(time)
        if not state.steps and (self.first is None or covariates is None):
            return state if self.encoder.clock is None else self.filter.begun(place, True), place
        first = place - state.steps if self.first is None else self.first
        skipped = round(ahead := place - first - state.steps)
        if skipped < 0 or abs(ahead - skipped) > STRAYING or skipped > LONGEST_FORECAST:
            raise InputError(
                f"The time {time} lies {ahead + 1:.6g} steps after the stream's last. Give each "
                f"step once, in order, on the model's grid, and within {LONGEST_FORECAST:,} steps."
            )
        last = covariates if state.covariates is None else state.covariates[-1]
        assert last is not None
        nothing = torch.full((len(self.unit),), torch.nan, dtype=torch.float64)
        for step in range(1, skipped + 1):
            between = last if covariates is None else last.lerp(covariates, step / (skipped + 1))
            state = self.filter.step(state, nothing, between)[0]
        return state, first

    def _place_of(self, time: Any) -> float:
        clock, numeric = self.encoder.clock, isinstance(time, Real)
        if clock is None:
            if not numeric or not math.isfinite(time):
                raise InputError(
                    f"The model was fitted without an even time index, so it cannot place "
                    f"{time!r}. Give the step's number."
                )
            return float(time)
        try:
            single = isinstance(time, pd.Period | timedelta | np.timedelta64)
            index = pd.Index([time]) if single else pd.DatetimeIndex([time])
        except (TypeError, ValueError):
            index = None
        if self.filter.model.trend.baseline.follows_time:
            index = self.encoder.in_own_zone(index)
        if numeric or (place := clock.position(index)) is None:
            raise InputError(f"{time!r} is not a time. Give one such as '2024-01-31 18:00'.")
        return place

    def _noise(self, R: Any, row: np.ndarray) -> Tensor:
        if self.config.decoder is not None:
            raise InputError("A decoder takes no R for each step. Leave R= out of the call.")
        R = pd.Series(R) if isinstance(R, dict) else R
        R = paired_noise(R, [None], 1, self.encoder.names, "Q") if is_labelled(R) else R
        given, width = read_per_step(R, "R").squeeze(), len(row)
        if given.shape not in ((), (width,), (width, width)):
            raise InputError(
                f"R must be one step's: a number, ({width},) variances or a ({width}, {width}) "
                f"matrix. It has shape {tuple(given.shape)}."
            )
        (matrix,) = per_step_R(given[None], self._as_sequence(row[None]))
        return matrix / torch.from_numpy(np.outer(self.unit, self.unit))

    def _as_sequence(self, rows: np.ndarray) -> Sequences:
        names = self.encoder.names
        return Sequences(torch.from_numpy(rows), [len(rows)], names, [None], torch.float64, False)

    def _modelled(
        self, given: Any, role: str, units: Units, names: list[str] | None, width: int
    ) -> np.ndarray:
        names = units.file_names(names)
        row = _row(given, role, names, len(names or ()) or width)
        if self.codes is not None:
            row = blank_codes(row, role, self.codes, lambda _: None)
        elif role == "y" and abs(row).max(initial=0, where=row == row) >= 99:
            middle, spread = self.centre, self.unit
            if units and self.encoder.names:
                middle, spread = map(
                    host,
                    units.moments(torch.tensor(middle), torch.tensor(spread), self.encoder.names),
                )
            far = abs(row - middle) > FAR_OUT * spread
            row[[place for place in np.flatnonzero(far) if is_spelled_like_code(row[place])]] = (
                np.nan
            )
        return units.modelled(torch.from_numpy(row), names).numpy() if units else row

    def _in_range(self, found: Filtered, tracks: Tracks) -> Any:
        """Return the state's mean, deviation and band (4, d), through the columns' transforms."""
        model, shares, rows = self.filter.model, (0.5 - self.level / 2, 0.5 + self.level / 2), []
        pairs = zip(model.observation.measures, tracks.seen.T, strict=True)
        ends = torch.from_numpy(
            np.array([[measure.range_with(*seen[:2]) for measure, seen in pairs]])
        )
        parts = found.mean, found.variance, found.noise, ends, found.particles[0, :0]
        for law in model.observation.law(model, *parts, 0).columns:
            rows.append(torch.cat([*law.state_moments(), *map(law.state_quantile, shares)]))
        return host(torch.stack(rows, 1))

    def save(self, path: PathLike) -> None:
        """Write where the stream stands. `model.stream(resume=path)` goes on from there.

        Args:
            path: the file, which is replaced whole or not at all.
        """
        state = self.state
        arrays: list[Tensor | None] = [None, None]
        if state.tracks.done:
            histories, covariance = state.belief
            spread = (
                histories.new_zeros(2 * histories.shape[2:])
                if covariance is None
                else covariance[0]
            )
            arrays = [histories[0].cpu().clone(), spread.cpu().clone()]
        contents: dict[str, Any] = {
            "model": self.model_digest,
            "first": self.first,
            "place": [state.steps, float(state.origin)],
            "arrays": [*arrays, state.covariates, state.record],
            "generator": json.dumps(
                np.random.PCG64().state | {"state": {"state": self.filter.seed, "inc": 1}}
            ),
        }
        if (tracks := state.tracks).done and tracks.whole:
            beliefs = [[*map(torch.tensor, belief or ())] for belief in tracks.whole + tracks.alone]
            contents["tracks"] = [tracks.done, *map(torch.tensor, tracks[1:3]), beliefs]
        write_file(path, "stream", contents)

    def restore(self, path: PathLike) -> None:
        """Go on from a file.

        Args:
            path: one that `save` wrote, under the same model.
        """
        stored = read_file(path, "stream")
        with contents_checked(path):
            if stored["model"] != self.model_digest:
                raise InputError(f"{path} is a stream of another model. Load that model first.")
            means, covariance, covariates, record = stored["arrays"]
            live, seed = self.filter, json.loads(stored["generator"])["state"]["state"]
            live = LiveFilter(live.model, live.H, seed, live.dt)
            if record is not None and not len(record):
                record = live.begun(0.0, placed=False).record
            steps, origin = stored["place"]
            belief, tracks = live.tracker.begun()
            if means is not None:
                belief, tracks = (
                    self._belief(live, means, covariance),
                    tracks._replace(done=live.lead + steps),
                )
            tracks = _tracks(*stored["tracks"]) if "tracks" in stored else tracks
            self.filter, self.first = live, stored.get("first")
            self.state = LiveState(steps, origin, belief, tracks, covariates, record)

    @staticmethod
    def _belief(live: LiveFilter, means: Tensor, covariance: Tensor) -> Belief:
        """A file holds equally likely Gaussians (N, D) of one covariance, which may be zero."""
        device = precise(live.model.Q).device
        if not isinstance(runner := live.tracker.runner, ParticleFilter):
            return Belief(means[None].to(device), covariance[None].to(device))
        count, rng = runner.particles, np.random.default_rng(live.seed)
        spread = rng.multivariate_normal(np.zeros(len(covariance)), covariance.numpy(), count)
        cloud = means[torch.arange(count) * len(means) // count] + torch.from_numpy(spread)
        return Belief(cloud[None].to(device), None)


def _tracks(done: int, seen: Tensor, offsets: Tensor, beliefs: list[list[Tensor]]) -> Tracks:
    both: list[Any] = [de_jong.ColumnBelief(*map(host, belief)) for belief in beliefs]
    return Tracks(done, host(seen), host(offsets), both[: seen.shape[1]], both[seen.shape[1] :])


def _row(given: Any, role: str, names: list[str] | None, width: int) -> np.ndarray:
    if isinstance(given, pd.Series | dict) and names and set(names) <= set(map(str, given.keys())):
        given = [*map({str(name): value for name, value in given.items()}.get, names)]
    plain = isinstance(given, float) or (type(given) is np.ndarray and given.dtype.kind == "f")
    row = np.atleast_1d(
        given
        if plain
        else as_array(np.array(given) if isinstance(given, pd.Series) else given, role)
    )
    if row.shape != (width,):
        raise InputError(
            f"{role} must be one step, of shape ({width},), but has shape {row.shape}."
        )
    if (abs(row) > LARGEST_VALUE if row.dtype == np.float64 else np.isinf(row)).any():
        raise InputError(
            f"{role} has an infinite value. Replace it with NaN to mark it as missing."
        )
    return row.astype(np.float64)
