"""A column's linear lags: up to two by direct likelihood, and more by stochastic EM on draws of x.

EM would leave R where it began, and from a high order R collapses. This fit settles the split.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import torch
from numpy import ndarray as Array
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_toeplitz
from scipy.optimize import minimize
from torch import Tensor

from torchnpsem.dynamics.evidence import Regression, lag_groups
from torchnpsem.runtime import repeats
from torchnpsem.smoothers.banded import Equations, GaussianPath
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.column import Lags
from torchnpsem.ssm.dynamics import spectral_radius
from torchnpsem.ssm.noise import FLOOR


@dataclass(frozen=True)
class LowOrder:
    # The two partial correlations through artanh, then log Q and log R.
    point: np.ndarray

    @property
    def lags(self) -> tuple[float, float]:
        first, second = np.tanh(self.point[:2])
        return first * (1 - second), second

    @property
    def equations(self) -> Array:
        """Whitened, at a run's first step, its second and the later ones. It begins stationary."""
        first, second = np.tanh(self.point[:2])
        kinds = np.array([[0, 0, 1], [0, -first, 1], [-second, -self.lags[0], 1]])
        kept = np.array([(1 - first**2) * (1 - second**2), 1 - second**2, 1])
        return kinds * np.sqrt(kept / self.Q)[:, None]

    @property
    def Q(self) -> float:
        return float(np.exp(self.point[2]))

    @property
    def R(self) -> float:
        return float(np.exp(self.point[3]))


class NoisyAutoregression:
    """Values (n,) with NaN where missing, in independent runs. `depth` numbers each run's steps."""

    def __init__(
        self, seen: Array, depth: Array, spacing: int = 1, slack: Array | float = 0.0
    ) -> None:
        """`slack` is added to R."""
        self.seen, self.spacing, self.slack, self.depth = seen, spacing, slack, np.minimum(depth, 2)

    def fit(self, values: np.ndarray, order: int) -> LowOrder:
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
                lambda point: [-x / count for x in self._scored(LowOrder(point), values)],
                np.clip(start, *np.transpose(bounds)),
                jac=True,
                bounds=bounds,
                options={"ftol": 1e-7, "maxiter": repeats(60)},
            )
            for start in starts
        ]
        return LowOrder(min(fits, key=lambda fit: fit.fun).x)

    def log_likelihood(self, model: LowOrder, values: Array) -> float:
        return float(self._posterior(model, values).log_likelihood().nan_to_num(-1e12))

    def _scored(self, model: LowOrder, values: Array) -> tuple[float, Array]:
        """Return the log-likelihood, and its gradient by Fisher's identity."""
        law, rows = self._posterior(model, values), model.equations
        mean, inverse = np.r_[0, 0, law.mean[:, 0]], np.r_[np.zeros((2, 3)), law.factor.inverse()]
        kinds, moments = np.eye(3)[:, self.depth], np.empty((3, 3, 3))
        for a, b in combinations_with_replacement(range(3), 2):
            older, newer = (slice(lag, lag + len(values)) for lag in (a, b))
            moments[:, a, b] = moments[:, b, a] = kinds @ (
                mean[older] * mean[newer] + inverse[older, b - a]
            )
        of_rows = -(moments @ rows[..., None])[..., 0]
        of_rows[:, 2] += kinds.sum(1) / rows[:, 2]
        moved = [LowOrder(model.point + 1e-7 * axis).equations - rows for axis in np.eye(3, 4)]
        weights = law.equations[1].rows.numpy().ravel() ** 2
        of_R = weights @ (weights * ((values - mean[2:]) ** 2 + inverse[2:, 0]) - 1) * model.R / 2
        gradient = np.r_[(moved * of_rows).sum((1, 2)) / 1e-7, of_R]
        return float(law.log_likelihood().nan_to_num(-1e12)), np.nan_to_num(gradient)

    def _posterior(self, model: LowOrder, values: Array) -> GaussianPath:
        rows = model.equations.take(self.depth, 0)
        roots = self.seen / np.sqrt(self.slack + model.R)
        parts = [
            (rows[:, None], 0 * rows[:, :1], np.ones(len(rows)), np.log(rows[:, 2]).sum()),
            (
                roots[:, None, None],
                (roots * values)[:, None],
                1.0 * self.seen,
                np.log(roots[self.seen]).sum(),
            ),
        ]
        return GaussianPath([Equations(*map(torch.as_tensor, part)) for part in parts], 1)


