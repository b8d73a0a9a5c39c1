"""The live filter as users hold it: in their units, on their clock, and able to be saved."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.estimates import Estimates
from torchnpsem.api.given import Given, Known
from torchnpsem.api.posterior import Posterior, posteriors
from torchnpsem.api.units import Units
from torchnpsem.config import AUTO
from torchnpsem.data.clock import STRAYING
from torchnpsem.data.encoding import FARTHEST_VALUE, per_step_R
from torchnpsem.data.inputs import LARGEST_VALUE, Sequences
from torchnpsem.data.options import by_column, check_values, read_per_step
from torchnpsem.errors import InputError, check_count, warn
from torchnpsem.inference.live import LiveFilter, LiveState
from torchnpsem.io.containers import as_array, is_labelled, paired_noise
from torchnpsem.io.files import PathLike
from torchnpsem.io.numbers import blank_codes, is_spelled_like_code
from torchnpsem.kernels import de_jong
from torchnpsem.runtime import WORKING_COPIES, check_size, host, insulated, plain_settings, precise
from torchnpsem.sampling import make_generator, resolve_seed
from torchnpsem.smoothers.particle_filter import ParticleFilter
from torchnpsem.ssm.law import ColumnLaw
from torchnpsem.ssm.rows import Belief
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


# More would fill the memory with paths, and show only the model's climate.
LONGEST_FORECAST = 100_000


def check_steps_ahead(steps: int, Q: Tensor) -> None:
    if check_count("steps", steps) > LONGEST_FORECAST:
        raise InputError(f"steps={steps} is above the limit of {LONGEST_FORECAST}. Use fewer.")
    check_size("steps", steps, WORKING_COPIES**2 * len(Q), Q.device)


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
        self.names, self.driven, self.known = (
            encoder.names,
            encoder.covariate_count,
            Known.of(encoder, model.source),
        )
        stated = (
            by_column(config, self.names, len(encoder.observations)) if config.has_columns else []
        )
        self.checks_values = any(
            family not in (AUTO, "gaussian") or any(end is not None for end in ends)
            for family, ends in stated
        )
        self.shift, self.spread = host(encoder.states.shift), host(encoder.states.spread)
        H = config.H if isinstance(config.H, Tensor) else None
        dt = model._told_step(len(self.shift), encoder.covariate_count, encoder.user_dtype)
        self.excess = (
            np.array([own.excess for own in fitted.noise.volatilities])
            ** fitted.observation.tails.is_gaussian
        )
        self.filter = LiveFilter(fitted, H, seed, dt)
        self.centre, self.unit, self.dtype = (
            self.filter.centre,
            self.filter.unit,
            encoder.dtype_name,
        )
        self.state = self.filter.begun(fitted.trend.baseline.end, placed=False)
        if start is not None:
            if encoder.clock is None:
                raise InputError("The model was fitted without a time index. Leave `start` out.")
            self.state, self.first = self._before(start, None)

    @property
    def steps(self) -> int:
        """How many it has taken."""
        return self.state.steps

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
        row = self._modelled(y, "y", self.units, self.names, len(self.unit))
        if self.checks_values:
            with plain_settings():
                check_values(self.config, self._as_sequence(row[None]), self.steps)
        values = ((row - self.centre) / self.unit).clip(-FARTHEST_VALUE, FARTHEST_VALUE)
        driving = self._covariates(covariates) if covariates is not None or self.driven else row[:0]
        noise = None if R is None else self._noise(R, row)
        state, first = (self.state, self.first) if time is None else self._before(time, driving)
        state, found = self.filter.step(state, values, driving, noise)
        mean, variance = found.mean[0], found.variance[0]
        check_finite(math.isfinite((mean + variance).sum()))
        self.state, self.first = state, first
        if self.filter.columns and self.config.direct:
            parts = self._in_range(mean, variance, state.tracks.seen)
        else:
            mean, std = self.shift + self.spread * mean, self.spread * np.sqrt(variance)
            parts = mean, std, mean - self.reach * std, mean + self.reach * std
        surprise = found.surprise[0] + 0 * values
        update = Update(*(torch.from_numpy(part.astype(self.dtype)) for part in (*parts, surprise)))
        if not (self.units and encoder.names):
            return update
        with plain_settings():
            moments = self.units.moments(update.mean, update.std, encoder.names)
            band = self.units.band(update[2:4], moments, self.level, encoder.names)
        return Update(*moments, *band, update.surprise)

    @insulated
    def forecast(
        self, steps: int = 1, future_covariates: Any = None, *, seed: int | None = None
    ) -> Posterior:
        """Predict the state over the steps after the last update. The stream does not move.

        Args:
            steps: how far to look ahead.
            future_covariates: (steps, c), if the fit had any.
            seed: makes the result repeatable. None takes it from the stream's own.

        Returns:
            A `Posterior` of `steps` steps. They are numbered from the stream's first, unless it
            was told a time.
        """
        check_steps_ahead(steps, self.filter.model.Q)
        if not self.steps:
            raise InputError("The stream has taken no step yet. Call update first.")
        encoder, index = self.encoder, self._times_ahead(steps)
        blank = np.full((steps, len(self.unit)), np.nan)
        y = Sequences(
            torch.from_numpy(blank), [steps], self.names, [index], encoder.user_dtype, False
        )
        given, driving = Given(y, None, self.units, self.known), blank[:, :0]
        if future_covariates is None and self.driven:
            raise InputError(
                f"A forecast needs the covariates of the {steps} future steps too. Pass them "
                "as future_covariates=."
            )
        if read := given.read_covariates(future_covariates, [steps]):
            encoder.check_range(ahead := self.units.of_covariates.on(read).values)
            driving = ahead.numpy()
        key = (self.filter.seed, self.steps) if seed is None else (resolve_seed(seed),)
        summary = self.filter.forecast(
            self.state, driving, make_generator(self.filter.model.Q.device, *key)
        )
        shown = replace(y, values=y.values[:, :1].expand(-1, self.known.width or 0))
        return replace(given, y=shown).forecasts(posteriors(self.config, encoder, summary, y))

    def _times_ahead(self, steps: int) -> pd.Index:
        clock, first = self.encoder.clock, (self.first or 0) + self.steps
        if clock is None or self.first is None:
            return pd.RangeIndex(round(first), round(first) + steps)
        return clock.times(first + np.arange(steps), self.encoder.zone)

    @insulated
    def _covariates(self, given: Any) -> np.ndarray:
        encoder = self.encoder
        encoder.check_covariates_given(given)
        units, names = self.units.of_covariates, encoder.covariate_names
        known = self._modelled(given, "covariates", units, names, encoder.covariate_count)
        if np.isnan(known).any():
            raise InputError("covariates have a missing value (NaN). Give the last known one.")
        encoder.check_range(torch.from_numpy(known)[None])
        return known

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

    def _before(self, time: Any, covariates: np.ndarray | None) -> tuple[LiveState, float]:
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
        nothing = np.nan * self.unit
        for step in range(1, skipped + 1):
            between = (
                last if covariates is None else last + (covariates - last) * step / (skipped + 1)
            )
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

    @insulated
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
        return insulated(units.modelled)(torch.from_numpy(row), names).numpy() if units else row

    def _in_range(self, mean: Any, variance: Any, seen: np.ndarray) -> Any:
        """Return the state's mean, deviation and band (4, d), through the columns' transforms."""
        found, shares = np.empty((4, len(mean))), (0.5 - self.level / 2, 0.5 + self.level / 2)
        variance = variance * self.excess
        for own, measure in self.filter.model.observation.alike:
            ends: Any = measure.range_with(seen[0, own], seen[1, own])
            law = ColumnLaw(measure, mean[own], variance[own], variance[:0], ends, True)
            found[:, own] = *law.state_moments(), *map(law.state_quantile, shares)
        return found

    def save(self, path: PathLike) -> None:
        """Write where the stream stands. `model.stream(resume=path)` goes on from there.

        Args:
            path: the file, which is replaced whole or not at all.
        """
        write_file(path, "stream", self._contents())

    def _contents(self) -> dict[str, Any]:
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
            "arrays": [*arrays, *(x if x is None else torch.tensor(x) for x in state[4:])],
            "generator": json.dumps(
                np.random.PCG64().state | {"state": {"state": self.filter.seed, "inc": 1}}
            ),
        }
        if (tracks := state.tracks).done and (columns := self.filter.columns):
            beliefs = [[*map(torch.tensor, own)] for own in columns.apart(tracks)]
            offsets = torch.zeros(self.filter.model.order, len(columns), dtype=torch.float64)
            contents["tracks"] = [tracks.done, torch.tensor(tracks.seen), offsets, beliefs]
        return contents

    def restore(self, path: PathLike) -> None:
        """Go on from a file.

        Args:
            path: one that `save` wrote, under the same model.
        """
        stored = read_file(path, "stream")
        with contents_checked(path):
            if stored["model"] != self.model_digest:
                raise InputError(f"{path} is a stream of another model. Load that model first.")
            means, covariance = stored["arrays"][:2]
            covariates, record = (x if x is None else host(x) for x in stored["arrays"][2:])
            live, seed = self.filter, json.loads(stored["generator"])["state"]["state"]
            live = LiveFilter(live.model, live.H, seed, live.dt)
            if record is not None and not len(record):
                record = live.begun(0.0, placed=False).record
            steps, origin = stored["place"]
            belief, tracks = live.begun(0.0, True)[2:4]
            if means is not None:
                belief, tracks = (
                    self._belief(live, means, covariance),
                    tracks._replace(done=live.lead + steps),
                )
            if "tracks" in stored:
                done, seen, _, beliefs = stored["tracks"]
                beliefs = [de_jong.ColumnBelief(*map(host, own)) for own in beliefs]
                tracks = live.columns.together(done, host(seen), beliefs)
            self.filter, self.first = live, stored.get("first")
            self.state = LiveState(steps, origin, belief, tracks, covariates, record)

    @staticmethod
    def _belief(live: LiveFilter, means: Tensor, covariance: Tensor) -> Belief:
        """A file holds equally likely Gaussians (N, D) of one covariance, which may be zero."""
        device = precise(live.model.Q).device
        if not isinstance(runner := live.runner, ParticleFilter):
            return Belief(means[None].to(device), covariance[None].to(device))
        count, rng = runner.particles, np.random.default_rng(live.seed)
        spread = rng.multivariate_normal(np.zeros(len(covariance)), covariance.numpy(), count)
        cloud = means[torch.arange(count) * len(means) // count] + torch.from_numpy(spread)
        return Belief(cloud[None].to(device), None)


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


class OpeningStream(FilterStream):
    """That of a model that needs no fit, and so takes its units from the first values."""

    def __init__(self, opener: Callable[[Any, Any], Estimates], *given: Any) -> None:
        self.opener, self.given = opener, given
        self.opening: list[Any] | None = None
        self.waiting: list[tuple[Any, Any, Any]] = []  # the steps before any value

    @property
    def steps(self) -> int:
        return self.state.steps if self.opening else len(self.waiting)

    def update(self, y: Any, covariates: Any = None, *, time: Any = None, R: Any = None) -> Update:
        if not self.opening:
            opening: list[Any] = [_plain(part) for part in (y, covariates)]
            values = np.array(opening[0][0])
            if np.isnan(values).all():
                self.waiting.append((y, covariates, time))
                return Update(*torch.from_numpy(values).expand(5, -1))
            self._open(opening)
            for blank, driving, moment in self.waiting:
                super().update(blank, driving, time=moment)
        return super().update(y, covariates, time=time, R=R)

    def forecast(self, steps: int = 1, future_covariates: Any = None, **options: Any) -> Posterior:
        self._check_open()
        return super().forecast(steps, future_covariates, **options)

    def skip_to(self, time: Any) -> None:
        self._check_open()
        super().skip_to(time)

    def _contents(self) -> dict[str, Any]:
        self._check_open()
        return super()._contents() | {"opening": self.opening}

    def restore(self, path: PathLike) -> None:
        if (opening := read_file(path, "stream").get("opening")) is None:
            raise InputError(f"{path} is a stream of a fitted model. Load that model first.")
        self._open(opening)
        super().restore(path)

    @insulated
    def _open(self, opening: list[Any]) -> None:
        parts = (
            x and (pd.Series(x[0], x[1], x[2]) if x[1] else np.array(x[0], x[2])) for x in opening
        )
        super().__init__(self.opener(*parts), *self.given)
        self.opening = opening

    def _check_open(self) -> None:
        if not self.opening:
            raise InputError("The stream has seen no value yet. Call update first.")


def _plain(row: Any) -> list[Any] | None:
    """Return its values, names and type, as a file can hold them."""
    if row is None:
        return None
    names = [*map(str, row.keys())] if isinstance(row, pd.Series | dict) else None
    values = as_array(pd.Series(row).to_numpy() if names else row, "y").ravel()
    return [values.tolist(), names, values.dtype.name]
