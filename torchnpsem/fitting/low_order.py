"""One column as an autoregression of order 2 seen through noise, by direct maximum likelihood.

EM would leave R where it began, and from a high order R collapses. This fit settles the split.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from torchnpsem.core.effort import repeats
from torchnpsem.ssm.covariance import FLOOR


@dataclass(frozen=True)
class LowOrder:
    # The two partial correlations through artanh, then log Q and log R.
    point: np.ndarray

    @property
    def lags(self) -> tuple[float, float]:
        first, second = np.tanh(self.point[:2])
        return first * (1 - second), second

    @property
    def Q(self) -> float:
        return float(np.exp(self.point[2]))

    @property
    def R(self) -> float:
        return float(np.exp(self.point[3]))


class Column:
    """Values (n,) with NaN where missing, in independent runs numbered by `sequences` (n,)."""

    def __init__(
        self,
        seen: np.ndarray,
        sequences: np.ndarray,
        variances: np.ndarray | None,
        spacing: int,
        slack: np.ndarray | float = 0.0,
    ) -> None:
        """`variances` stand in the place of R, and `slack` is added to either."""
        self.slack = slack
        self.seen, self.variances, self.spacing = seen, variances, spacing
        self.depth = np.minimum(np.arange(len(seen)) - np.searchsorted(sequences, sequences), 2)

    def fit(self, values: np.ndarray, order: int, near: LowOrder | None = None) -> LowOrder:
        values, count = np.nan_to_num(values), max(self.seen.sum(), 1)
        level = np.log((np.diff(values[self.seen]) ** 2).sum() / count / 2 + FLOOR)
        first = second = (-5.0, 5.0)
        if self.spacing > 1:
            # No root may swing between the observations, where nothing would show it.
            first, second = (min(np.arctanh(np.cos(np.pi / self.spacing)), 4.0), 5.0), (-5.0, 0.0)
        bounds = [first, second if order > 1 else (0.0, 0.0), *[(np.log(FLOOR), 2.0)] * 2]
        starts = [[1.5, 0, level - 1, level], [1.5, -0.5, level, level - 4]]
        fits = [
            minimize(
                lambda point: -self.log_likelihood(LowOrder(point), values) / count,
                np.clip(start, *np.transpose(bounds)),
                method="L-BFGS-B",
                bounds=bounds,
                options={"ftol": 1e-7, "eps": 1e-5, "maxiter": repeats(60)},
            )
            for start in (starts if near is None else [near.point])
        ]
        return LowOrder(min(fits, key=lambda fit: fit.fun).x)

    def whitened(self, model: LowOrder, columns: np.ndarray) -> np.ndarray:
        """Return rows whose products are those of `columns` (n, k) under the inverse covariance."""
        rows, weights, root = self._factor(model)
        means = lapack.dpbtrs(root, weights[:, None] * columns, lower=1)[0]
        moved = sum(row[:, None] * np.roll(means, lag, 0) for lag, row in enumerate(rows))
        return np.r_[moved, (np.sqrt(weights)[:, None] * (columns - means))[self.seen]]

    def log_likelihood(self, model: LowOrder, values: np.ndarray) -> float:
        (own, first, second), weights, root = self._factor(model)
        means = lapack.dpbtrs(root, weights * values, lower=1)[0]
        moved = own * means
        moved[1:] += first[1:] * means[:-1]
        moved[2:] += second[2:] * means[:-2]
        squares = moved @ moved + weights @ (values - means) ** 2
        scales = np.log(own / abs(root[0])).sum() + np.log(weights[self.seen]).sum() / 2
        found = float(scales - squares / 2)
        return found if math.isfinite(found) else float(np.nan_to_num(found, nan=-1e12))

    def _factor(self, model: LowOrder) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the equations (3, n) by lag, the values' precisions, and the banded factor."""
        first, second = np.tanh(model.point[:2])
        # A run begins in the stationary law.
        kinds = np.array([[1, 0, 0], [1, -first, 0], [1, *(-lag for lag in model.lags)]])
        kept = np.array([(1 - first**2) * (1 - second**2), 1 - second**2, 1])
        rows = (kinds * np.sqrt(kept / model.Q)[:, None]).T[:, self.depth]
        weights = self.seen / (self.slack + (model.R if self.variances is None else self.variances))
        band = np.zeros((3, len(weights)), order="F")
        band[0] = weights + rows[0] ** 2
        band[0, :-1] += rows[1, 1:] ** 2
        band[0, :-2] += rows[2, 2:] ** 2
        band[1, :-1] = (rows[0] * rows[1])[1:]
        band[1, :-2] += (rows[1] * rows[2])[2:]
        band[2, :-2] = (rows[0] * rows[2])[2:]
        return rows, weights, lapack.dpbtrf(band, lower=1, overwrite_ab=1)[0]
