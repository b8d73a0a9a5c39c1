"""The filter seam, and the rows that it takes in.

A step predicts and then takes in a row. B sequences or windows advance together, in float64.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.runtime import precise
from torchnpsem.sampling import uniform
from torchnpsem.ssm.noise import noise_matrices, noise_variances
from torchnpsem.ssm.rows import Belief, Filtered, Row
from torchnpsem.ssm.statespace import StateSpace


class Filter(ABC):
    full_R = True  # whether its rows hold R whole, and not only the variances
    kernel = ""  # the module whose `Run` takes the same steps, if there is one

    @abstractmethod
    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        """Return a belief at histories (B, order d).

        A Gaussian gets the variance `error_variance`.
        """

    @abstractmethod
    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int | Tensor
    ) -> tuple[Belief, Filtered]:
        """Predict, then take in the row. Any random numbers depend on the step's `number` alone."""

    def widened(self, factor: int) -> "Filter":
        """Return this with so many times the particles, if it has any."""
        return self

    def kernel_settings(self, space: StateSpace) -> tuple[Any, ...]:
        """Return what the kernel's `Run` takes beside the model."""
        return ()

    def cloud(self, belief: Belief, like: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Draw equally likely histories (B, count, order d) from a belief."""
        order = uniform((count,), like, generator).argsort()
        held = belief.histories
        return held[:, order.to(held.device) * held.shape[1] // count]


def untracked(space: StateSpace) -> AbstractContextManager[object]:
    """A step is mostly the overhead of its operations, which inference mode cuts by a third."""
    return nullcontext() if space.own_code else torch.inference_mode()


def rows_of(space: StateSpace, series: Series, times: Tensor, full_R: bool = True) -> Iterator[Row]:
    """Yield the rows at `times` (L, B). A time outside the series is an empty sequence."""
    return rows_in(space, series.at(times), times.clamp(0, len(series) - 1), full_R)


def rows_in(space: StateSpace, window: Series, times: Tensor, full_R: bool) -> Iterator[Row]:
    """Do so for steps that are gathered already."""
    H = precise(torch.eye(len(space.R), len(space.Q)).to(space.Q) if window.H is None else window.H)
    if full_R and window.weights is None:
        R = noise_matrices(window, space.R).expand(*times.shape, -1, -1)
    else:
        R = precise(noise_variances(window, space.R)).expand(*times.shape, -1)
        R = R.diag_embed() if full_R else R
    parts = window.starts[..., None, None], precise(window.values), precise(window.observed)
    return map(Row, times, *parts, H.expand(*times.shape, -1, -1), R, space.sensor.given(window))
