"""Between a file's units and those that are modelled: logarithms, and angles as sine and cosine.

Quantiles pass through a logarithm unchanged, and means and variances by the log-normal law.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchnpsem.api.posterior import Posterior
from torchnpsem.data.inputs import Sequences
from torchnpsem.errors import InputError, warn
from torchnpsem.io.containers import as_array, as_pandas

SINE, COSINE = " (sine)", " (cosine)"


@dataclass(frozen=True, repr=False, eq=False)
class _InFileUnits(Posterior):
    """Quantiles carry over through exp, so a band is that of the modelled values."""

    band: Callable[[float, bool], tuple[Tensor, Tensor]] = field(kw_only=True)
    measurements: Callable[[], Tensor] = field(kw_only=True)

    @cached_property
    def observation_samples(self) -> Tensor:
        return self.measurements()

    def interval(self, level: float = 0.95, observed: bool = False) -> tuple[Tensor, Tensor]:
        return self.band(level, observed)


@dataclass(frozen=True)
class Units:
    """The names of the columns under each transform."""

    log: tuple[str, ...] = ()
    log1p: tuple[str, ...] = ()
    angles: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(set(names := (*self.log, *self.log1p, *self.angles))) < len(names):
            raise InputError(f"A column is named twice in --log, --log1p and --angles: {names}.")

    def modelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for name, values in frame.items():
            if name in self.angles:
                columns[f"{name}{SINE}"] = np.sin(np.radians(values))
                columns[f"{name}{COSINE}"] = np.cos(np.radians(values))
            elif name in (*self.log, *self.log1p):
                columns[name] = _logarithm(values, name in self.log1p)
            else:
                columns[name] = values
        modelled = pd.DataFrame(columns, frame.index)
        modelled.attrs = frame.attrs
        return modelled

    def labels(self, names: Sequence[str]) -> list[str]:
        """Say of modelled columns which are logarithms."""
        kinds = {name: kind for kind in ("log", "log1p") for name in getattr(self, kind)}
        return [f"{kinds[name]} {name}" if name in kinds else name for name in names]

    def in_file_units(self, values: Tensor, names: Sequence[str]) -> Tensor:
        """Undo the logarithms in values (..., p) whose columns have these `names`."""
        logged, shifted = (
            values.new_tensor([name in group for name in names])
            for group in (self.log + self.log1p, self.log1p)
        )
        return (values.exp() - shifted).where(logged > 0, values)

    def restored(self, posterior: Posterior) -> Posterior:
        """Return a posterior in the file's units. An angle's band may reach past 0 or 360."""
        names = posterior.names
        if not set(names) & {*self.log, *self.log1p, *(name + SINE for name in self.angles)}:
            return posterior
        kept = [
            place
            for place, name in enumerate(names)
            if name.removesuffix(COSINE) not in self.angles
        ]
        turning = [place for place in kept if names[place].removesuffix(SINE) in self.angles]
        restore = partial(self.in_file_units, names=names)
        logged = posterior.mean.new_tensor([name in self.log + self.log1p for name in names]) > 0

        def moments(mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
            middle = mean + logged * std.square() / 2  # of a log-normal law
            mean = restore(middle)
            spread = (middle.exp() * std.square().expm1().sqrt()).where(logged, std)
            for place in turning:
                sine, cosine = middle[:, place : place + 2].T
                across = (std[:, place] * cosine).hypot(std[:, place + 1] * sine)
                mean[:, place] = sine.atan2(cosine).rad2deg() % 360
                spread[:, place] = across.atan2(sine.square() + cosine.square()).rad2deg()
            return mean[:, kept], spread[:, kept]

        def values_of(modelled: Tensor) -> Tensor:
            values = restore(modelled)
            for place in turning:
                values[..., place] = (
                    modelled[..., place].atan2(modelled[..., place + 1]).rad2deg() % 360
                )
            return values[..., kept]

        def band(level: float, observed: bool) -> tuple[Tensor, Tensor]:
            lower, upper = (
                restore(bound)[:, kept] for bound in posterior.interval(level, observed)
            )
            centre, spread = measured if observed else state
            reach = (NormalDist().inv_cdf(0.5 + level / 2) * spread).clamp_max(180)
            angular = centre.new_tensor([place in turning for place in kept]) > 0
            return (centre - reach).where(angular, lower), (centre + reach).where(angular, upper)

        assert posterior.observation_mean is not None and posterior.observation_std is not None
        state = moments(posterior.mean, posterior.std)
        measured = moments(posterior.observation_mean, posterior.observation_std)
        shown = [
            names[place].removesuffix(SINE) if place in turning else names[place] for place in kept
        ]
        outlying = posterior.outlier_probability
        return _InFileUnits(
            *state,
            values_of(posterior.samples),
            values_of(posterior.observations),
            shown,
            shown,
            posterior.index,
            None if outlying is None else outlying[:, kept],
            *measured,
            None
            if posterior.past is None
            else pd.DataFrame(
                values_of(logged.new_tensor(posterior.past.to_numpy(), dtype=posterior.mean.dtype))
                .cpu()
                .numpy(),
                posterior.past.index,
            ),
            band=band,
            measurements=lambda: values_of(posterior.observation_samples),
            components={name: part[:, kept] for name, part in posterior.components.items()},
            component_stds={name: part[:, kept] for name, part in posterior.component_stds.items()},
        )


def _logarithm(values: pd.Series, shifted: bool) -> pd.Series:
    bad = values[values <= -shifted]
    if len(bad):
        flag, least = ("--log1p", "-1") if shifted else ("--log", "zero")
        other = f"Use --log1p {values.name} instead" if bad.min() > -1 else f"Drop {flag}"
        raise InputError(
            f"{flag} {values.name} needs values above {least}, but {len(bad)} are not, the first "
            f"{bad.iloc[0]:g} at {bad.index[0]}. {other}, or list them in --missing."
        )
    return np.log1p(values) if shifted else np.log(values)


class FileUnits:
    """A fitted model's `smooth`, `filter`, `forecast` and `stream`, in the units of its file."""

    def __init__(self, model: Any, units: Units) -> None:
        self.model, self.units = model, units

    def smooth(self, y: Any, covariates: Any = None, **options: Any) -> Any:
        return self._restored(self.model.smooth(*self._modelled(y, covariates), **options))

    def filter(self, y: Any, covariates: Any = None, **options: Any) -> Any:
        return self._restored(self.model.filter(*self._modelled(y, covariates), **options))

    def stream(self, **options: Any) -> Any:
        stream = self.model.stream(**options)
        return stream if self.units == Units() else StreamInFileUnits(stream, self)

    def forecast(
        self,
        y: Any,
        steps: int = 1,
        covariates: Any = None,
        *,
        future_covariates: Any = None,
        **options: Any,
    ) -> Any:
        y, past, future = self._modelled(y, covariates, future_covariates)
        return self._restored(
            self.model.forecast(y, steps, past, future_covariates=future, **options)
        )

    def _modelled(self, y: Any, *covariates: Any) -> list[Any]:
        def of(data: Any, role: str) -> Any:
            if data is None or isinstance(data, list | tuple):
                return data and [of(part, role) for part in data]
            names, data = list(self.model.source["columns"][role]), as_pandas(data)
            if not isinstance(data, pd.DataFrame):
                rows = as_array(data, role).reshape(len(data), -1)
                data = pd.DataFrame(rows, getattr(data, "index", None), names[: rows.shape[1]])
            return self.units.modelled(data)

        if self.units == Units():
            return [y, *covariates]
        return [of(y, "values"), *(of(part, "covariates") for part in covariates)]

    def _restored(self, found: Any) -> Any:
        return (
            [*map(self.units.restored, found)]
            if isinstance(found, list)
            else self.units.restored(found)
        )


