"""m with memory, applied to given histories."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.runtime import placed
from torchnpsem.data.series import Series
from torchnpsem.ssm.parameters import Parameters


def one_step(parameters: Parameters, rows: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
    """Return standardised means and factors on Q's deviations, (n, d), with no season or trend.

    `rows` (n, order, d) and `covariates` (n, L, c) are in the user's units, oldest first. Before
    the oldest, covariates are steady.
    """
    layout, encoder, like = parameters.layout, parameters.encoder, parameters.Q
    assert layout is not None
    terms, count = layout.terms, len(rows)
    # Each row becomes a short sequence of its own, of which only the last step is wanted.
    length = layout.order + max(terms.reach, 1 + encoder.lags) if terms.knots else layout.order + 1
    steps = torch.arange(covariates.shape[1] - length, covariates.shape[1]).clamp_min(0)
    raw = covariates[:, steps.to(covariates.device)].flatten(0, 1)
    starts = torch.arange(count * length) % length == 0
    features = encoder.features.standardize(encoder.lagged(raw.cpu(), starts)).to(like)
    starts = starts.to(like.device)
    driven = terms.of_covariates(features[:, : len(terms.knots)], starts)
    blank = like.new_zeros(len(starts), len(parameters.R))
    series = Series(
        blank,
        blank > 0,
        starts,
        features,
        placed(raw, like.device, raw.dtype),
        lead_in=starts,
        terms=pad(driven, (0, len(layout.baseline) - driven.shape[1])),
    )
    cloud = parameters.warped(rows).to(like).flatten(1).unsqueeze(1)
    times = torch.arange(1, count + 1, device=like.device) * length - 1
    means, scales = parameters.bind(series, 1).moments(cloud, times)
    assert scales is not None
    return means[:, 0], scales[:, 0]
