"""A learned map from a few states to many columns, and the likelihood of their values."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Independent, NegativeBinomial, Poisson
from torch.special import log_ndtr

from torchnpsem.config import NEAR
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.options import dtype_for
from torchnpsem.data.series import Series
from torchnpsem.errors import InputError
from torchnpsem.modules import Note, Stored, evaluating
from torchnpsem.runtime import placed, precise
from torchnpsem.ssm.measure import Measure
from torchnpsem.ssm.tails import GAUSSIAN, Tails

# In standard deviations of a column: as good as no end at all.
OPEN = 1e3
# Of a distribution without moments: so many draws give its middle and its width.
MOMENT_DRAWS = 65


class LinearDecoder(Stored):
    """Maps states (n, d) to each column's mean, log rate or logit: states @ weight.T + bias."""

    coefficients: Tensor  # (p, d + 1): to the modelled scale, the intercept last
    lines = Note[list[list[float]]]()  # each column's slope and shift from there

    def __init__(self) -> None:
        super().__init__("coefficients")

    @property
    def weight(self) -> Tensor:
        return self._in_units()[:, :-1]

    @property
    def bias(self) -> Tensor:
        return self._in_units()[:, -1]

    def forward(self, states: Tensor) -> Tensor:
        return states @ self.weight.T.to(states) + self.bias.to(states)

    def _in_units(self) -> Tensor:
        lines = precise(self.coefficients).new_tensor(self.lines)
        scaled = precise(self.coefficients) * lines[:, :1]
        return torch.cat([scaled[:, :-1], scaled[:, -1:] + lines[:, 1:]], 1)


class Measured(NamedTuple):
    """Some steps (..., p) as the columns gave them, in the user's units and NaN where missing."""

    values: Tensor
    beyond: Tensor | None  # see `Series`
    drift: Tensor  # added to the decoded signals
    factors: Tensor  # on R

    @staticmethod
    def of(series: Series) -> "Measured":
        assert series.measured is not None
        values = series.measured.where(series.observed.any(-1, keepdim=True), torch.nan)
        drift, factors = (
            values.new_full((), usual).expand_as(values) if part is None else part
            for part, usual in ((series.drift, 0.0), (series.noise_factor, 1.0))
        )
        return Measured(values, series.beyond, drift, factors)

    def at(self, index: Any) -> "Measured":
        beyond = None if self.beyond is None else self.beyond[index]
        return Measured(self.values[index], beyond, self.drift[index], self.factors[index])

    @property
    def for_clouds(self) -> "Measured":
        return self.at((slice(None), None))


class Table(NamedTuple):
    """The columns' measures, each (p,)."""

    slope: Tensor  # from the modelled scale to the mean, the log rate or the logit
    shift: Tensor
    step: Tensor
    floor: Tensor  # NaN unless a value there means "there or beyond"
    ceiling: Tensor
    dispersion: Tensor
    usual: Tensor  # a value that the column can have


