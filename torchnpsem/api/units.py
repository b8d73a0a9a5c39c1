"""Between the user's units and those that are modelled.

A column may be modelled as its logarithm, an angle as its sine and cosine, and a copy of another
not at all. Quantiles pass through a logarithm unchanged, and moments by the log-normal law.
"""

import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from itertools import starmap
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.posterior import Posterior
from torchnpsem.data.inputs import Sequences
from torchnpsem.data.options import place_of
from torchnpsem.errors import InputError
from torchnpsem.io.merging import is_angle, wraps_round
from torchnpsem.io.options import NONE, ReadOptions
from torchnpsem.io.reader import spelled_as
from torchnpsem.storage.module import Source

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


class Copy(NamedTuple):
    """A column that is another in other units, and so no second measurement."""

    place: int
    name: str
    original: str
    gain: float
    offset: float
    slack: float  # how far the two may differ


@dataclass(frozen=True)
class Units:
    """The names of the columns under each transform. Values have their columns last."""

    log: tuple[str, ...] = ()
    log1p: tuple[str, ...] = ()
    angles: tuple[str, ...] = ()
    copies: tuple[Copy, ...] = ()

    def __post_init__(self) -> None:
        if len(set(names := (*self.log, *self.log1p, *self.angles))) < len(names):
            raise InputError(f"A column is named twice in --log, --log1p and --angles: {names}.")

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @staticmethod
    def of(source: Source | None) -> "Units":
        columns = source["columns"] if source else {}
        log, log1p, angles, copies = (tuple(columns.get(kind.name, ())) for kind in fields(Units))
        return Units(log, log1p, angles, tuple(starmap(Copy, copies)))

    @staticmethod
    def named(known: Sequence[str], *asked: Sequence[str] | None) -> "Units":
        """Spell the columns that are `asked` for as they are `known`."""
        log, log1p, angles = (
            spelled_as([x for x in names or () if x != NONE], known) for names in asked
        )
        return Units(log, log1p, angles)

    @property
    def of_covariates(self) -> "Units":
        return replace(self, copies=())

    def modelled_names(self, names: Sequence[str]) -> list[str]:
        kept = [name for name in names if name not in [copy.name for copy in self.copies]]
        return [
            name + end
            for name in kept
            for end in ((SINE, COSINE) if name in self.angles else ("",))
        ]

    def file_names(self, modelled: list[str] | None) -> list[str] | None:
        if not (self and modelled):
            return modelled
        turned = {name + SINE: name for name in self.angles}
        names = [
            turned.get(name, name)
            for name in modelled
            if name.removesuffix(COSINE) not in self.angles
        ]
        for copy in self.copies:
            names.insert(copy.place, copy.name)
        return names

    def labels(self, names: Sequence[str]) -> list[str]:
        """Say of modelled columns which are logarithms."""
        kinds = {name: kind for kind in ("log", "log1p") for name in getattr(self, kind)}
        return [f"{kinds[name]} {name}" if name in kinds else name for name in names]

    def modelled(
        self,
        values: Tensor,
        names: Sequence[str] | None,
        place: Callable[[int], str] = "row {}".format,
    ) -> Tensor:
        if not (self and names):
            return values
        own = dict(zip(names, values.unbind(-1), strict=True))
        for copy in self.copies:
            first, second = own[copy.original], (own[copy.name] - copy.offset) / copy.gain
            for row in ((first - second).abs() > copy.slack).flatten().nonzero()[:1, 0].tolist():
                raise InputError(
                    f"In the fit, {copy.name!r} was {copy.original!r} in other units, but at "
                    f"{place(row)} it is not. Correct that, or fit on these data."
                )
            own[copy.original] = first.where(~first.isnan(), second)
        for name in names:
            if name in self.angles:
                turn = _applied("deg2rad", own[name])
                own[name + SINE], own[name + COSINE] = _applied("sin", turn), _applied("cos", turn)
            elif name in self.log + self.log1p:
                own[name] = _logarithm(own[name], name, name in self.log1p, place)
        return torch.stack([own[name] for name in self.modelled_names(names)], -1)

    def on(self, y: Sequences) -> Sequences:
        if not (self and y.names):
            return y
        names = self.modelled_names(y.names)
        stems = [name if name in y.names else name.rpartition(" (")[0] for name in names]
        beyond = None if y.beyond is None else y.beyond[:, [*map(y.names.index, stems)]]
        values = self.modelled(y.values, y.names, partial(place_of, y, first_row=0))
        return replace(y, values=values, names=names, beyond=beyond)

    def with_copies(self, values: Tensor, names: list[str] | None, power: int = 1) -> Tensor:
        """Give the copies a place among what scales as a column does, to this `power`."""
        parts = list(values.unbind(-1))
        for copy in self.copies:
            parts.insert(
                copy.place, copy.gain**power * values[..., (names or []).index(copy.original)]
            )
        return torch.stack(parts, -1) if self.copies else values

    def covariances(self, modelled: Tensor, names: list[str] | None) -> Tensor:
        """A copy has its original's noise, and a trace of its own."""
        whole = self.with_copies(self.with_copies(modelled, names).mT, names)
        for copy in self.copies:
            whole[..., copy.place, copy.place] += (copy.gain * copy.slack / 10) ** 2
        return whole

    def log_jacobian(self, y: Sequences) -> float:
        """Return what takes a log density of modelled values to that of the file's."""
        logged = [
            place for place, name in enumerate(y.names or ()) if name in self.log + self.log1p
        ]
        return -float(
            (y.values if y.beyond is None else y.values * (y.beyond == 0))[:, logged].nansum()
        )

    def in_file_units(self, values: Tensor, names: list[str] | None) -> Tensor:
        """Undo `modelled`, for values whose columns have these `names`."""
        if not (self and names):
            return values
        own = dict(zip(names, values.unbind(-1), strict=True))
        for name in names:
            if name in self.log + self.log1p:
                own[name] = own[name].expm1() if name in self.log1p else own[name].exp()
            elif (angle := name.removesuffix(SINE)) in self.angles:
                own[angle] = own[name].atan2(own[angle + COSINE]).rad2deg() % 360
        own |= {copy.name: copy.gain * own[copy.original] + copy.offset for copy in self.copies}
        return torch.stack([own[name] for name in self.file_names(names) or ()], -1)

    def moments(self, mean: Tensor, std: Tensor, names: list[str]) -> tuple[Tensor, Tensor]:
        logged = mean.new_tensor([name in self.log + self.log1p for name in names]) > 0
        middle = mean + logged * std.square() / 2  # of a log-normal law
        spreads = (middle.exp() * std.square().expm1().sqrt()).where(logged, std)
        own = dict(zip(names, spreads.unbind(-1), strict=True))
        for name in (name for name in self.angles if name + SINE in own):
            sine, cosine = (mean[..., names.index(name + end)] for end in (SINE, COSINE))
            across = (own[name + SINE] * cosine).hypot(own[name + COSINE] * sine)
            own[name] = across.atan2(sine.square() + cosine.square()).rad2deg()
        own |= {copy.name: abs(copy.gain) * own[copy.original] for copy in self.copies}
        shown = self.file_names(names) or ()
        return self.in_file_units(middle, names), torch.stack([own[name] for name in shown], -1)

    def band(
        self, ends: Iterable[Tensor], moments: tuple[Tensor, Tensor], level: float, names: list[str]
    ) -> tuple[Tensor, Tensor]:
        """Turn a band of modelled values into the file's units, where `moments` already are."""
        one, other = (self.in_file_units(end, names) for end in ends)
        centre, spread = moments
        reach = (NormalDist().inv_cdf(0.5 + level / 2) * spread).clamp_max(180)
        angular = (
            centre.new_tensor([name in self.angles for name in self.file_names(names) or ()]) > 0
        )
        return (centre - reach).where(angular, one.minimum(other)), (centre + reach).where(
            angular, one.maximum(other)
        )

    def restored(self, posterior: Posterior) -> Posterior:
        """Return a posterior in the file's units. An angle's band may reach past 0 or 360."""
        names, shown = posterior.names, self.file_names(posterior.names) or []
        if shown == names and not set(names) & {*self.log, *self.log1p}:
            return posterior
        restore, copies = partial(self.in_file_units, names=names), {x.name: x for x in self.copies}
        stems = [copies[name].original if name in copies else name for name in shown]
        kept = [names.index(name + SINE * (name in self.angles)) for name in stems]
        gains, offsets = posterior.mean.new_tensor(
            [copies[name][3:5] if name in copies else (1, 0) for name in shown]
        ).T
        assert posterior.observation_mean is not None and posterior.observation_std is not None
        state = self.moments(posterior.mean, posterior.std, names)
        measured = self.moments(posterior.observation_mean, posterior.observation_std, names)
        outlying, past, cloud = posterior.outlier_probability, posterior.past, posterior.particles
        return _InFileUnits(
            *state,
            restore(posterior.samples),
            restore(posterior.observations),
            shown,
            shown,
            posterior.index,
            None if outlying is None else outlying[:, kept],
            *measured,
            None
            if past is None
            else pd.DataFrame(restore(torch.tensor(past.to_numpy())).numpy(), past.index),
            particles=None if cloud is None else restore(cloud),
            log_weights=posterior.log_weights,
            band=lambda level, observed: self.band(
                posterior.interval(level, observed), measured if observed else state, level, names
            ),
            measurements=lambda: restore(posterior.observation_samples),
            components={
                name: part[:, kept] * gains + offsets * (name == "level")
                for name, part in posterior.components.items()
            },
            component_stds={
                name: part[:, kept] * gains.abs() for name, part in posterior.component_stds.items()
            },
        )


