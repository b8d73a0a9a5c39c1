"""The gradient of the log-likelihood, by Fisher's identity.

It is the mean gradient of the joint density over smoothed paths, so the paths need none themselves.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.inference.chain import draw_weights, run_sweep, spanning_gaps
from torchnpsem.inference.smoothing import prepare
from torchnpsem.inference.tuning import MOST_GRADIENT_VALUES
from torchnpsem.smoothers.base import Smoother
from torchnpsem.ssm.observation import invert_lower
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def smoothed_paths(
    parameters: Parameters,
    smoother: Smoother,
    series: Series,
    sweeps: int,
    generator: torch.Generator,
) -> Tensor:
    """Return paths (S, T, d) under the estimates themselves, lead-ins included."""
    space, path = prepare(parameters, series, generator)
    burn_in, gap, kept = min(smoother.burn_in, sweeps), series.longest_gap(), []
    for number in range(burn_in + sweeps):
        weighed = replace(series, weights=draw_weights(space, series, path, generator)[0])
        sweep = run_sweep(smoother, spanning_gaps(space, gap, number), weighed, path, generator)
        check_finite(sweep.finite)
        path = sweep.following
        kept += [sweep.paths] * (number >= burn_in)
    paths = torch.cat(kept)
    return paths[:: 1 + paths.numel() // MOST_GRADIENT_VALUES]


def transition_density(parameters: Parameters, series: Series, paths: Tensor) -> Tensor:
    """Return the part of the paths' mean log density that depends on m, with its gradient."""
    space = parameters.bind(series, 1)
    means, scales = space.along(paths, series.starts)
    scales = torch.ones_like(means) if scales is None else scales
    whitener = invert_lower(torch.linalg.cholesky_ex(space.Q).L).T
    costs = (((paths - means) / scales) @ whitener).square() / 2 + scales.log()
    return -precise(costs.sum(2).mean(0) * ~series.unpaired).sum()
