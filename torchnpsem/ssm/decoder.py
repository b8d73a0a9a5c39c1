"""A learned map from a few states to many columns, and the likelihood of their values.

A series of pseudo-observations has d values with unit noise, and an H for each step. Every smoother
can run on it, at a cost that no longer depends on the columns. Particles then weigh in what the
pseudo-observation misses.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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
from torchnpsem.runtime import chunks, eye, placed, precise
from torchnpsem.ssm.measure import Measure
from torchnpsem.ssm.noise import LOG_TWO_PI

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

    @cached_property
    def has_intervals(self) -> bool:
        plain = (own for own in self.measures if not own.counts)
        return any(own.step or own.low.piled or own.high.piled for own in plain)

    def is_gaussian(self, beyond: Tensor | None = None) -> bool:
        """Whether the likelihood is exactly a Gaussian in the state."""
        linear = type(self.decoder) in (LinearDecoder, nn.Linear)
        points = beyond is None and not self.has_intervals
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

    def log_probs(self, cloud: Tensor, values: Tensor, beyond: Tensor | None = None) -> Tensor:
        """Return log p(y | x), (B, N), for a cloud (B, N, d) and its steps' values (B, p)."""
        found, values = self.decode(cloud), precise(values).unsqueeze(1)
        if isinstance(found, Distribution):
            units = ~values.isnan() * self.encoder.observations.spread.log()
            return self._of_distribution(found, values.expand(-1, cloud.shape[1], -1)) + units.sum(
                2
            )
        return self.terms(found, values, None if beyond is None else beyond.unsqueeze(1)).sum(2)

    def terms(
        self, signals: Tensor, values: Tensor, beyond: Tensor | None, factors: Tensor | float = 1.0
    ) -> Tensor:
        """Return each value's log-likelihood. `factors` scale R, or a dispersion."""
        table, seen = self.table, ~values.isnan()
        values, parts = values.where(seen, table.usual), []
        for family, own in sorted(self.families.items()):
            if family == "gaussian":
                terms = self._of_gaussian(signals, values, beyond, precise(self.R) * factors)
            else:
                line = torch.addcmul(table.shift * own, signals, table.slope * own)
                sizes = 1 / (table.dispersion.where(own, 1.0) * factors)
                terms = _count_law(family, line, sizes).log_prob(values * own)
                terms = terms + self.encoder.observations.spread.log()
            parts.append(terms * (seen & own))
        return sum(parts[1:], parts[0])

    def moments(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return a measurement's mean and variance (..., p) at a state, in the user's units."""
        found, table = self.decode(states), self.table
        if isinstance(found, Distribution):
            mean, variance = (
                precise(part).view(*states.shape[:-1], -1) for part in _moments(found)
            )
            return mean, variance
        mean = line = torch.addcmul(table.shift, found, table.slope)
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
        density = misses.square() * (-0.5 / variances) - (2 * math.pi * variances).log() / 2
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


# In standard deviations of the state: the curvature is taken over about a particle's move.
CURVATURE_STEP = 0.1
# Likewise: where the log-likelihood hardly bends, a pseudo-observation's peak lies no farther than
# this.
FARTHEST_PEAK = 10.0
# The precision of a direction that the values say nothing of.
LEAST_PRECISION = 1e-6
# Of a step towards the mode.
TRIED_SHARES = (1.0, 0.4, 0.1, 0.02, 0.0)
# In one call of `eigh`. cuSOLVER fails above about 32,000, and its workspace grows with them.
MOST_MATRICES = 4096


def expanded_at(
    emission: Emission, points: Tensor, values: Tensor, beyond: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Expand the log-likelihood about states (B, d).

    Return pseudo-observations (B, d) and their H (B, d, d).
    """
    size, points = points.shape[1], precise(points)
    moves = CURVATURE_STEP * eye(points, size + 1)[:, 1:]
    with torch.enable_grad():
        cloud = (points.unsqueeze(1) + moves).requires_grad_()
        total = emission.log_probs(cloud, values, beyond).sum() + 0 * cloud.sum()
        slopes = torch.autograd.grad(total, cloud)[0].nan_to_num(0.0, 0.0, 0.0)
    bends = (slopes[:, :1] - slopes[:, 1:]) / CURVATURE_STEP
    parts = map(torch.linalg.eigh, ((bends + bends.mT) / 2).split(MOST_MATRICES))
    precisions, axes = map(torch.cat, zip(*parts, strict=True))
    gradients = (slopes[:, :1] @ axes)[:, 0]
    if not emission.is_gaussian(beyond):
        precisions = precisions.abs().maximum(gradients.abs() / FARTHEST_PEAK)
    roots = precisions.clamp_min(LEAST_PRECISION).sqrt()
    H = roots.unsqueeze(2) * axes.mT
    return (H @ points.unsqueeze(2))[..., 0] + gradients / roots, H


def missed(
    emission: Emission,
    cloud: Tensor,
    pseudos: Tensor,
    H: Tensor,
    values: Tensor,
    beyond: Tensor | None,
) -> Tensor:
    """Return the log-likelihood (B, N) of a cloud (B, N, d), less the pseudo-observations'."""
    misses = precise(pseudos).unsqueeze(1) - precise(cloud) @ precise(H).mT
    seen = precise(~values.isnan().all(1, keepdim=True))
    theirs = -(misses.square() + LOG_TWO_PI).sum(2) / 2 * seen
    return emission.log_probs(cloud, values, beyond).nan_to_num(-1e30, neginf=-1e30) - theirs


def towards(
    emission: Emission,
    points: Tensor,
    targets: Tensor,
    pseudos: Tensor,
    H: Tensor,
    values: Tensor,
    beyond: Tensor | None,
) -> Tensor:
    """Move states (B, d) as far as their pseudo-observations can be trusted.

    Newton's step overshoots a rate.
    """
    if emission.is_gaussian(beyond):
        return targets
    moves = (targets - points).unsqueeze(1)
    cloud = points.unsqueeze(1) + points.new_tensor(TRIED_SHARES).unsqueeze(1) * moves
    errors = missed(emission, cloud, pseudos, H, values, beyond)
    promised = -(precise(pseudos).unsqueeze(1) - precise(cloud) @ precise(H).mT).square().sum(2) / 2
    trusted = errors[:, -1:] - errors <= 1 + (promised - promised[:, -1:]).abs() / 2
    chosen = trusted.byte().argmax(1).to(cloud.device)
    return cloud[torch.arange(len(cloud), device=cloud.device), chosen]


def moved(emission: Emission, series: Series, targets: Tensor) -> Tensor:
    """Do as `towards`, for the pivots of a series of pseudo-observations."""
    assert series.pivots is not None and series.H is not None and series.measured is not None
    given = series.pivots, targets, series.values, series.H, series.measured
    found = []
    for run in chunks(len(series), 4 * len(TRIED_SHARES) * len(emission.R), targets.device):
        points, ends, pseudos, H, values = (part[run] for part in given)
        beyond = None if series.beyond is None else series.beyond[run]
        found.append(towards(emission, points, ends, pseudos, H, values, beyond))
    return torch.cat(found)


def as_pseudo_observations(emission: Emission, series: Series, path: Tensor) -> Series:
    """Return the series of pseudo-observations about a path (T, d). `series` may be one already."""
    assert series.measured is not None
    (steps, size), beyond = path.shape, series.beyond
    found = [
        expanded_at(
            emission, path[run], series.measured[run], None if beyond is None else beyond[run]
        )
        for run in chunks(steps, 8 * (size + 1) * len(emission.R), path.device)
    ]
    pseudos, H = (torch.cat(part).to(series.values) for part in zip(*found, strict=True))
    seen = series.observed.any(1, keepdim=True).expand(-1, size)
    return replace(series, values=pseudos * seen, observed=seen, H=H, pivots=path.to(pseudos))


def missed_along(emission: Emission, series: Series, path: Tensor) -> Tensor:
    """Return what the pseudo-observations miss (T,) of the log-likelihood, along a path."""
    assert series.measured is not None and series.H is not None
    found = missed(
        emission, path.unsqueeze(1), series.values, series.H, series.measured, series.beyond
    )
    return found[:, 0] * precise(series.observed[:, 0])
