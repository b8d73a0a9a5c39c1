"""A posterior on the modelled scale, and what follows from it in the user's units.

Moments and quantiles pass through each column's transform, rounding, bounds or count noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from scipy.special import betainc, ndtri, pdtr, stdtrit
from torch import Tensor

from torchnpsem.runtime import chunks, host
from torchnpsem.ssm.column import STUDENT_DEGREES
from torchnpsem.ssm.measure import Measure

# Equally likely values of a standard normal, with its variance exactly.
NODES = ndtri((np.arange(64) + 0.5) / 64)
NODES /= NODES.std()
# In deviations: a range that is farther than this changes no moment.
EDGES = np.array([[-8.0], [8.0]])


def _like(part: Any, values: Any) -> Any:
    return torch.as_tensor(part).to(values) if isinstance(values, Tensor) else part


@dataclass(frozen=True, eq=False)
class ColumnLaw:
    """Of one measured column. Tensors are (T,), standardised and precise, but for the `ends`.

    The law of a state may also be of arrays (k,), for one step of columns that are alike.
    """

    measure: Measure
    mean: Tensor  # of what is measured, before its noise
    variance: Tensor
    noise: Tensor  # its variance
    ends: tuple[Tensor, Tensor]  # the range, in the user's units
    bounds_state: bool = False  # whether the state is given inside that range too
    freedom: float = STUDENT_DEGREES[-1]  # of the Student law of a measurement
    swell: float = 1.0  # the variances over that law's squared scale

    def at(self, steps: slice) -> "ColumnLaw":
        parts = {name: getattr(self, name)[steps] for name in ("mean", "variance", "noise")}
        return replace(self, ends=(self.ends[0][steps], self.ends[1][steps]), **parts)

    def states(self, modelled: Tensor) -> Tensor:
        """Turn values (..., T) into the user's units."""
        values = self.measure.transform.back(modelled)
        return self._inside(values) if self.bounds_state else values

    def state_moments(self) -> tuple[Tensor, Tensor]:
        return self._moments(self.variance, self.states)

    def state_quantile(self, share: float) -> Tensor:
        return self.states(self.mean + float(ndtri(share)) * self.variance**0.5)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of a measurement."""
        measure = self.measure
        if not measure.counts:
            return self._moments(self.variance + self.noise, self._untransformed)
        mean, std = self._moments(self.variance, self._untransformed)
        curve = -1.0 if measure.family == "bernoulli" else measure.dispersion
        return mean, (measure.count_variance(mean) + (1 + curve) * std.square()).sqrt()

    def quantile(self, share: float) -> Tensor:
        """Of a measurement."""
        if self.measure.counts:
            return self._count_quantile(share)
        reach = stdtrit(self.freedom, share) if self.freedom < STUDENT_DEGREES[-1] else ndtri(share)
        scale = ((self.variance + self.noise) / self.swell).sqrt()
        return self._recorded(self.mean + float(reach) * scale)

    def measurements(self, signals: Tensor, normals: Tensor, rng: np.random.Generator) -> Tensor:
        """Draw one for each of `signals` (S, T), with the help of standard `normals` like them."""
        measure = self.measure
        if not measure.counts:
            noise = normals * self.noise.sqrt().to(normals)
            if self.freedom < STUDENT_DEGREES[-1]:
                weights = rng.chisquare(self.freedom, signals.shape) * self.swell / self.freedom
                noise = noise * torch.from_numpy(weights).to(noise).rsqrt()
            return self._recorded(signals + noise)
        rates = host(self._untransformed(signals)).clip(max=1e15)
        if measure.family == "negative_binomial":
            rates = rng.gamma(1 / measure.dispersion, rates * measure.dispersion)
        drawn = rng.binomial(1, rates) if measure.family == "bernoulli" else rng.poisson(rates)
        return torch.from_numpy(drawn).to(signals)

    def _inside(self, values: Tensor) -> Tensor:
        return values.clip(*(_like(end, values) for end in self.ends))

    def _untransformed(self, modelled: Tensor) -> Tensor:
        return self._inside(self.measure.transform.back(modelled))

    def _recorded(self, modelled: Tensor) -> Tensor:
        values, step = self.measure.transform.back(modelled), self.measure.step
        # Over the reciprocal, 3 tenths come out as 0.3 does when it is read.
        return self._inside((values / step).round() / (1 / step) if step else values)

    def _moments(self, variance: Tensor, turn: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        transform, std, centre = self.measure.transform, variance**0.5, turn(self.mean)
        if transform.power == 1:
            edges = self.mean + _like(EDGES, std) * std
            if (turn(edges) == transform.back(edges)).all():
                return centre, std * transform.spread
        first, second = 0 * std, 0 * std
        for run in chunks(len(NODES), 16 * len(std), torch.device("cpu")):
            offsets = turn(self.mean + _like(NODES[run, None], std) * std) - centre
            first, second = (
                first + offsets.sum(0) / len(NODES),
                second + (offsets**2).sum(0) / len(NODES),
            )
        return centre + first, (second - first**2).clip(0) ** 0.5

    def _count_quantile(self, share: float) -> Tensor:
        """Bisect the distribution of a count, which is a mixture over its rate."""
        measure, (mean, std) = self.measure, self.moments
        if measure.family == "bernoulli":
            return (1 - mean < share).to(mean)
        spread = torch.from_numpy(NODES).to(mean).outer(self.variance.sqrt())
        rates = self._untransformed(self.mean + spread).cpu().numpy()
        high = np.ceil((mean + std / (1 - share) ** 0.5).cpu().numpy())  # by Cantelli's inequality
        low, size = np.full_like(high, -1.0), 1 / (measure.dispersion or 1.0)
        for _ in range(int(np.log2(np.nanmax(high) + 1)) + 1):
            middle = np.ceil((low + high) / 2)
            if measure.family == "poisson":
                enough = pdtr(middle, rates).mean(0) >= share
            else:
                enough = betainc(size, middle + 1, size / (size + rates)).mean(0) >= share
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return torch.from_numpy(high.clip(0)).to(mean)


@dataclass(frozen=True, eq=False)
class DrawnLaw(ColumnLaw):
    """Under a decoder's own distribution. All is of a measurement, and in the user's units."""

    draws: Tensor = field(kw_only=True)  # (K, T), in order

    def at(self, steps: slice) -> "ColumnLaw":
        return replace(cast(DrawnLaw, super().at(steps)), draws=self.draws[:, steps])

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.variance.sqrt()

    def quantile(self, share: float) -> Tensor:
        count = len(self.draws)
        return self.draws[min(max(round(share * (count + 1)) - 1, 0), count - 1)].to(self.mean)

    def measurements(self, signals: Tensor, normals: Tensor, rng: np.random.Generator) -> Tensor:
        return signals


@dataclass(frozen=True, eq=False)
class Law:
    """Of all the measured columns."""

    columns: tuple[ColumnLaw, ...]
    signals: Tensor  # (S, T, p): samples of what is measured, before its noise
    root: Tensor  # (p, p): of the noise's correlation
    seed: int
    of_state: bool = False  # whether the state is what is measured, with no H between
    decoded: bool = False  # whether a decoder lies between

    def at(self, steps: slice) -> "Law":
        columns = tuple(column.at(steps) for column in self.columns)
        return replace(
            self, columns=columns, signals=self.signals[:, steps], seed=self.seed + steps.start
        )

    def each(self, found: Callable[[ColumnLaw], Tensor]) -> Tensor:
        return torch.stack([*map(found, self.columns)], -1)

    def states(self, modelled: Tensor) -> Tensor:
        """Turn values (..., T, p) into the user's units."""
        parts = zip(self.columns, modelled.unbind(-1), strict=True)
        return torch.stack([column.states(values) for column, values in parts], -1)

    def measurements(self) -> Tensor:
        rng, signals = np.random.default_rng(self.seed), self.signals
        normals = torch.from_numpy(rng.standard_normal(signals.shape, np.float32)).to(signals)
        parts = signals.unbind(-1), (normals @ self.root.T.to(signals)).unbind(-1)
        drawn = [
            law.measurements(own, normal, rng)
            for law, own, normal in zip(self.columns, *parts, strict=True)
        ]
        return torch.stack(drawn, -1)


# 160 MB of samples in float64.
MOST_KEPT_VALUES = 20_000_000


@dataclass(frozen=True)
class PathSummary:
    """Standardised. The moments are of every path; `samples` are those that fit in memory."""

    mean: Tensor  # (T, d), float64
    variance: Tensor
    samples: Tensor  # (S, T, d)
    outlier_probability: Tensor | None = None  # (T, p)
    replaced: float = 1.0
    law: Law | None = None  # of a measurement
    components: dict[str, tuple[Tensor, Tensor]] | None = None  # means and variances, (T, d)
    cloud: tuple[Tensor, Tensor] | None = None  # particles (T, N, d), and their log weights
