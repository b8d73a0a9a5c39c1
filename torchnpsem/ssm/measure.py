"""What a column's values are: transformed from the modelled scale, rounded, bounded, or counted.

The transform is Box and Cox's. A value that is rounded or on a bound is an interval on that scale.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from torchnpsem.config import FAMILIES, NEAR
from torchnpsem.kernels.likelihoods import Family


def array_library(values: Any) -> Any:
    return torch if isinstance(values, torch.Tensor) else np


def _plain(number: Any) -> Any:
    """NumPy's scalars do not mix with tensors."""
    return number if np.ndim(number) else float(number)


# A power holds this many times beyond the values seen, and goes on as a line from there.
POWER_REACH = 3.0
# Of the mean: added before a power is taken of values that come near zero.
ZERO_SHIFT = 0.1


@dataclass(frozen=True)
class BoxCox:
    """From the user's units to the modelled scale, for arrays and tensors.

    At the `anchor` it only standardises, so Q and R hold there in the user's units.
    """

    centre: float
    spread: float
    power: float = 1.0  # 0 is the logarithm, and -1 stands for the logit
    shift: float = 0.0
    anchor: float = 1.0
    knees: tuple[float, float] | None = None  # beyond them it goes on as a line

    def __call__(self, values: Any) -> Any:
        if self.power != 1:
            inner = values if self.knees is None else values.clip(*self.knees)
            bent = self._bent(inner) + self._slope(inner) * (values - inner)
            values = self.anchor + (bent - self._at_anchor[0]) / self._at_anchor[1]
        return (values - self.centre) / self.spread

    def back(self, states: Any) -> Any:
        values = states * self.spread + self.centre
        if self.power == 1:
            return values
        line = self._at_anchor[0] + (values - self.anchor) * self._at_anchor[1]
        exp = array_library(values).exp
        if self.knees is None:
            grown = exp(line.clip(max=60))
            return grown / (1 + grown) if self.power < 0 else grown
        bent = line.clip(*(_plain(self._bent(knee)) for knee in self.knees))
        inner = (bent * self.power + 1) ** (1 / self.power) if self.power else exp(bent)
        return inner - self.shift + (line - bent) / self._slope(inner - self.shift)

    def slope(self, values: Array) -> Array:
        """Of the transform, over that of standardising alone."""
        if self.power == 1:
            return np.ones_like(values)
        inner = values if self.knees is None else values.clip(*self.knees)
        return self._slope(inner) / self._slope(self.anchor)

    def line(self) -> tuple[float, float]:
        """Return the slope and the shift from a state to the value, its logarithm or its logit."""
        if self.power == 1:
            return self.spread, self.centre
        bent, slope = self._at_anchor
        return slope * self.spread, bent + slope * (self.centre - self.anchor)

    @cached_property
    def _at_anchor(self) -> tuple[float, float]:
        return _plain(self._bent(self.anchor)), _plain(self._slope(self.anchor))

    def _bent(self, values: Any) -> Any:
        if self.power > 0:
            return ((values + self.shift) ** self.power - 1) / self.power
        return array_library(values).log(
            values / (1 - values) if self.power else values + self.shift
        )

    def _slope(self, values: Any) -> Any:
        if self.power < 0:
            return 1 / (values * (1 - values))
        return (values + self.shift) ** (self.power - 1)

    def with_power(self, power: float, values: Array) -> "BoxCox":
        """Suit it to `values`, of which none is negative or missing."""
        least, mean = float(values.min()), float(values.mean())
        shift = max(ZERO_SHIFT * mean - least, 0.0) if least < ZERO_SHIFT**2 * mean else 0.0
        knees = (least + shift) / POWER_REACH - shift, float(values.max()) * POWER_REACH
        return replace(self, power=power, shift=shift, anchor=float(np.median(values)), knees=knees)


@dataclass(frozen=True)
class End:
    """One end of a column's range."""

    value: float | None = None
    piled: bool = False  # whether a value there means "there or beyond"
    stated: bool = False  # if not, a value beyond it opens it

    def holds(self, values: Array, ends: Array) -> Array:
        """Return which values mean "there or beyond", where the range now has these `ends`."""
        if not self.piled or self.value is None:
            return np.zeros(values.shape, bool)
        return (ends == self.value) & (abs(values - self.value) <= NEAR * abs(self.value))