def _applied(function: str, values: Tensor) -> Tensor:
    """By NumPy where that serves, since a checkpoint knows its data to the last bit."""
    if values.requires_grad or not values.is_cpu:
        return getattr(torch, function)(values)
    return torch.as_tensor(getattr(np, function)(values.numpy().copy()))


def _logarithm(values: Tensor, name: str, shifted: bool, place: Callable[[int], str]) -> Tensor:
    flat = values.detach().flatten()
    if len(bad := (flat <= -shifted).nonzero()[:, 0]):
        flag, least = ("--log1p", "-1") if shifted else ("--log", "zero")
        other = f"Use --log1p {name} instead" if flat[bad].min() > -1 else f"Drop {flag}"
        raise InputError(
            f"{flag} {name} needs values above {least}, but {len(bad)} are not, the first "
            f"{flat[bad[0]]:g} at {place(int(bad[0]))}. {other}, or list them in --missing."
        )
    return _applied("log1p" if shifted else "log", values)


def with_units_found(y: Sequences, units: Units, asked: Sequence[str], free: bool) -> Units:
    """Add the angles and the copies that y shows. Only a `free` model can take other columns."""
    names = y.names or [f"x{column}" for column in range(y.width)]
    plain = [
        place
        for place, name in enumerate(names)
        if name not in units.log + units.log1p + units.angles
    ]
    values, angles = y.values.numpy(), []
    for name, column in () if asked else ((names[place], values[:, place]) for place in plain):
        if free and is_angle(pd.Series(column, name=name, copy=False), ReadOptions()):
            angles.append(name)
        elif wraps_round(column, 3):
            raise InputError(
                f"Column {name!r} jumps between the two ends of a circle, as a direction does. "
                f"If it is one, say --angles {shlex.quote(name)}, and if not, --angles none."
            )
    copies = _copies(y.values, names, [place for place in plain if names[place] not in angles])
    if copies and not free:
        raise InputError(
            f"Column {copies[0].name!r} of y is {copies[0].original!r} in other units, and the two "
            "would confirm each other. Leave it out, or give R."
        )
    return replace(units, angles=(*units.angles, *angles), copies=copies)