class StreamInFileUnits:
    """A stream whose `update` takes and gives the file's units. R stays on the modelled scale."""

    def __init__(self, stream: Any, owner: FileUnits) -> None:
        self.stream, self.owner = stream, owner
        self.save, self.restore, self.skip_to = stream.save, stream.restore, stream.skip_to

    @property
    def steps(self) -> int:
        return self.stream.steps

    def update(self, y: Any, covariates: Any = None, **options: Any) -> Any:
        def as_row(given: Any) -> Any:
            labelled = isinstance(given, pd.Series | dict)
            return (
                pd.DataFrame([dict(given)]) if labelled else np.ma.atleast_2d(as_array(given, "y"))
            )

        rows = self.owner._modelled(as_row(y), None if covariates is None else as_row(covariates))
        found = self.stream.update(
            *(row if row is None else row.iloc[0] for row in rows), **options
        )
        names, mean, std = self.stream.encoder.names, found.mean[None], found.std[None]
        units, index = self.owner.units, pd.RangeIndex(1)
        whole = units.restored(
            Posterior(mean, std, mean[:0, None], mean, names, names, index, None, mean, std)
        )
        lower, upper = (end[0] for end in whole.interval(self.stream.level))
        if not units.angles:  # The stream's own band knows the bounds and the transform.
            lower, upper = (units.in_file_units(end, names) for end in (found.lower, found.upper))
        return found._replace(mean=whole.mean[0], std=whole.std[0], lower=lower, upper=upper)


def check_not_raw(units: Units, sequences: Sequences, centres: Tensor, spreads: Tensor) -> None:
    """Warn where values would suit the model far better as their logarithms."""
    for name, values, centre, spread in zip(
        sequences.names or (), sequences.values.T, centres.tolist(), spreads.tolist(), strict=False
    ):
        if name in units.log + units.log1p and (values := values[~values.isnan()]).numel() > 4:
            logs = (values + (name in units.log1p)).log()
            given, taken = (
                ((part - centre) / spread).square().mean().sqrt() for part in (values, logs)
            )
            if given > 2 and taken < given / 1.6:
                warn(
                    f"The model was fitted on the logarithm of {name!r}, but these values look "
                    "raw. Use model.file_units.smooth, .filter, .forecast or .stream, which take "
                    "the file's units."
                )
