"""The filter seam. B sequences or windows advance side by side, and all sums are in float64."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.ssm.observation import noise_matrices, noise_variances
from torchnpsem.ssm.statespace import StateSpace


class Belief(NamedTuple):
    """What is known of the history: equally likely particles, or one Gaussian."""

    histories: Tensor  # (B, N, order d)
    covariance: Tensor | None  # (B, order d, order d), of a Gaussian


class Row(NamedTuple):
    """What one step shows."""

    times: Tensor  # (B,): its place in the series that the model is bound to
    starts: Tensor  # (B, 1, 1), bool
    values: Tensor  # (B, p), zero where missing
    observed: Tensor  # (B, p), ones and zeros
    H: Tensor  # (B, p, d); unused where H is a function
    R: Tensor  # (B, p, p); of many columns only the variances, (B, p)
    # Under a decoder: the values as given, and what a site misses of a cloud's log-likelihood.
    measured: Tensor | None = None
    beyond: Tensor | None = None
    correction: Callable[[Tensor], Tensor] | None = None


class Outcome(NamedTuple):
    """Of one step, with B first; or of a series, with T first."""

    log_likelihood: Tensor  # (B,): log p(y_t | earlier y)
    expected: Tensor  # (B, p): the mean of y_t given the earlier y
    surprise: Tensor  # (B, p): y_t less that, in standard deviations
    mean: Tensor  # (B, d): of x_t, given y_t too
    variance: Tensor
    measured_mean: Tensor  # (B, p): of a new measurement
    measured_variance: Tensor
    particles: Tensor  # (B, N, d); N is zero for a Gaussian
    log_weights: Tensor  # (B, N), normalised


class Filter(ABC):
    @abstractmethod
    def about(self, histories: Tensor, doubt: Tensor | float = 0.0) -> Belief:
        """Return a belief at histories (B, order d). A Gaussian gets the variance `doubt`."""

    @abstractmethod
    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int
    ) -> tuple[Belief, Outcome]:
        """Predict, then take in the row. Any random numbers depend on the step's `number` alone."""


def untracked(space: StateSpace) -> AbstractContextManager[object]:
    """A step is mostly the overhead of its operations, which inference mode cuts by a third."""
    return nullcontext() if space.own_code else torch.inference_mode()


def rows_of(space: StateSpace, series: Series, times: Tensor) -> Iterator[Row]:
    """Yield the rows at `times` (L, B). A time outside the series is an empty sequence."""
    window, (width, size) = series.at(times), (len(space.R), len(space.Q))
    H = precise(torch.eye(width, size).to(space.Q) if window.H is None else window.H)
    if space.shares:
        R = precise(noise_variances(window, space.R)).expand(*times.shape, -1)
    elif window.weights is not None:
        R = precise(noise_variances(window, space.R)).diag_embed()
    else:
        R = noise_matrices(window, space.R).expand(*times.shape, -1, -1)
    yield from map(
        Row,
        times.clamp(0, len(series) - 1),
        window.starts[..., None, None],
        precise(window.values),
        precise(window.observed),
        H.expand(*times.shape, -1, -1),
        R,
        *_as_given(space, window),
    )


def _as_given(space: StateSpace, window: Series) -> list[Tensor]:
    if space.emission is None or window.measured is None or window.pivots is not None:
        return []
    measured = precise(window.measured).where(precise(window.observed) > 0, torch.nan)
    return [measured] if window.beyond is None else [measured, window.beyond]
