"""Smoothing under the linear model of order 1, which gives every chain its first path.

It also shows which values are spikes, and how soon a state forgets its past.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.runtime import (
    apply_linear,
    cholesky,
    chunks,
    eye,
    invert_lower,
    precise,
    running_total,
)
from torchnpsem.sampling import normal
from torchnpsem.smoothers.banded import Equations, GaussianPath
from torchnpsem.ssm.noise import LOG_TWO_PI, whiten, whitened_equation
from torchnpsem.ssm.transition import LinearModel


def linear_posterior(model: LinearModel, series: Series) -> GaussianPath:
    """Return the law of the path. Its last equations are the whitened values, W y = W H x."""
    size, starts = len(model.Q), precise(series.starts)
    identity, whitener = eye(model.Q, size), invert_lower(cholesky(model.Q))

    def moves(rows: Tensor, targets: Tensor, active: Tensor) -> Equations:
        peak = (rows[:, -size:].diagonal().log() - LOG_TWO_PI / 2).sum()
        return Equations(rows[None], targets, active, active.sum() * peak)

    lags, forcing = model.coefficients.tensor_split([size], 1)
    forcing = apply_linear(whitener @ forcing, precise(series.covariates))
    whitening = whiten(series, model.R, model.diagonal_R)
    values, operator = whitened_equation(series, whitening)
    equations = [
        moves(whitener @ torch.cat([-lags, identity], 1), forcing, 1 - starts),
        moves(identity / PRIOR_VARIANCE**0.5, 0 * forcing, starts),
        Equations(operator, values[..., 0], 1 + 0 * starts, whitening.log_normalizer.sum()),
    ]
    return GaussianPath(equations, size)


def smooth_linearly(
    model: LinearModel, series: Series, samples: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Return the smoothing mean (T, d) and sampled paths (S, T, d)."""
    means, paths = [], []
    for smoothed, kept in _pieces(model, series):
        means.append(smoothed.mean[kept].to(series.values))
        noise = precise(normal((*smoothed.mean.shape, samples), series.values, generator))
        paths.append((smoothed.mean + smoothed.deviations(noise))[:, kept].to(series.values))
    return torch.cat(means), torch.cat(paths, 1)


def interpolated(series: Series) -> Tensor:
    """Join each column's values by straight lines; or its neighbours', if it has none."""
    values = series.gappy.cpu().numpy()
    parts = np.split(values, series.starts.nonzero()[1:, 0].tolist())
    frame = pd.concat(pd.DataFrame(part).interpolate(limit_direction="both") for part in parts)
    if frame.isna().any(axis=None):
        frame = frame.interpolate(axis=1, limit_direction="both").fillna(0.0)
    return torch.tensor(frame.to_numpy()).to(series.values).contiguous()


# Blocks are twice the memory, and cannot usefully be longer than twice this.
LONGEST_MIXING_TIME = 128
# A state has forgotten another when their correlation has fallen to exp(-FORGOTTEN).
FORGOTTEN = 2.0


def mixing_time_of(model: LinearModel, series: Series) -> int:
    """Return the steps within which nine smoothed states in ten forget their past."""
    series = series.map(Tensor.cpu).in_float64()  # One number is wanted, and on the host.
    own, lagged = linear_posterior(model.to(series.values), series).covariances
    explained = (lagged * torch.linalg.solve_ex(own[1:], lagged).result).sum(1)
    shares = pad(explained, (0, 0, 0, 1)) / own.diagonal(0, 1, 2)
    forgotten = running_total(-0.5 * shares.nan_to_num(0.0).amax(1).clamp(1e-4, 1).log(), 0)
    steps = torch.searchsorted(forgotten, forgotten + FORGOTTEN)
    steps -= torch.arange(len(steps), device=steps.device)
    memory = int(steps.kthvalue(max(1, int(0.9 * len(steps)))).values)
    return min(max(memory, 1), LONGEST_MIXING_TIME)


# A spike is this many robust standard deviations from what all the other values predict.
SPIKE_DISTANCE = 4.0


def without_spikes(model: LinearModel, series: Series) -> Series:
    """Hide the values that the others contradict most. Their neighbours may follow next time."""
    parts = []
    for smoothed, kept in _pieces(model, series):
        seen = smoothed.equations[-1]
        leverage = (seen.rows @ smoothed.covariances[0] * seen.rows).sum(-1)
        parts.append(
            (seen.misses(smoothed.mean).abs() / (1 - leverage).clamp_min(1e-12).sqrt())[kept]
        )
    sizes = torch.cat(parts).to(series.values)
    typical = 1.48 * sizes.where(series.observed, torch.nan).nanmedian(0).values
    sizes = sizes / typical.nan_to_num(1.0).clamp_min(0.3)
    worst_nearby = torch.nn.functional.max_pool1d(sizes.amax(1)[None], 3, 1, 1).T
    return series.without((sizes > SPIKE_DISTANCE) & (sizes >= worst_nearby))


# A long series is smoothed in pieces. They overlap by more than the longest memory.
OVERLAP = 200


def _pieces(model: LinearModel, series: Series) -> Iterator[tuple[GaussianPath, slice]]:
    for run in chunks(len(series), 8 * max(model.Q.numel(), model.R.numel()), model.Q.device):
        first = max(run.start - OVERLAP, 0)
        piece = series.stretch(slice(first, run.stop + OVERLAP)).in_float64()
        yield linear_posterior(model, piece), slice(run.start - first, run.stop - first)
