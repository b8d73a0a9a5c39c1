"""m at order 1, bound to the covariates of one series; and the linear Gaussian model.

A smoother sees standardised states, whatever units the dynamics work in. The linear model is the
start of every fit, and the source of a chain's first path.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnpsem.data.encoding import Encoder
from torchnpsem.data.options import dtype_for
from torchnpsem.runtime import apply_linear, eye, placed, precise, with_covariates
from torchnpsem.ssm.dynamics import Estimator
from torchnpsem.ssm.gaussian import inverse_of, root_of


@dataclass(frozen=True)
class LinearModel:
    """x_t = coefficients @ (x_{t-1}, z_t, 1) + N(0, Q). The Kalman filter takes it in float64."""

    coefficients: Tensor  # (d, d + c + 1)
    Q: Tensor  # (d, d)
    R: Tensor  # (p, p)
    diagonal_R: bool = False

    def in_float64(self, diagonal_R: bool) -> "LinearModel":
        return LinearModel(precise(self.coefficients), precise(self.Q), precise(self.R), diagonal_R)

    def to(self, like: Tensor) -> "LinearModel":
        parts = self.coefficients.to(like), self.Q.to(like), self.R.to(like)
        return LinearModel(*parts, self.diagonal_R)

    def predict(self, cloud: Tensor, covariates: Tensor) -> Tensor:
        return apply_linear(self.coefficients, with_covariates(cloud, covariates)).view_as(cloud)


# In standard deviations: small beside a map's bends, and large beside float32's rounding.
DIFFERENCE_STEP = 0.01


class Core(NamedTuple):
    """The part of a transition that is the dynamics' own, as a kernel must evaluate it."""

    shape: tuple[int, ...]  # of one particle's inputs
    outputs: int
    covariates: Tensor  # (T, c)
    call: Callable[[Tensor, Tensor], Tensor]  # from inputs (B, N, k) and their times (B,)


@dataclass(frozen=True, eq=False)
class BoundMap:
    """A smoother calls it. A kernel reads `dynamics.kernel_tensors()` and `covariates` instead."""

    dynamics: Estimator
    covariates: Tensor  # (T, c), in the units that the dynamics work in
    encoder: Encoder
    leave_out: bool = False  # whether this is the series being fitted
    is_linear: bool = False
    shift: Tensor | None = None  # (d, d + c + 1): a drawn error of the fit, added to m
    spans: Tensor | None = None  # see `Series`
    kept: dict[Any, Any] = field(default_factory=dict)  # by the kernels: what they made of it

    has_scales: ClassVar[bool] = False  # whether `moments` gives factors on Q's deviations
    is_slow: ClassVar[bool] = False  # whether it makes a sweep many times slower

    @property
    def order(self) -> int:
        return 1

    @property
    def varies(self) -> bool:
        """Whether its factors on Q's deviations depend on the state."""
        return False

    @property
    def persistence(self) -> Tensor | float:
        """The slopes (d,) in the steps that lead a sequence in."""
        return 0.0

    @property
    def core(self) -> Core:
        size = len(self.encoder.states)
        shape = (size,) if self.order == 1 else (self.order, size)
        return Core(shape, size, self.covariates, partial(BoundMap.__call__, self))

    def moments(
        self, cloud: Tensor, times: Tensor, scales: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the next states' means, and the noise's `scales` (B, N, d) times its own."""
        return self(cloud, times), scales

    def slopes(self, history: Tensor, times: Tensor) -> Tensor:
        """Return the Jacobians (n, d, order d) at rows (n, order d); (1, d, order d) if linear."""
        if self.is_linear:
            history, times = 0 * history[:1], times[:1]
        return slopes_of(lambda cloud: self(cloud, times), history, False)

    def probing(self, covariance: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """Return the directions (B, k, D) in which m bends over a Gaussian history.

        Its slopes are then its rises along them times the second result, plus the third.
        """
        root = eye(covariance[0]).expand_as(covariance) if self.is_linear else root_of(covariance)
        return root.mT, inverse_of(root), 0.0

    def is_far_from_linear(self, Q: Tensor) -> bool:
        """Whether it may lead across a gap by more than one route."""
        return not self.is_linear

    def anomalies(self, history: Tensor, times: Tensor) -> Tensor:
        """Return what the linear weights act on, of histories (B, order d) that lead to `times`."""
        return history

    def __call__(self, cloud: Tensor, times: Tensor) -> Tensor:
        """Map a standardised cloud (B, N, order d) to its means at the steps `times` (B,)."""
        dynamics, covariates = self.dynamics, self.covariates[times]
        left_out = times if self.leave_out else None
        scale = self.encoder.states
        device = cloud.device
        states = cloud if cloud.shape[-1] == len(scale) else cloud.unflatten(-1, (-1, len(scale)))
        if dynamics.standardized:
            means = dynamics.predict(states, covariates, left_out)
            if self.shift is None:
                return means
            return means + apply_linear(self.shift, with_covariates(cloud, covariates)).view_as(
                means
            )
        states, covariates = self.in_own_units(states, covariates)
        if self.spans is None:
            means = dynamics.predict(states, covariates, left_out)
        else:
            means = dynamics.predict_over(states, covariates, left_out, self.spans[times])
        return placed(scale.standardize(means), device, cloud.dtype)

    def in_own_units(self, states: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Return standardised states, and some of the covariates, as the dynamics take them."""
        if self.dynamics.standardized:
            return states, covariates
        device = states.device
        dtype = dtype_for(self.dynamics, self.encoder.user_dtype, device)
        restored = self.encoder.states.restore(states)
        return placed(restored, device, dtype), placed(covariates, device, dtype)


def slopes_of(function: Callable[[Tensor], Tensor], rows: Tensor, differentiable: bool) -> Tensor:
    """Return the Jacobians (n, d, D) of a map of clouds (n, N, D), at one row (n, D) each."""
    if differentiable and not torch.is_inference_mode_enabled():
        with torch.enable_grad():
            rows = rows.detach().requires_grad_()
            totals = function(rows.unsqueeze(1)).sum((0, 1))
            slopes = [torch.autograd.grad(total, rows, retain_graph=True)[0] for total in totals]
        return torch.stack(slopes, 1)
    moves = DIFFERENCE_STEP * eye(rows)
    above, below = function(rows.unsqueeze(1) + torch.cat([moves, -moves])).chunk(2, 1)
    return (above - below).mT / (2 * DIFFERENCE_STEP)
