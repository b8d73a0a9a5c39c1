"""The model as a smoother sees it: standardised, and bound to the covariates of one series.

It answers three questions: where a cloud goes next, with what noise, and what is seen of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.errors import InputError
from torchnpsem.runtime import cholesky, chunks, eye
from torchnpsem.ssm.decoder import Emission
from torchnpsem.ssm.dynamics import histories
from torchnpsem.ssm.factors import SharedTransition
from torchnpsem.ssm.noise import StudentTails
from torchnpsem.ssm.transition import slopes_of
from torchnpsem.ssm.var import LaggedTransition


class Locality(NamedTuple):
    radius: float  # in sites: a value's weight falls off as a Gaussian of this width
    periodic: bool
    members: int  # of the ensemble that filters such a state


# A cloud (B, N, order d) and the step (B,) that each block is about to enter, to (B, N, d).
CloudMap = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class StateSpace:
    transition: CloudMap  # m
    Q: Tensor
    R: Tensor
    diagonal_Q: bool
    diagonal_R: bool
    memory: int  # the mixing time: steps after which the smoothed state has forgotten its past
    noise_scale: CloudMap | None = None  # multiplies the standard deviations of Q
    H_function: Callable[[Tensor], Tensor] | None = None
    tails: StudentTails | None = None
    built_in: bool = False  # whether none of the user's own code runs in a sweep
    expensive: bool = False  # see `Dynamics.expensive`
    gap: int = 0  # the length of a gap that this sweep should be able to redraw whole
    lagged: LaggedTransition | None = None  # with lags or seasons, the same object as `transition`
    locality: Locality | None = None  # in a field, where particles cannot serve
    own_code: bool = True  # whether m or H is the user's, and so may need autograd
    is_linear: bool = False  # whether m is
    local_Q: bool = False  # whether `noise_scale` depends on the state, and not on time alone
    # Under a decoder: the likelihood that the pseudo-observations stand for.
    emission: Emission | None = None

    @property
    def order(self) -> int:
        return 1 if self.lagged is None else self.lagged.var.order

    @property
    def shares(self) -> bool:
        return isinstance(self.lagged, SharedTransition)

    @property
    def scales_noise(self) -> bool:
        return self.noise_scale is not None or self.lagged is not None

    def moments(self, cloud: Tensor, times: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the next state's mean, and the factors on Q's deviations if there are any."""
        local = None if self.noise_scale is None else self.noise_scale(cloud, times)
        if self.lagged is None:
            return self.transition(cloud, times), local
        means, scales = self.lagged.moments(cloud, times)
        if local is not None:
            scales = scales.where(self.lagged.lead_in[times, None, None], scales * local)
        return means, scales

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

    def slopes(self, history: Tensor, times: Tensor) -> Tensor:
        """Return m's Jacobians (n, d, order d) at rows (n, order d); (1, d, order d) if linear."""
        if self.lagged is not None:
            return self.lagged.slopes(history, times)
        if self.is_linear:
            history, times = 0 * history[:1], times[:1]
        return slopes_of(lambda cloud: self.transition(cloud, times), history, False)

    def noise_root(self, starts: Tensor) -> Tensor:
        """Return the Cholesky factor (..., d, d) of the noise that enters each step."""
        identity = eye(self.Q)
        root = cholesky(self.Q)
        return torch.where(starts[..., None, None], PRIOR_VARIANCE**0.5 * identity, root)

    def observe(self, cloud: Tensor, H: Tensor | None) -> Tensor:
        """Return H x for a cloud (B, N, d) and the matrices (B, p, d) of its steps."""
        if self.H_function is not None:
            return self.H_function(cloud)
        return cloud if H is None else cloud @ H.mT

    def residuals(self, series: Series, paths: Tensor) -> Tensor:
        """Return y - H x, (S, T, p), with zeros where y is missing."""
        fitted = self.observe(paths.transpose(0, 1), series.H).transpose(0, 1)
        return (series.values - fitted) * series.observed


def check_finite(finite: object) -> None:
    if not finite:
        raise InputError(
            "The dynamics (or H) returned NaN or infinite values. Make the function finite for "
            "every state, for example by clamping its input; for an ODE, raise `steps`; for a "
            "network, lower the learning rate. If it is finite, Q or R is too near to singular: "
            "raise its smallest variance."
        )
