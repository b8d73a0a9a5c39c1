"""Under a decoder, all of a step's values become one Gaussian site on the state.

A series of sites has d values with unit noise, and an H for each step. Every smoother can run on
it, at a cost that no longer depends on the columns. Particles then weigh in what the site misses.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import chunks, precise
from torchnpsem.data.series import Series
from torchnpsem.ssm.decoder import Emission
from torchnpsem.ssm.observation import LOG_TWO_PI

# In standard deviations of the state: the curvature is taken over about a particle's move.
CURVATURE_STEP = 0.1
# Likewise: where the log-likelihood hardly bends, a site's peak lies no farther than this.
FARTHEST_SITE = 10.0
# The precision of a direction that the values say nothing of.
LEAST_PRECISION = 1e-6
# Of a step towards the mode.
TRIED_SHARES = (1.0, 0.4, 0.1, 0.02, 0.0)
# In one call of `eigh`. cuSOLVER fails above about 32,000, and its workspace grows with them.
MOST_MATRICES = 4096


def sites_at(
    emission: Emission, points: Tensor, values: Tensor, beyond: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Expand the log-likelihood about states (B, d). Return sites (B, d) and their H (B, d, d)."""
    size, points = points.shape[1], precise(points)
    moves = CURVATURE_STEP * torch.eye(size + 1).to(points)[:, 1:]
    with torch.enable_grad():
        cloud = (points.unsqueeze(1) + moves).requires_grad_()
        total = emission.log_probs(cloud, values, beyond).sum() + 0 * cloud.sum()
        slopes = torch.autograd.grad(total, cloud)[0].nan_to_num(0.0, 0.0, 0.0)
    bends = (slopes[:, :1] - slopes[:, 1:]) / CURVATURE_STEP
    parts = map(torch.linalg.eigh, ((bends + bends.mT) / 2).split(MOST_MATRICES))
    precisions, axes = map(torch.cat, zip(*parts, strict=True))
    pulls = (slopes[:, :1] @ axes)[:, 0]
    if not emission.is_gaussian(beyond):
        precisions = precisions.abs().maximum(pulls.abs() / FARTHEST_SITE)
    roots = precisions.clamp_min(LEAST_PRECISION).sqrt()
    H = roots.unsqueeze(2) * axes.mT
    return (H @ points.unsqueeze(2))[..., 0] + pulls / roots, H


def missed(
    emission: Emission,
    cloud: Tensor,
    sites: Tensor,
    H: Tensor,
    values: Tensor,
    beyond: Tensor | None,
) -> Tensor:
    """Return the log-likelihood (B, N) of a cloud (B, N, d), less that of the sites."""
    misses = precise(sites).unsqueeze(1) - precise(cloud) @ precise(H).mT
    seen = precise(~values.isnan().all(1, keepdim=True))
    theirs = -(misses.square() + LOG_TWO_PI).sum(2) / 2 * seen
    return emission.log_probs(cloud, values, beyond).nan_to_num(-1e30, neginf=-1e30) - theirs


def towards(
    emission: Emission,
    points: Tensor,
    targets: Tensor,
    sites: Tensor,
    H: Tensor,
    values: Tensor,
    beyond: Tensor | None,
) -> Tensor:
    """Move states (B, d) as far as their sites can be trusted. Newton's step overshoots a rate."""
    if emission.is_gaussian(beyond):
        return targets
    moves = (targets - points).unsqueeze(1)
    cloud = points.unsqueeze(1) + points.new_tensor(TRIED_SHARES).unsqueeze(1) * moves
    errors = missed(emission, cloud, sites, H, values, beyond)
    promised = -(precise(sites).unsqueeze(1) - precise(cloud) @ precise(H).mT).square().sum(2) / 2
    trusted = errors[:, -1:] - errors <= 1 + (promised - promised[:, -1:]).abs() / 2
    chosen = trusted.byte().argmax(1).to(cloud.device)
    return cloud[torch.arange(len(cloud), device=cloud.device), chosen]


def moved(emission: Emission, series: Series, targets: Tensor) -> Tensor:
    """Do as `towards`, for the pivots of a series of sites."""
    assert series.pivots is not None and series.H is not None and series.measured is not None
    given = series.pivots, targets, series.values, series.H, series.measured
    found = []
    for run in chunks(len(series), 4 * len(TRIED_SHARES) * len(emission.R), targets.device):
        points, ends, sites, H, values = (part[run] for part in given)
        beyond = None if series.beyond is None else series.beyond[run]
        found.append(towards(emission, points, ends, sites, H, values, beyond))
    return torch.cat(found)


def as_sites(emission: Emission, series: Series, path: Tensor) -> Series:
    """Return the series of sites about a path (T, d). `series` may be one already."""
    assert series.measured is not None
    (steps, size), beyond = path.shape, series.beyond
    found = [
        sites_at(emission, path[run], series.measured[run], None if beyond is None else beyond[run])
        for run in chunks(steps, 8 * (size + 1) * len(emission.R), path.device)
    ]
    sites, H = (torch.cat(part).to(series.values) for part in zip(*found, strict=True))
    seen = series.observed.any(1, keepdim=True).expand(-1, size)
    return replace(series, values=sites * seen, observed=seen, H=H, pivots=path.to(sites))


def credit(emission: Emission, series: Series, path: Tensor) -> Tensor:
    """Return what the sites miss (T,) of the log-likelihood, at the states of a path."""
    assert series.measured is not None and series.H is not None
    found = missed(
        emission, path.unsqueeze(1), series.values, series.H, series.measured, series.beyond
    )
    return found[:, 0] * precise(series.observed[:, 0])