@dataclass(frozen=True)
class LagFit:
    """The regression of x on its past, oldest first, and on the terms that drive it."""

    regression: Regression
    ridges: Tensor
    order: int
    path: Array  # a draw of x

    @staticmethod
    def of(
        found: ColumnPass,
        order: int,
        direct: list[int],
        rng: np.random.Generator,
        taken: Array | None = None,
    ) -> "LagFit":
        """`direct` are the groups of those terms. the components that are `taken` count as x."""
        steps, count = found.steps, len(direct)
        times = np.flatnonzero(found.seen & (steps.places >= order))
        mean, error = (
            part[:, -1] + (0 if taken is None else found.baseline(part * np.r_[taken, 1]))
            for part in (found.means, found.error(rng))
        )
        weights = found.reading.scale[times, None] ** (-0.5 * found.column.volatility.of_Q)
        # Over a draw and its mirror image, the error's products with the mean cancel.
        table = np.zeros((order + count, order + count))
        for path, share in ((mean, 1.0), (error, 0.0)):
            windows = sliding_window_view(np.r_[np.zeros(order), path], order + 1)[times]
            rows = np.c_[windows[:, :-1], share * steps.design[times, 1:count], windows[:, -1]]
            table += (weights * rows).T @ (weights * rows)
        regression = Regression.of_table(table, max(len(times), 1))
        groups = np.r_[lag_groups(order, 1, 0), 100 + np.array(direct[1:], int)]
        return LagFit(regression, regression.ridges(groups), order, mean + error)

    def lags(self, old: Lags, reversion: float | None, afresh: bool) -> Lags:
        """Return lags that revert within `reversion` steps.

        Unless `afresh`, Q moves as they gain.
        """
        regression, order, path = self.regression, self.order, self.path
        slopes, direct = np.split(regression.weights(self.ridges).numpy(), [order])
        slopes = slopes * max(spectral_radius(slopes[None]), 1.0) ** -np.arange(order, 0, -1.0)
        slopes = slopes if reversion is None else _reverting(slopes, np.exp(-1 / reversion))
        before = np.r_[np.r_[np.zeros(order), old.slopes][-order:], old.direct[1:] or 0 * direct]
        left, earlier = regression.left(torch.tensor(np.array([np.r_[slopes, direct], before])))
        Q = left / regression.count if afresh else old.Q * left / earlier
        spread = float(np.sqrt(np.mean(path**2) + FLOOR))
        persistence = float(np.clip(path[1:] @ path[:-1] / len(path) / spread**2, 0, 0.995))
        moved = replace(old, slopes=slopes.tolist(), direct=[0.0, *direct.tolist()])
        return replace(moved, Q=max(float(Q), FLOOR), persistence=persistence, spread=spread)


def _reverting(slopes: Array, most: float) -> Array:
    """Draw in the real roots above `most`. What lasts longer belongs to the level."""
    polynomial = np.r_[1.0, -slopes[::-1]]
    for root in np.roots(polynomial):
        if root.imag == 0 and root.real > most:
            polynomial = np.convolve(np.polydiv(polynomial, [1.0, -root.real])[0], [1.0, -most])
    return -polynomial[:0:-1]


# In log-likelihood: what a first or second lag must gain, and what two may lose against many.
LAG_MARGIN, SPLIT_MARGIN = 2.0, 6.0
# Of a variance that is white: the share that Q keeps, to grow from if the data ask.
WHITE_SHARE = 0.01


def few_lags(found: ColumnPass, taken: Array, reversion: float | None, spacing: int) -> Lags:
    """Fit up to two lags, Q and R by direct likelihood. The states that are `taken` count as x.

    Many lags can mimic a few under more noise, and EM hardly moves from the one to the other.
    """
    lags = found.column.lags
    values = found.reading.pseudo - found.baseline(found.means * np.r_[~taken, 0])
    fitter = NoisyAutoregression(found.seen, found.steps.places, spacing, found.reading.slack)
    values = np.nan_to_num(values)
    # What is white counts as the measurement's noise.
    white = np.mean(values[found.seen] ** 2) - np.median(found.reading.slack[found.seen])
    white = max(float(white), FLOOR / WHITE_SHARE)
    models = [LowOrder(np.array([0.5, 0.0, *np.log([WHITE_SHARE * white, white])]))]
    models += [fitter.fit(values, order) for order in (1, 2)[: len(lags.slopes)]]
    scores = [fitter.log_likelihood(one, values) - LAG_MARGIN * n for n, one in enumerate(models)]
    model = models[int(np.argmax(scores))]
    slopes = np.r_[np.zeros(len(lags.slopes)), model.lags[::-1]][-len(lags.slopes) :]
    slopes = slopes if reversion is None else _reverting(slopes, np.exp(-1 / reversion))
    return replace(lags, slopes=slopes.tolist(), Q=model.Q, R=model.R)


# Of the floor of many lags' spectrum: the share that goes to R. They could not fit a rest of zero.
FLOOR_SHARE = 0.9
# Its median over its least: one persistent lag without noise has 2.
FLAT_FLOOR = 1.5


def without_white(lags: Lags) -> Lags | None:
    """Move a flat floor of the spectrum from the lags to R. The values keep their law."""
    order = len(lags.slopes)
    spectrum = lags.Q / abs(np.fft.rfft(np.r_[1.0, -np.array(lags.slopes)[::-1]], 16 * order)) ** 2
    white = FLOOR_SHARE * spectrum.min()
    if np.median(spectrum) > FLAT_FLOOR * spectrum.min():
        return None
    moments = np.fft.irfft(spectrum - white)[: order + 1]
    try:
        slopes = solve_toeplitz(moments[:-1], moments[1:])
    except ValueError:  # A root on the unit circle swamps the rest of the spectrum.
        return None
    Q = max(float(moments[0] - slopes @ moments[1:]), FLOOR)
    return replace(lags, slopes=slopes[::-1].tolist(), Q=Q, R=lags.R + float(white))
