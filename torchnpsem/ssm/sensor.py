"""How the values see the state: through matrices, or a function H. `laplace.py` adds a decoder.

A sensor maps a cloud to its signals, and gives smoothers and filters a linear stand-in for itself.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchnpsem.config import Observer
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.options import call_H, jacobians
from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.runtime import eye, placed
from torchnpsem.ssm.gaussian import Affine, differences, inverse_of, probes, root_of
from torchnpsem.ssm.rows import Belief, Filtered, Row


class Sensor:
    """y = H x + noise, with the matrices of the series, or else the identity."""

    is_linear = True  # in the series that a smoother is shown
    own_code = False  # whether it may need autograd
    is_slow = False  # whether it makes a sweep many times slower

    @property
    def is_plain(self) -> bool:
        """Whether the series' matrices are all there is to it."""
        return type(self) is Sensor

    def __call__(self, cloud: Tensor, H: Tensor | None) -> Tensor:
        """Return H x for a cloud (B, N, d) and the matrices (B, p, d) of its steps."""
        return cloud if H is None else cloud @ H.mT

    def slopes(self, states: Tensor, H: Tensor | None, step: float) -> Tensor | None:
        """Return the matrices (n, p, d) at states (n, d). None is the identity."""
        return H

    def tangent(self, series: Series, size: int) -> Series:
        """Return the series as a linear model can take it."""
        return series

    def over(self, row: Row, mean: Tensor, covariance: Tensor, draws: Tensor | None) -> Affine:
        """Return the observation equation, made affine over a state (B, 1, d)."""
        return Affine(row.H, torch.zeros_like(row.values).unsqueeze(1), row.R)

    def is_exact(self, series: Series) -> bool:
        """Whether the series' Gaussian equation is the whole likelihood."""
        return True

    def missed(self, cloud: Tensor, series: Series) -> Tensor:
        """Return what that equation misses (B, N) of the log-likelihood, at B steps."""
        return torch.zeros_like(cloud[..., 0])

    def given(self, window: Series) -> Iterable[Any]:
        """Return `Row.given` for each step of a window (L, B)."""
        return repeat(())

    def linearised(self, row: Row, mean: Tensor, covariance: Tensor) -> Row:
        """Return the row as a filter takes it, which expects a state (B, 1, d) so."""
        return row

    def described(self, outcome: Filtered, row: Row, belief: Belief) -> Filtered:
        """Return the outcome of a `linearised` row in terms of the columns."""
        return outcome


# Assumed while a function H is inverted, so that a flat H cannot throw the state far.
INVERSION_NOISE = 0.05


@dataclass(frozen=True, eq=False)
class FunctionSensor(Sensor):
    """y = H(x) + noise, with the user's function between standardised units."""

    function: Observer
    encoder: Encoder
    device: torch.device

    is_linear, own_code = False, True

    def __call__(self, cloud: Tensor, H: Tensor | None = None) -> Tensor:
        encoder, rows = self.encoder, self.encoder.states.restore(cloud.flatten(0, -2))
        values = call_H(
            self.function, rows, len(encoder.observations), encoder.user_dtype, self.device
        )
        values = encoder.observations.standardize(values).unflatten(0, cloud.shape[:-1])
        return placed(values, cloud.device, cloud.dtype)

    def slopes(self, states: Tensor, H: Tensor | None, step: float) -> Tensor:
        return jacobians(self, states, step)

    def tangent(self, series: Series, size: int) -> Series:
        """Take it at the state that best explains each row alone."""
        states, observed = series.values.new_zeros(len(series), size), series.observed
        prior = INVERSION_NOISE / PRIOR_VARIANCE

        def misfit(states: Tensor) -> Tensor:
            squares = ((series.values - self(states)) * observed).square().sum(1, keepdim=True)
            return (squares + prior * states.square().sum(1, keepdim=True)).nan_to_num(torch.inf)

        for _ in range(10):
            slopes = jacobians(self, states, 0.1) * observed.unsqueeze(-1)
            residuals = ((series.values - self(states)) * observed).unsqueeze(-1)
            curvature = slopes.mT @ slopes + prior * eye(states, size)
            gradient = slopes.mT @ residuals - prior * states.unsqueeze(-1)
            move = torch.linalg.solve_ex(curvature, gradient).result.squeeze(-1)
            origin = states
            for share in (1.0, 0.3, 0.1):
                moved = origin + share * move
                states = moved.where(misfit(moved) < misfit(states), states)
        slopes = jacobians(self, states, 0.3)
        values = series.values - self(states) + (slopes @ states.unsqueeze(-1)).squeeze(-1)
        return replace(series, values=values * observed, H=slopes)

    def over(self, row: Row, mean: Tensor, covariance: Tensor, draws: Tensor | None) -> Affine:
        """Given standard normal `draws` (1, N, d), regress on them, which misses no bend."""
        root = root_of(covariance)
        if draws is None:
            centre, rises, bent = differences(self(probes(mean, root.mT)))
        else:
            values = self(mean + draws @ root.mT)
            centre = values.mean(1, keepdim=True)
            rises = draws.mT @ (values - centre) / draws.shape[1]
            left = values - centre - draws @ rises
            bent = left.mT @ left / draws.shape[1]
        matrix = rises.mT @ inverse_of(root)
        return Affine(matrix, centre - mean @ matrix.mT, row.R + bent)