# Two columns of mostly zeros can agree by chance, so both must move at so many steps.
FEWEST_MOVES = 10


def _copies(table: Tensor, names: list[str], places: list[int]) -> tuple[Copy, ...]:
    """Find the columns that are an earlier one but for rounding, wherever both are seen."""
    if len(places) < 2:
        return ()
    seen, values = (~table.isnan()).double(), (table - table.nanmean(0)).nan_to_num(0.0)
    counts, sums = seen.T @ seen, values.T @ seen
    products = values.T @ values - sums * sums.T / counts
    squares = values.square().T @ seen - sums.square() / counts
    found: dict[int, Copy] = {}
    for first, place in (
        (products.square() > 0.999 * squares * squares.T).triu(1).nonzero().tolist()
    ):
        if {first, place} & set(found) or not {first, place} <= set(places):
            continue
        one, other = table[:, [first, place]][seen[:, first] * seen[:, place] > 0].numpy().T
        if np.count_nonzero(np.diff(one) * np.diff(other)) < FEWEST_MOVES:
            continue
        gain = float(products[first, place] / squares[first, place])
        offset = float(other.mean() - gain * one.mean())
        misses = one - (other - offset) / gain
        digits = [_last_digit(part) for part in (one, other)]
        # It must be small beside a step, or two sensors of a smooth signal would pass.
        if (
            np.ptp(misses) <= 1.1 * (digits[0] + digits[1] / abs(gain))
            and misses.std() < 0.2 * np.diff(one).std()
        ):
            slack = 2 * np.ptp(misses) + 0.02 * one.std()
            found[place] = Copy(place, names[place], names[first], gain, offset, float(slack))
    return tuple(found[place] for place in sorted(found))


def _last_digit(values: np.ndarray) -> float:
    """Return the power of ten that they are rounded to; at least that of float32."""
    least = 2e-7 * abs(values).max()
    digits = (
        10.0**-power for power in range(7) if (abs(values - values.round(power)) <= least).all()
    )
    return max(next(digits, 0.0), least)
