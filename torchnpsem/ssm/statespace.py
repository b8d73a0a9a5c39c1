"""The model as a smoother sees it: standardised, and bound to the covariates of one series.

It answers three questions: where a cloud goes next, with what noise, and what is seen of it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.errors import InputError
from torchnpsem.modules import Stored
from torchnpsem.runtime import cholesky, chunks, eye
from torchnpsem.ssm.dynamics import histories
from torchnpsem.ssm.noise import noise_variances
from torchnpsem.ssm.sensor import Sensor
from torchnpsem.ssm.tails import Tails
from torchnpsem.ssm.transition import BoundMap


class Locality(NamedTuple):
    """How the sites of a field are filtered. It is false for any other state."""

    radius: float  # in sites: a value's weight falls off as a Gaussian of this width
    periodic: bool
    members: int  # of the ensemble that filters such a state

    def __bool__(self) -> bool:
        return self.members > 0


GLOBAL = Locality(math.inf, False, 0)


class VaryingNoise(Stored):
    """Maps a cloud (B, N, d) and its covariates (B, c) to factors on Q's deviations: here, one."""

    varies = False

    def reset(self, path: Tensor, covariates: Tensor, generator: torch.Generator) -> None:
        """Begin a fit on a typical path."""

    def refit(self, states: Tensor, covariates: Tensor, squares: Tensor) -> None:
        """Learn from squared shocks (n, S, d), given in units of Q."""


CONSTANT = VaryingNoise()


class NoiseScale(NamedTuple):
    """The factors on Q's deviations: those of the state, times the series' own pace."""

    local: VaryingNoise
    series: Series

    @property
    def is_one(self) -> bool:
        return not self.local.varies and self.series.pace is None

    def __call__(self, states: Tensor, times: Tensor) -> Tensor:
        series = self.series
        local = self.local(states, series.covariates[times]) if self.local.varies else 1.0
        pace = 1.0 if series.pace is None else series.pace[times].unsqueeze(1)
        return torch.as_tensor(local * pace).expand_as(states)


@dataclass(frozen=True)
class StateSpace:
    transition: BoundMap  # m
    noise_scale: NoiseScale
    sensor: Sensor
    tails: Tails
    Q: Tensor
    R: Tensor
    diagonal_Q: bool
    diagonal_R: bool
    memory: int  # the mixing time: steps after which the smoothed state has forgotten its past
    locality: Locality  # in a field, where particles cannot serve
    gap: int = 0  # the length of a gap that this sweep should be able to redraw whole

    @property
    def order(self) -> int:
        return self.transition.order

    @property
    def is_linear(self) -> bool:
        """Whether m is."""
        return self.transition.is_linear

    @property
    def is_far_from_linear(self) -> bool:
        return self.transition.is_far_from_linear(self.Q)

    @property
    def expensive(self) -> bool:
        return self.transition.dynamics.expensive

    @property
    def is_slow(self) -> bool:
        """Whether a sweep of particles costs many times the paper's."""
        return self.transition.is_slow or self.sensor.is_slow

    @property
    def own_code(self) -> bool:
        """Whether m or H is the user's, and so may need autograd."""
        return self.transition.dynamics.own_code or self.sensor.own_code

    @property
    def scales_noise(self) -> bool:
        return self.transition.has_scales or not self.noise_scale.is_one

    @property
    def local_Q(self) -> bool:
        """Whether the factors on Q's deviations depend on the state, and not on time alone."""
        return self.transition.varies or self.noise_scale.local.varies

    def moments(self, cloud: Tensor, times: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the next state's mean, and the factors on Q's deviations if there are any."""
        scale = self.noise_scale
        scales = None if scale.is_one else scale(cloud[..., -len(self.Q) :], times)
        return self.transition.moments(cloud, times, scales)

    def predict(self, cloud: Tensor, times: Tensor, starts: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the next state's mean and noise scale; the prior's where `starts` (B, 1, 1)."""
        means, scales = self.moments(cloud, times)
        scales = None if scales is None else scales.masked_fill(starts, 1.0)
        return means.masked_fill(starts, 0.0), scales

    def along(self, paths: Tensor, starts: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return `predict` at every step of paths (S, T, d), in that shape."""
        clouds = histories(paths, self.order).transpose(0, 1)
        times = torch.arange(len(clouds), device=paths.device)
        found = [
            self.predict(clouds[run], times[run], starts[run, None, None])
            for run in chunks(len(clouds), 16 * clouds[0].numel(), paths.device)
        ]
        scales = [scales for _, scales in found if scales is not None]
        means = torch.cat([means for means, _ in found]).transpose(0, 1)
        return means, torch.cat(scales).transpose(0, 1) if scales else None

    def noise_root(self, starts: Tensor) -> Tensor:
        """Return the Cholesky factor (..., d, d) of the noise that enters each step."""
        identity = eye(self.Q)
        root = cholesky(self.Q)
        return torch.where(starts[..., None, None], PRIOR_VARIANCE**0.5 * identity, root)

    def observe(self, cloud: Tensor, H: Tensor | None) -> Tensor:
        """Return H x for a cloud (B, N, d) and the matrices (B, p, d) of its steps."""
        return self.sensor(cloud, H)

    def residuals(self, series: Series, paths: Tensor) -> Tensor:
        """Return y - H x, (S, T, p), with zeros where y is missing."""
        fitted = self.observe(paths.transpose(0, 1), series.H).transpose(0, 1)
        return (series.values - fitted) * series.observed

    def squared_residuals(self, series: Series, path: Tensor) -> Tensor:
        """Return (y - H x)^2 in units of the noise variance, before any latent weight, (T, p)."""
        residuals = self.residuals(series, path.unsqueeze(0))[0]
        return residuals.square() / noise_variances(replace(series, weights=None), self.R)

    def draw_weights(
        self, series: Series, path: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor] | tuple[None, None]:
        """Under heavy tails, draw the latent weights, and give each value's outlier probability."""
        return self.tails.sample_weights(partial(self.squared_residuals, series, path), generator)

    def one_step_errors(self, path: Tensor, first: int = 0) -> Tensor:
        """Return x_t - m(x_{t-1}) from step `first` on. Rows without a predecessor mean nothing."""
        times = torch.arange(first, first + len(path), device=path.device)
        previous = histories(path, self.order).unsqueeze(1)
        runs = chunks(len(path), 4096, path.device)
        return path - torch.cat([self.transition(previous[run], times[run]) for run in runs])[:, 0]


def check_finite(finite: object) -> None:
    if not finite:
        raise InputError(
            "The dynamics (or H) returned NaN or infinite values. Make the function finite for "
            "every state, for example by clamping its input; for an ODE, raise `steps`; for a "
            "network, lower the learning rate. If it is finite, Q or R is too near to singular: "
            "raise its smallest variance."
        )
