"""The part of a series on which its structure is decided, on the host."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchnpsem.core.whitening import Whitener
from torchnpsem.fitting.starts.tuning import CLOSE_SHARE
from torchnpsem.ssm.history import histories
from torchnpsem.ssm.terms import Terms


@dataclass(frozen=True)
class Sample:
    values: np.ndarray  # (n, d), NaN where missing
    variances: np.ndarray | None  # (n, d): of their noise, where that is known
    positions: np.ndarray  # (n,): the steps' places in time
    sequences: np.ndarray  # (n,): numbers the unbroken runs
    driven: np.ndarray  # (n, G): the terms up to the trend
    steps: np.ndarray  # (n,): their numbers in the series

    def __len__(self) -> int:
        return len(self.values)

    def rows(self, chosen: np.ndarray) -> "Sample":
        breaks = (np.diff(chosen) != 1) | (np.diff(self.sequences[chosen]) != 0)
        parts = {name: part[chosen] for name, part in vars(self).items() if part is not None}
        return replace(self, **(parts | {"sequences": np.r_[0, breaks.cumsum()]}))

    def shortened(self, most: int, stretches: int) -> "Sample":
        spans = spread_stretches(~np.isnan(self.values), most, stretches)
        return self.rows(np.r_[tuple(spans)])

    @property
    def span(self) -> float:
        """The steps from the first observed value to the last."""
        return float(np.ptp(self.positions[~np.isnan(self.values).all(1)])) + 1

    def spacing(self, column: int) -> int:
        """Return how many steps apart a column is observed.

        A cycle of under two spacings looks just like a slower one, which is the one to believe.
        """
        apart = np.diff(np.flatnonzero(~np.isnan(self.values[:, column])))
        return int(np.quantile(apart, CLOSE_SHARE)) if len(apart) else 1

    def design(self, terms: Terms) -> np.ndarray:
        return np.c_[self.driven, terms.of_time(torch.from_numpy(self.positions)).numpy()]

    def whitener(self, column: int, rest: np.ndarray) -> Whitener:
        """Whiten one column, by the persistence of what is left of it, `rest` (n,)."""
        seen = ~np.isnan(self.values[:, column])
        steps, left = np.flatnonzero(seen), rest[seen]
        spacing = np.diff(steps) if len(steps) > 1 else np.ones(1)
        pairs = spacing == np.sort(spacing)[len(spacing) // 2]
        product = (left[1:] * left[:-1] * pairs[: len(left) - 1]).sum()
        scale = ((left[1:] ** 2 + left[:-1] ** 2) * pairs[: len(left) - 1]).sum() / 2 + 1e-30
        persistence = np.clip(product / scale, 0, 1 - 1 / (len(self) + 1)) ** (
            1 / spacing[pairs][0]
        )
        return Whitener(seen, np.arange(len(self)), self.sequences, persistence)


def spread_stretches(observed: np.ndarray, most: int, count: int) -> list[slice]:
    """Cut about `most` steps in `count` stretches, spread over those that are observed (T, p)."""
    steps, length = len(observed), most // count
    if steps <= most:
        return [slice(0, steps)]
    seen = np.flatnonzero(observed.any(1))
    # Uneven spacing, so that no cycle is always met at the same phase.
    places = (np.arange(count) + 0.7 * (np.arange(count) ** 2 * 0.618 % 1)) / count
    # A column that is seldom observed must not be lost.
    chosen = [*seen[(places * len(seen)).astype(int)], *observed.argmax(0)]
    spans: list[slice] = []
    for first in sorted(map(int, chosen)):
        start = spans.pop().start if spans and first <= spans[-1].stop else first
        spans.append(slice(start, min(first + length, steps)))
    return spans


def lagged(values: np.ndarray, order: int) -> np.ndarray:
    """Return the histories (n, order d) of values (n, d)."""
    return histories(torch.from_numpy(np.ascontiguousarray(values)), order).numpy()
