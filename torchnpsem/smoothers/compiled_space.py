"""Laying a `StateSpace` out for the kernels of the filter and the simulation."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.dynamics.base import LinearDynamics
from torchnpsem.kernels import kernel_module
from torchnpsem.kernels.program import LINEAR, Map, NotCompilable
from torchnpsem.kernels.space import Factors, Motion, Rows
from torchnpsem.runtime import cholesky, eye, precise
from torchnpsem.smoothers.compiled_maps import check_is_faithful, core_map
from torchnpsem.ssm.factors import FactorMap
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.var import LaggedMap


class Moving(NamedTuple):
    motion: Any  # a `Motion`, or `Factors`
    m: Map
    kernel: str = "cpu_motion"  # the module that simulates it


def laid_flat(tensor: Tensor) -> np.ndarray:
    """numba would compile anew for any other type or order."""
    return np.array(tensor.detach().cpu().numpy(), float, order="C")


# A step in PyTorch takes a GPU a hundred launches. In their time the host moves so many particles.
MOST_HOST_PARTICLES = 8192


def motion_of(space: StateSpace, particles: float = 1) -> Moving | None:
    """Return None where PyTorch must move this model's state, or so many at a step should."""
    transition, series, size = space.transition, space.noise_scale.series, len(space.Q)
    if not (space.Q.is_cpu or particles <= MOST_HOST_PARTICLES) or not (
        backend := kernel_module("cpu")
    ):
        return None
    lagged = transition if isinstance(transition, LaggedMap) else None
    corrects, width = bool(lagged and lagged.corrects), size * space.order
    bends = not (corrects and space.is_linear and not transition.varies)
    try:
        m = core_map(space if bends else _without_m(space)).on_host()
        check_is_faithful(m, space, "cpu", backend)
    except NotCompilable:
        return None
    offsets, leads = space.Q.new_zeros(1, size), np.zeros(1, int)
    paces = 1 + offsets if series.pace is None else series.pace.expand(-1, size)
    if lagged:
        lead_in, leads = lagged.lead_in.unsqueeze(1), lagged.lead_in.cpu().numpy().astype(int)
        offsets = lagged.forcing.offsets * (lead_in | corrects)
    noise = paces, lagged.lead_in_scale if lagged else paces[0], cholesky(precise(space.Q))
    strength = float(lagged.var.strength) if lagged and corrects else 1.0
    if isinstance(lagged, FactorMap):
        # In a fit each column has its own folds.
        if bends and lagged.leave_out:
            return None
        var, leading = lagged.var, pad(lagged.persistence.unsqueeze(1), (space.order - 1, 0))
        flat: Any = offsets, *noise, var.axes.T, var.windows.T, var.reach, *var.noise(space.Q)
        parts: Any = laid_flat(torch.stack([var.lags, leading])), leads, *map(laid_flat, flat)
        parts += strength, var.inputs if bends else 0
        return Moving(Factors(*parts), m, "cpu_factors")
    lags, projection = space.Q.new_zeros(2, size, width), eye(space.Q, width)
    shifts = 0 * projection[:1]
    if lagged:
        lags[1] = lagged.leading_lags
    if lagged and corrects:
        lags[0], projection, shifts = lagged.lags, lagged.projection, lagged.forcing.shifts
    elif m.kind == LINEAR and not lagged:  # Differences would round its slopes.
        lags[0], bends = m.linear[:, :width].to(lags), False
        offsets = m.covariates @ m.linear[:, width:-1].T + m.linear[:, -1]
    flat = offsets, projection.T if bends else lags[0, :0], shifts, *noise
    parts = laid_flat(lags), leads, *map(laid_flat, flat), strength, bool(transition.varies)
    return Moving(Motion(*parts), m)


def _without_m(space: StateSpace) -> StateSpace:
    """A kernel takes a map even where it calls none."""
    dynamics = LinearDynamics()
    dynamics.coefficients = space.Q[:, :1]
    return replace(space, transition=replace(space.transition, dynamics=dynamics))


def kernel_rows(space: StateSpace, series: Series) -> Rows:
    """The sensor must be linear."""
    count, R = len(space.R), space.R[None] if series.known_R is None else series.known_R
    H = torch.eye(count, len(space.Q))[None] if series.H is None else series.H
    R = R.diagonal(0, 1, 2).unsqueeze(2) if space.diagonal_R else R
    factors, slack = series.noise_factor, series.slack
    if factors is None or slack is None:
        factors, slack = R.new_ones(1, count), R.new_zeros(1, count)
    factors = factors if series.weights is None else factors / series.weights
    parts = H, R, factors, slack, *space.tails.mixture(precise(space.Q))
    return Rows(
        laid_flat(series.gappy), series.starts.cpu().contiguous().numpy(), *map(laid_flat, parts)
    )