@dataclass(frozen=True)
class Measure:
    transform: BoxCox
    family: str = "gaussian"
    step: float = 0.0  # of the rounding
    low: End = End()
    high: End = End()
    dispersion: float = 0.0

    @property
    def counts(self) -> bool:
        return self.family != "gaussian"

    @property
    def likelihood(self) -> Family:
        kind, linked = FAMILIES.index(self.family), self.transform.power != 1
        return Family(kind, linked, *self.transform.line(), self.dispersion)

    def range_with(self, least: Array, most: Array) -> tuple[Array, Array]:
        """Return the ends that still hold once such values were seen."""
        low = -math.inf if self.low.value is None else self.low.value
        high = math.inf if self.high.value is None else self.high.value
        opened = np.where((least >= 0) & (low >= 0), 0.0, -math.inf)
        below, above = least < low - NEAR * abs(low), most > high + NEAR * abs(high)
        return np.where(below, opened, low), np.where(above, math.inf, high)

    def intervals(
        self, values: Array, ends: tuple[Array, Array], beyond: Array | None = None
    ) -> tuple[Array, Array]:
        """Return what each value says on the modelled scale; counts stay as they are.

        `beyond` is -1 for a value that was given as "less than", and 1 for "more than".
        """
        if self.counts:
            return values, values
        sides = 0 if beyond is None else beyond
        half = np.where(sides == 0, self.step / 2, 0.0)
        below = (sides < 0) | (self.low.holds(values, ends[0]))
        above = (sides > 0) | (self.high.holds(values, ends[1]))
        low, high = self.transform(values - half), self.transform(values + half)
        return np.where(below, -math.inf, low), np.where(above, math.inf, high)

    def log_slopes(self, values: Array, low: Array, high: Array) -> Array:
        """Return what turns the log-likelihoods of intervals into those of standardised values."""
        unit = math.log(self.transform.spread / (self.step or 1.0))
        if self.counts:
            return np.full(len(values), unit)
        slopes = (high - low) * math.exp(unit) if self.step else self.transform.slope(values)
        with np.errstate(divide="ignore"):
            return np.where(np.isinf(high - low), unit, np.log(slopes))

    def stand_ins(self, values: Any) -> Any:
        """Return the values on the modelled scale, counts too."""
        if self.family == "bernoulli":
            return self.transform((values + self.transform.anchor) / 2)
        return self.transform(values + 0.5 * (self.counts and self.transform.power != 1))

    def dispersed(self, factor: float) -> "Measure":
        dispersion = min(max(self.dispersion * factor, 1e-4), 100.0)
        return replace(self, dispersion=dispersion if self.dispersion else 0.0)

    def count_variance(self, mean: Any) -> Any:
        return mean * (1 - mean if self.family == "bernoulli" else 1 + self.dispersion * mean)


def alike_measures(measures: Sequence[Measure]) -> list[tuple[Array, Measure]]:
    """Return columns whose measures differ only in numbers, and one measure with arrays of those.

    That transforms and bounds their values (..., k) at once.
    """

    def joined(parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], Measure | BoxCox | End):
            return replace(
                parts[0],
                **{f.name: joined([getattr(x, f.name) for x in parts]) for f in fields(parts[0])},
            )
        if isinstance(parts[0], tuple | list):
            return tuple(map(joined, zip(*parts, strict=True)))
        return parts[0] if len(set(parts)) == 1 else np.array(parts)

    groups = defaultdict(list)
    for j, own in enumerate(measures):
        ends = ((end.value is None, end.piled, end.stated) for end in (own.low, own.high))
        groups[own.family, own.transform.power, not own.transform.knees, *ends].append(j)
    return [(np.array(own), joined([measures[j] for j in own])) for own in groups.values()]


# A floor or a ceiling holds at least this share of the values, and so many.
PILED_SHARE, PILED_COUNT = 0.02, 4


def inferred(measure: Measure, values: Array) -> Measure:
    """Find the rounding, a floor and a ceiling from values, none missing. Stated ends stay."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2:
        return measure

    def end(given: End, place: int, inward: int, otherwise: End) -> End:
        # The last of a few rounded levels is no pile unless it outnumbers its neighbour's half.
        least = max(PILED_SHARE * len(values), PILED_COUNT, counts[inward] / 2)
        piled = End(float(levels[place]), True) if counts[place] >= least else otherwise
        return given if given.stated else piled

    low = end(measure.low, 0, 1, End(0.0 if levels[0] >= 0 else None))
    return replace(measure, step=_rounding(levels), low=low, high=end(measure.high, -1, -2, End()))


def _rounding(levels: Array) -> float:
    """Return the step of the grid from zero that holds all the `levels`, or zero."""
    step = float(np.diff(levels).min())
    step = float(f"{step:.4g}")
    multiples = levels / step
    fits = np.abs(multiples).max() < 1e5 and np.abs(multiples - multiples.round()).max() < 0.01
    return step if fits and len(levels) > 1 else 0.0
