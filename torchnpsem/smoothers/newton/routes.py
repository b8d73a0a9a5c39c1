"""Other routes across gaps. Gauss-Newton stays on the one that it starts from; particles do not."""

import numpy as np
import torch
from torch import Tensor

from torchnpsem.core.algebra import cholesky
from torchnpsem.core.runtime import chunks
from torchnpsem.core.sampling import normal
from torchnpsem.data.series import Series
from torchnpsem.smoothers.newton.tangent import Stretch
from torchnpsem.smoothers.tuning import (
    ARRIVAL_STEPS,
    LONGEST_CROSSED_GAP,
    ROUTE_PARTICLES,
    SHORTEST_CROSSED_GAP,
)
from torchnpsem.ssm.history import advanced


def gaps_of(series: Series) -> np.ndarray:
    """Return the first step and the end (G, 2) of each gap worth crossing, longest first."""
    lead_in = series.unpaired.cpu().numpy()
    empty = ~series.observed.any(1).cpu().numpy() & ~lead_in
    gaps = np.flatnonzero(np.diff(empty, prepend=False, append=False)).reshape(-1, 2)
    lengths = gaps[:, 1] - gaps[:, 0]
    # Without a far side, or from far away, there is no route to find.
    closed = ~np.append(lead_in, True)[gaps[:, 1]]
    gaps = gaps[closed & (lengths >= SHORTEST_CROSSED_GAP) & (lengths <= LONGEST_CROSSED_GAP)]
    return gaps[np.argsort(gaps[:, 0] - gaps[:, 1], kind="stable")]


def crossed(stretch: Stretch, path: Tensor, gaps: np.ndarray, generator: torch.Generator) -> Tensor:
    """Return `path` (n, d) with each gap filled by the particle that arrives nearest to it."""
    path = path.clone()
    each = ROUTE_PARTICLES * stretch.size * (stretch.model.order + int(np.ptp(gaps[0])))
    for run in chunks(len(gaps), each, path.device):
        routes = _routes(stretch, path, gaps[run], generator)
        for (first, end), route in zip(gaps[run].tolist(), routes, strict=True):
            path[first:end] = route[: end - first]
    return path


def _routes(stretch: Stretch, path: Tensor, gaps: np.ndarray, generator: torch.Generator) -> Tensor:
    model, lengths = stretch.model, gaps[:, 1] - gaps[:, 0]
    firsts, ends = torch.from_numpy(gaps).to(path.device).T
    cloud = stretch.histories(path.unsqueeze(0))[firsts].expand(-1, ROUTE_PARTICLES, -1)
    root = cholesky(model.Q).T
    drawn = path.new_zeros(len(gaps), ROUTE_PARTICLES, int(lengths[0]), stretch.size)
    misses = path.new_zeros(len(gaps), ROUTE_PARTICLES)
    for step in range(lengths[0] + ARRIVAL_STEPS):
        going = int((lengths + ARRIVAL_STEPS > step).sum())
        now = (firsts[:going] + step).clamp_max(len(path) - 1)
        means, scales = model.moments(cloud[:going], stretch.times[now])
        noise = normal(tuple(means.shape), path, generator) @ root
        states = means + (noise if scales is None else noise * scales)
        arrived = (now >= ends[:going]) & stretch.series.observed[now].any(1)
        misses[:going] += (states - path[now, None]).square().sum(-1) * arrived.unsqueeze(1)
        if step < lengths[0]:
            drawn[:going, :, step] = states
        cloud = advanced(cloud[:going], states)
    # The mean of several would be no route at all, and Gauss-Newton would flatten it further.
    nearest = misses.nan_to_num(torch.inf).argmin(1)
    return drawn[torch.arange(len(gaps), device=path.device), nearest]
