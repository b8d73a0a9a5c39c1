"""The linear model with memory: a vector autoregression (VAR) about the baseline."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.runtime import chunks, host, precise
from torchnpsem.data.series import Series
from torchnpsem.dynamics.tuning import MOST_ROWS
from torchnpsem.fitting.evidence import Regression, lag_groups
from torchnpsem.fitting.parts.base import Part, Sampled
from torchnpsem.ssm.covariance import CovarianceForm
from torchnpsem.ssm.history import histories, spectral_radius
from torchnpsem.ssm.layout import Layout
from torchnpsem.ssm.parameters import Parameters


@dataclass(frozen=True)
class PathMoments:
    """Of u = x - baseline, and its regressors: its history and the direct terms. Per path."""

    gram: np.ndarray
    cross: np.ndarray  # (d, W)
    outer: np.ndarray  # (d, d)
    count: int
    paced: tuple[np.ndarray, np.ndarray] | None = None  # the rows, and each column's own pace

    @staticmethod
    def of(layout: Layout, series: Series, paths: Tensor) -> "PathMoments":
        assert series.terms is not None
        # A step at which nothing is seen only repeats the model that filled it.
        times = (~series.unpaired & series.observed.any(1)).nonzero()[:, 0]
        times = times[:: 1 + len(times) * len(paths) // MOST_ROWS]
        rest = precise(paths) - precise(series.terms @ layout.baseline)
        past, total = histories(rest, layout.order), rest.new_zeros(())
        # The regressions share their rows' weights. Q is then found under each column's own.
        pace = None if series.pace is None else precise(series.pace[times])
        shared, kept = None if pace is None else pace.square().mean(1, True).sqrt(), []
        for run in chunks(len(times), len(paths) * layout.weights.shape[1], times.device):
            direct = precise(series.terms[times[run], layout.terms.direct]).expand(
                len(paths), -1, -1
            )
            at = times[run].to(rest.device)
            rows = torch.cat([past[:, at], direct, rest[:, at]], -1)
            if pace is not None and shared is not None:
                rows = rows / shared[run]
                kept.append(rows[:1] if pace.shape[1] > 1 else rows[:0])
            total = total + rows.flatten(0, 1).T @ rows.flatten(0, 1)
        table, size = total.cpu().numpy() / len(paths), paths.shape[-1]
        paced = None
        if pace is not None and shared is not None and size > 1 and kept:
            paced = host(torch.cat(kept, 1)[0]), host(pace / shared)
        parts = table[:-size, :-size], table[-size:, :-size], table[-size:, -size:]
        return PathMoments(*parts, len(times), paced)

    def column(self, number: int) -> Regression:
        return Regression(self.gram, self.cross[number], self.outer[number, number], self.count)

    def scatter(self, weights: np.ndarray) -> np.ndarray:
        if self.paced is not None:
            (rows, pace), size = self.paced, len(weights)
            shocks = (rows[:, -size:] - rows[:, :-size] @ weights.T) / pace
            return shocks.T @ shocks / self.count
        mixed = weights @ self.cross.T
        return (self.outer - mixed - mixed.T + weights @ self.gram @ weights.T) / self.count


def refitted_weights(
    layout: Layout, moments: PathMoments, form: CovarianceForm, rounds: int = 2
) -> Layout:
    """The M-step of the linear model: its ridges, its weights and its Q."""
    ridges, size = layout.ridges.cpu().double().numpy().copy(), len(layout.weights)
    direct = 100 + np.array(layout.terms.groups())[layout.terms.direct]
    weights = np.zeros_like(ridges)
    for column in range(size):
        regression, groups = moments.column(column), lag_groups(layout.order, size, column)
        ridges[column] = regression.better_ridges(np.r_[groups, direct], ridges[column], rounds)
        weights[column] = regression.weights(ridges[column])
    parts = {"weights": weights, "ridges": ridges}
    Q = form.estimate(torch.from_numpy(moments.scatter(weights)))
    placed_parts = {name: torch.from_numpy(part).to(layout.Q) for name, part in parts.items()}
    return layout.but(Q=Q.to(layout.Q), **placed_parts)


class Lags(Part[PathMoments | None]):
    phase = "refit"

    def statistics(self, parameters: Parameters, sampled: Sampled) -> PathMoments | None:
        assert parameters.layout is not None
        if sampled.problem.config.catalog != "smoothed":
            return None
        return PathMoments.of(parameters.layout, sampled.series, sampled.sweep.paths)

    def updated(self, parameters: Parameters, statistics: PathMoments | None) -> Parameters:
        assert parameters.layout is not None
        if statistics is None:
            return parameters
        layout = refitted_weights(parameters.layout, statistics, parameters.forms.Q)
        return replace(parameters, layout=layout)


def stabilised(layout: Layout) -> Layout:
    """Draw in any root that lies outside the unit circle, or a long forecast would overflow."""
    radius, size = spectral_radius(layout.lags.cpu().double().numpy()), len(layout.weights)
    if radius <= 1:
        return layout
    ages = torch.arange(layout.order, 0, -1).repeat_interleave(size).double()
    factors = pad(radius**-ages, (0, layout.weights.shape[1] - len(ages)), value=1.0)
    return layout.but(weights=layout.weights * factors.to(layout.weights))
