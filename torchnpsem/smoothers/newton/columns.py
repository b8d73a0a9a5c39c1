"""Gauss-Newton for many columns. Only a column's own past bends its map."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.smoothers.kalman.conjugate import ConjugatePath
from torchnpsem.smoothers.tuning import NEWTON_STEPS, STEP_SHARES
from torchnpsem.ssm.observation import noise_variances
from torchnpsem.ssm.shared import SharedTransition
from torchnpsem.ssm.statespace import StateSpace


def columns_mode(model: StateSpace, series: Series, path: Tensor) -> tuple[ConjugatePath, Tensor]:
    """Return the Gaussian about the mode, and the mode. Each column steps as far as pays."""
    for _ in range(1 if model.is_linear else NEWTON_STEPS):
        gaussian = ConjugatePath(model, series, path)
        step = gaussian.mean().to(path)
        if not model.is_linear:
            shares = path.new_tensor(STEP_SHARES)
            costs = _costs(model, series, path + shares[:, None, None] * step)
            step = step * shares[costs.argmin(0).to(path.device)]
        path = path + step
    return gaussian, path.contiguous()


def _costs(model: StateSpace, series: Series, paths: Tensor) -> Tensor:
    """Return each column's own share (S, d) of what paths cost."""
    means, scales = model.along(paths, series.starts)
    assert isinstance(model.lagged, SharedTransition) and scales is not None
    noise = model.lagged.layout.noise(model.Q)
    shocks = noise.alone(precise((paths - means) / scales * ~series.starts.unsqueeze(1)))
    misses = model.residuals(series, paths).square() / noise_variances(series, model.R)
    return (shocks.square() / noise.own + precise(misses)).sum(1).nan_to_num(torch.inf)
