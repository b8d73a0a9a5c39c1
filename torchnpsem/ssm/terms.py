"""What is known of each step beforehand: its covariates and their past, a trend, and seasons.

They are the columns of one design matrix, in which the state's baseline is linear.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.clock import DAY, Clock

# A covariate enters as its means over the lags between these edges: a response gets smoother as it
# fades. Each pair of means shares a ridge.
LAG_EDGES = (0, 1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64)
# Beyond the data a trend goes on for this many of their half-spans in all, ever more slowly.
TREND_REACH = 2.0


@dataclass(frozen=True)
class Terms:
    """The columns are: one, each covariate's lags, its hinges, the trend, waves, month days.

    It holds plain values only, so that it can be stored as JSON.
    """

    lags: int = 1  # how many means of each covariate
    knots: list[list[float]] = field(default_factory=list)  # for each covariate, where it may bend
    degree: int = 0  # of the trend
    span: list[float] = field(default_factory=lambda: [0.0, 1.0])  # the steps fitted on
    frequencies: list[float] = field(default_factory=list)  # cycles per step, strongest first
    month_days: list[int] = field(default_factory=list)  # that have a level of their own
    clock: list[Any] | None = None  # with its time zone last, where those or the next need it
    local: bool = False  # whether the waves of the day and the week follow summer time

    @property
    def reach(self) -> int:
        """The steps of the covariates that one row depends on."""
        return LAG_EDGES[self.lags]

    @property
    def direct(self) -> slice:
        """The columns that drive the state beside its history: one, and the covariates' lags."""
        return slice(0, 1 + self.lags * len(self.knots))

    @property
    def driven(self) -> slice:
        """The columns that are made of covariates."""
        return slice(1, self.direct.stop + sum(map(len, self.knots)))

    @property
    def trend(self) -> slice:
        return slice(self.driven.stop, self.driven.stop + self.degree)

    @property
    def waves(self) -> slice:
        return slice(self.trend.stop, self.trend.stop + 2 * len(self.frequencies))

    @property
    def days(self) -> slice:
        return slice(self.waves.stop, self.waves.stop + len(self.month_days))

    def groups(self) -> list[int]:
        """Number the columns so that those of one number share a ridge."""
        keys: list[object] = ["one"]
        keys += [(z, (lag + 1) // 2) for z in range(len(self.knots)) for lag in range(self.lags)]
        keys += [(z, "hinge") for z, knots in enumerate(self.knots) for _ in knots]
        keys += [*range(self.degree), *(str(f) for f in self.frequencies for _ in "sc")]
        keys += [("day", day) for day in self.month_days]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        return [numbers[key] for key in keys]

    def of_covariates(self, covariates: Tensor, starts: Tensor) -> Tensor:
        """Return the columns up to the trend. Before a sequence starts, covariates are steady."""
        times = torch.arange(len(starts), device=starts.device)
        firsts = (times * starts).cummax(0).values
        columns = [covariates.new_ones(len(starts))]
        for z in covariates.T:
            for edges in pairwise(LAG_EDGES[: self.lags + 1]):
                lags = torch.arange(*edges, device=starts.device).unsqueeze(1)
                columns.append(z[(times - lags).maximum(firsts)].mean(0))
        for z, knots in zip(covariates.T, self.knots, strict=True):
            columns += [(z - knot).relu() for knot in knots]
        return torch.stack(columns, 1)

    def of_time(self, positions: Tensor, turns: Tensor | None = None) -> Tensor:
        """Return the trend and the waves at steps (T,), each wave turned by angles (T, K)."""
        first, last = self.span
        slope = (2 * positions - first - last) / max(last - first, 1.0)
        beyond = (slope.abs() - 1).relu()
        slope = slope.clamp(-1, 1) + slope.sign() * TREND_REACH * (beyond / TREND_REACH).tanh()
        bend = slope.square().where(beyond == 0, 2 * slope.abs() - 1) - 1 / 3
        angles = 2 * math.pi * positions.outer(positions.new_tensor(self.frequencies))
        angles = angles if turns is None else angles + turns
        days = positions.new_zeros(len(positions), 0)
        if self.clock is not None:
            (*counted, zone), steps = self.clock, positions.numpy()
            clock, frequencies = Clock(*counted), np.array(self.frequencies)
            if self.local:
                weekly = frequencies * 7 * DAY / clock.step
                social = frequencies * (abs(weekly - weekly.round()) < 1e-6)
                ahead = np.outer(clock.summer_time(steps, zone), social)
                angles = angles + 2 * math.pi * torch.from_numpy(ahead)
            # Half a step on, a daily value is in its own day whatever the clocks have done.
            dates = np.asarray(clock.local_times(steps + 0.5, zone).day)
            days = torch.from_numpy(dates[:, None] == self.month_days).to(positions)
        waves = torch.stack([angles.sin(), angles.cos()], -1).flatten(1)
        return torch.cat([torch.stack([slope, bend], 1)[:, : self.degree], waves, days], 1)

    def owners(self, periods: list[float]) -> list[tuple[float, int]]:
        """Return for each frequency the shortest period of which it is a harmonic, and which."""
        found = []
        for peak in self.frequencies:
            near = [p for p in sorted(periods) if abs(peak * p - round(peak * p)) < 1e-6 < peak * p]
            found.append((near[0], round(peak * near[0])) if near else (1 / peak, 1))
        return found