@dataclass(frozen=True, eq=False)
class Emission:
    """States are standardised. Values are in the user's units, and NaN where missing.

    As elsewhere, a log-likelihood is that of the standardised values.
    """

    decoder: nn.Module
    encoder: Encoder
    measures: tuple[Measure, ...]
    R: Tensor  # (p,)
    tails: Tails = GAUSSIAN  # of the values that are points

    @cached_property
    def table(self) -> Table:
        rows = [
            [*own.transform.line(), own.step]
            + [end.value if end.piled else math.nan for end in (own.low, own.high)]
            + [own.dispersion, 0.0 if own.counts else own.transform.anchor]
            for own in self.measures
        ]
        return Table(*self.encoder.observations.shift.new_tensor(rows).T)

    @cached_property
    def families(self) -> dict[str, Tensor]:
        """Say which columns (p,) are of each family that occurs."""
        names, device = [own.family for own in self.measures], self.table.step.device
        return {
            name: torch.tensor([own == name for own in names], device=device) for name in set(names)
        }

    @property
    def counts(self) -> Tensor:
        return ~self.families.get("gaussian", self.table.step < 0)

    @cached_property
    def has_intervals(self) -> bool:
        plain = (own for own in self.measures if not own.counts)
        return any(own.step or own.low.piled or own.high.piled for own in plain)

    def is_gaussian(self, beyond: Tensor | None = None) -> bool:
        """Whether the likelihood is exactly a Gaussian in the state."""
        linear = type(self.decoder) in (LinearDecoder, nn.Linear)
        points = beyond is None and not self.has_intervals and self.tails.is_gaussian
        return linear and points and set(self.families) == {"gaussian"}

    def decode(self, states: Tensor) -> Tensor | Distribution:
        """Return signals (..., p) on the modelled scale, or a law of the rows (n, p)."""
        decoder = self.decoder
        if isinstance(decoder, LinearDecoder):
            weights = precise(decoder.coefficients)
            return precise(states) @ weights[:, :-1].T + weights[:, -1]
        found = self._call(self.encoder.states.restore(states.flatten(0, -2)))
        if isinstance(found, Distribution):
            return found
        return ((precise(found) - self.table.shift) / self.table.slope).unflatten(
            0, states.shape[:-1]
        )

    def log_probs(self, cloud: Tensor, given: Measured) -> Tensor:
        """Return log p(y | x), (B, N), for a cloud (B, N, d) and its steps' values (B, p)."""
        found, given = self.decode(cloud), given.for_clouds
        if isinstance(found, Tensor):
            return self.terms(found, given).sum(2)
        values = precise(given.values)
        units = (~values.isnan() * self.encoder.observations.spread.log()).sum(2)
        return self._of_distribution(found, values.expand(-1, cloud.shape[1], -1)) + units

    def terms(self, signals: Tensor, given: Measured, factors: Tensor | float = 1.0) -> Tensor:
        """Return each value's log-likelihood. `factors` scale R, or a dispersion."""
        values, signals = precise(given.values), signals + precise(given.drift)
        table, seen = self.table, ~values.isnan()
        values, parts = values.where(seen, table.usual), []
        for family, own in sorted(self.families.items()):
            if family == "gaussian":
                variances = precise(self.R) * factors * precise(given.factors).where(own, 1.0)
                terms = self._of_gaussian(signals, values, given.beyond, variances)
            else:
                line = torch.addcmul(table.shift * own, signals, table.slope * own)
                sizes = 1 / (table.dispersion.where(own, 1.0) * factors)
                terms = _count_law(family, line, sizes).log_prob(values * own)
                terms = terms + self.encoder.observations.spread.log()
            parts.append(terms * (seen & own))
        return sum(parts[1:], parts[0])

    def moments(self, states: Tensor, drift: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Return a measurement's mean and variance (..., p) at a state, in the user's units."""
        found, table = self.decode(states), self.table
        if isinstance(found, Distribution):
            mean, variance = (
                precise(part).view(*states.shape[:-1], -1) for part in _moments(found)
            )
            return mean, variance
        mean = line = torch.addcmul(table.shift, found + drift, table.slope)
        variance = (precise(self.R) * table.slope.square()).expand_as(mean)
        for family, own in self.families.items():
            if family != "gaussian":
                law = _count_law(family, line, 1 / table.dispersion)
                mean, variance = law.mean.where(own, mean), law.variance.where(own, variance)
        return mean, variance

    def _of_gaussian(
        self, signals: Tensor, values: Tensor, beyond: Tensor | None, variances: Tensor
    ) -> Tensor:
        table, scale = self.table, self.encoder.observations
        misses = scale.standardize(values) - signals
        density = (
            self.tails.log_ratio_to_peak(misses.square() / variances)
            - (2 * math.pi * variances).log() / 2
        )
        if beyond is None and not self.has_intervals:
            return density
        sides = torch.zeros_like(values) if beyond is None else precise(beyond)
        below, above = (
            (sides == side) | ((values - end).abs() <= NEAR * end.abs())
            for side, end in ((-1, table.floor), (1, table.ceiling))
        )
        half = table.step / scale.spread / 2 * (sides == 0)
        point = (half == 0) & ~below & ~above
        low = (misses - half.masked_fill(below | point, OPEN)) * variances.rsqrt()
        high = (misses + half.masked_fill(above, OPEN)) * variances.rsqrt()
        # In the lower tail the two probabilities do not cancel.
        low, high = low.minimum(-high), high.minimum(-low)
        share = (log_ndtr(low) - log_ndtr(high)).clamp_max(-1e-15)
        units = (scale.spread / table.step.where(table.step > 0, 1.0)).log()
        return density.where(point, log_ndtr(high) + (-share.expm1()).log() + units)

    def _of_distribution(self, law: Distribution, values: Tensor) -> Tensor:
        seen = ~values.isnan()
        like = dtype_for(self.decoder, self.encoder.user_dtype, self.R.device)
        rows = placed(values.where(seen, self.table.usual).flatten(0, 1), self.R.device, like)
        try:
            terms = precise(law.log_prob(rows)).unflatten(0, values.shape[:2])
        except ValueError as error:
            raise InputError(
                f"y has a value that the decoder's {type(law).__name__} rules out. Correct it, or "
                f"return another distribution. {str(error)[:200]}"
            ) from error
        if not law.event_shape:
            return terms.where(seen, 0.0).sum(2)
        if (seen.any(2) != seen.all(2)).any():
            raise InputError(
                f"The decoder's {type(law).__name__} is a joint law, which cannot score a row that "
                "is missing in part. Return one for each column, or mark such rows as all missing."
            )
        return terms.where(seen.all(2), 0.0)

    def _call(self, rows: Tensor) -> Tensor | Distribution:
        decoder, device, shape = self.decoder, self.R.device, (len(rows), len(self.measures))
        remedy = (
            f"decoder must map states of shape (n, {rows.shape[1]}) to a tensor or a distribution "
            f"of shape (n, {shape[1]}). Check its layers against state_dim= and the columns of y."
        )
        try:
            with evaluating(decoder):
                found = decoder(placed(rows, device, dtype_for(decoder, torch.float64, device)))
        except (IndexError, RuntimeError, ValueError) as error:
            raise InputError(f"{remedy} It failed with: {str(error)[:300]}") from error
        while isinstance(found, Independent):
            found = found.base_dist
        got = getattr(found, "shape", None)
        if isinstance(found, Distribution):
            got = found.batch_shape + found.event_shape
        if got == shape[:1] and shape[1] == 1 and isinstance(found, Tensor):
            return found.unsqueeze(1)
        if got != shape:
            raise InputError(f"{remedy} It returned {type(found) if got is None else tuple(got)}.")
        return found


def _count_law(family: str, line: Tensor, sizes: Tensor) -> Distribution:
    """`line` is the logit, or the logarithm of the rate."""
    if family == "bernoulli":
        return Bernoulli(logits=line, validate_args=False)
    if family == "poisson":
        return Poisson(line.clamp(-60, 60).exp(), validate_args=False)
    return NegativeBinomial(sizes, logits=line - sizes.log(), validate_args=False)


def _moments(law: Distribution) -> tuple[Tensor, Tensor]:
    with suppress(NotImplementedError):
        if (law.mean + law.variance).isfinite().all():
            return law.mean.contiguous(), law.variance.contiguous()
    ordered = law.sample((MOMENT_DRAWS,)).sort(0).values
    quarter = MOMENT_DRAWS // 4
    return ordered[2 * quarter], ((ordered[3 * quarter] - ordered[quarter]) / 1.35).square()
