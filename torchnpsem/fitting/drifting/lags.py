"""Learning a column's linear lags: a step of stochastic EM on draws of x."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray as Array
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_toeplitz

from torchnpsem.columns.column import Lags
from torchnpsem.columns.passes import Pass
from torchnpsem.fitting import low_order
from torchnpsem.fitting.drifting.tuning import FLAT_FLOOR, FLOOR_SHARE, LAG_MARGIN, WHITE_SHARE
from torchnpsem.fitting.evidence import Regression, first_ridges, lag_groups
from torchnpsem.fitting.tuning import PRUNING_MARGIN, RIDGE_ROUNDS
from torchnpsem.ssm.covariance import FLOOR
from torchnpsem.ssm.history import spectral_radius


@dataclass(frozen=True)
class LagFit:
    """The regression of x on its past, oldest first, and on the terms that drive it."""

    regression: Regression
    ridges: Array
    order: int
    path: Array  # a draw of x

    @staticmethod
    def of(
        found: Pass,
        order: int,
        direct: list[int],
        rng: np.random.Generator,
        taken: Array | None = None,
    ) -> "LagFit":
        """`direct` are the groups of those terms. The bank's states that are `taken` count as x."""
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
        regression = Regression(table[:-1, :-1], table[-1, :-1], table[-1, -1], max(len(times), 1))
        groups = np.r_[lag_groups(order, 1, 0), 100 + np.array(direct[1:], int)]
        ridges = regression.better_ridges(groups, first_ridges(len(groups)), RIDGE_ROUNDS)
        return LagFit(regression, ridges, order, mean + error)

    def needed_order(self) -> int:
        """Return the lowest power of two whose evidence is near the best."""
        orders, evidence = sorted({min(2**k, self.order) for k in range(9)}), []
        for order in orders:
            kept = np.arange(self.order - order, len(self.ridges))
            evidence.append(self.regression.only(kept).log_evidence(self.ridges[kept]))
        return orders[int(np.argmax(np.array(evidence) > max(evidence) - PRUNING_MARGIN))]

    def lags(self, old: Lags, memory: float | None, afresh: bool) -> Lags:
        """Return lags that revert within `memory` steps. Unless `afresh`, Q moves as they gain."""
        regression, order, path = self.regression, self.order, self.path
        slopes, direct = np.split(regression.weights(self.ridges), [order])
        slopes = slopes * max(spectral_radius(slopes[None]), 1.0) ** -np.arange(order, 0, -1.0)
        slopes = slopes if memory is None else _reverting(slopes, np.exp(-1 / memory))
        before = np.r_[np.r_[np.zeros(order), old.slopes][-order:], old.direct[1:] or 0 * direct]
        left = regression.left(np.r_[slopes, direct])
        Q = left / regression.count if afresh else old.Q * left / regression.left(before)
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


def few_lags(found: Pass, taken: Array, memory: float | None) -> Lags:
    """Fit up to two lags, Q and R by direct likelihood. The states that are `taken` count as x.

    Many lags can mimic a few under more noise, and EM hardly moves from the one to the other.
    """
    lags, values = (
        found.column.lags,
        found.reading.site - found.baseline(found.means * np.r_[~taken, 0]),
    )
    assert lags is not None
    fitter = low_order.Column(found.seen, found.steps.starts.cumsum(), None, 1, found.reading.slack)
    values = np.nan_to_num(values)
    # What is white counts as the measurement's noise.
    white = np.mean(values[found.seen] ** 2) - np.median(found.reading.slack[found.seen])
    white = max(float(white), FLOOR / WHITE_SHARE)
    models = [low_order.LowOrder(np.array([0.5, 0.0, *np.log([WHITE_SHARE * white, white])]))]
    models += [fitter.fit(values, order) for order in (1, 2)[: len(lags.slopes)]]
    scores = [fitter.log_likelihood(one, values) - LAG_MARGIN * n for n, one in enumerate(models)]
    model = models[int(np.argmax(scores))]
    slopes = np.r_[np.zeros(len(lags.slopes)), model.lags[::-1]][-len(lags.slopes) :]
    slopes = slopes if memory is None else _reverting(slopes, np.exp(-1 / memory))
    return replace(lags, slopes=slopes.tolist(), Q=model.Q, R=model.R)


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
