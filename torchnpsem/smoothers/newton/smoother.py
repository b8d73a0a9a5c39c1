"""Damped Gauss-Newton on the banded system. The Gaussian about its result gives the samples.

Where R is small the observed values fix the state, and backward simulation hardly ever changes a
particle's ancestor, since `order` later steps must agree. This is exact for a linear model.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.algebra import running_total
from torchnpsem.core.runtime import chunks, precise
from torchnpsem.core.sampling import normal
from torchnpsem.data.series import Series
from torchnpsem.errors import check_count, check_size
from torchnpsem.smoothers.base import Smoother, Sweep
from torchnpsem.smoothers.kalman.banded import GaussianPath
from torchnpsem.smoothers.newton.columns import columns_mode
from torchnpsem.smoothers.newton.routes import crossed, gaps_of
from torchnpsem.smoothers.newton.tangent import Stretch
from torchnpsem.smoothers.tuning import (
    ARRIVAL_STEPS,
    BANDED_OVERLAP,
    BLUR_PAIRS,
    BLURRED_STEPS,
    CURVED_SHARE,
    LONGEST_SEGMENT,
    NEWTON_STEPS,
    ROUTE_STEPS,
    SETTLED_COST,
    SHORTEST_BLOCK,
    STEP_SHARES,
)
from torchnpsem.ssm.statespace import StateSpace


class GaussNewton(Smoother):
    """The iterated extended Kalman smoother, and the default with memory unless it proves poor.

    Args:
        trajectories: the paths drawn by each sweep of a fit.
        reroutes: whether particles cross the gaps in which the Gaussian is poor.
        exact: whether a sweep gives the Gaussian's variances too, as `smooth` asks it to.
    """

    def __init__(self, trajectories: int = 2, reroutes: bool = True, exact: bool = False) -> None:
        self.trajectories = check_size("trajectories", check_count("trajectories", trajectories))
        self.reroutes, self.exact = bool(reroutes), bool(exact)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("trajectories", "reroutes", "exact")}

    def sweep(
        self, model: StateSpace, series: Series, reference_path: Tensor, generator: torch.Generator
    ) -> Sweep:
        if model.shares:
            return self._sweep_columns(model, series, reference_path, generator)
        # Stretches that overlap share their noise, so their samples meet where they are joined.
        noise = normal(
            (*reference_path.shape, -(-self.trajectories // 2)), series.values, generator
        )
        modes, deviations, variances = [], [], []
        curved = (self.reroutes or self.exact) and is_far_from_linear(model)
        for span, kept in _spans(model, series):
            stretch = Stretch(model, series, reference_path, span)
            mode, gaussian = self._mode(stretch, reference_path[span], curved, generator)
            if self.exact and curved:
                wobble = normal((*mode.shape, BLUR_PAIRS), mode, generator)
                half = gaussian.deviations(precise(wobble)).to(mode)
                stretch.blur = torch.cat([half, -half])
                mode, gaussian = descend(stretch, mode, BLURRED_STEPS)
            modes.append(mode[kept])
            deviations.append(gaussian.deviations(precise(noise[span]))[:, kept].to(mode))
            if self.exact:
                variances.append(gaussian.variances()[kept])
        mode, half = torch.cat(modes), torch.cat(deviations, 1)
        paths = (mode + torch.cat([half, -half]))[: self.trajectories]
        exact = torch.cat(variances) if variances else None
        return Sweep(paths, paths[:0], None, paths.sum().isfinite(), mode, exact)

    def _sweep_columns(
        self, model: StateSpace, series: Series, path: Tensor, generator: torch.Generator
    ) -> Sweep:
        gaussian, mode = columns_mode(model, series, path)
        half, added = gaussian.deviations(-(-self.trajectories // 2), generator)
        paths = (mode + torch.cat([half, -half]).to(mode))[: self.trajectories].contiguous()
        exact = gaussian.variances(added) if self.exact else None
        return Sweep(paths, paths[:0], None, paths.sum().isfinite(), mode, exact)

    def _mode(
        self, stretch: Stretch, path: Tensor, curved: bool, generator: torch.Generator
    ) -> tuple[Tensor, GaussianPath]:
        if self.reroutes and curved and len(gaps := gaps_of(stretch.series)):
            other = crossed(stretch, path, gaps, generator)
            return descend(stretch, _better_route(stretch, path, other), 1)
        return descend(stretch, path, NEWTON_STEPS)


def better_routes(model: StateSpace, series: Series, path: Tensor, other: Tensor) -> Tensor:
    """Return the cheaper of two paths, gap by gap."""
    parts = [
        _better_route(Stretch(model, series, path, span), path[span], other[span])[kept]
        for span, kept in _spans(model, series)
    ]
    return torch.cat(parts)


def _better_route(stretch: Stretch, path: Tensor, other: Tensor) -> Tensor:
    rivals = torch.stack([descend(stretch, part, ROUTE_STEPS)[0] for part in (path, other)])
    return _cheapest(rivals, stretch.costs(rivals), _segments(stretch.series))


def is_far_from_linear(model: StateSpace) -> bool:
    if model.shares:
        return False
    if model.is_linear or model.lagged is None or model.lagged.plain.dynamics.history == "own":
        return not model.is_linear
    return bool((model.Q.diagonal() < CURVED_SHARE * model.lagged.layout.Q.diagonal()).any())


def descend(stretch: Stretch, path: Tensor, steps: int) -> tuple[Tensor, GaussianPath]:
    """Take Gauss-Newton steps, each as long as pays, segment by segment."""
    if stretch.model.is_linear and stretch.model.H_function is None:
        gaussian, _ = stretch.gaussian(path)
        return path + gaussian.mean.to(path), gaussian
    segments, shares = _segments(stretch.series), path.new_tensor(STEP_SHARES)[:, None, None]
    for _ in range(steps):
        gaussian, scales = stretch.gaussian(path)
        tried = path + shares * gaussian.mean.to(path).nan_to_num(0.0, 0.0, 0.0)
        costs = stretch.costs(tried, scales)
        path = _cheapest(tried, costs, segments)
        if (costs[:, :1] - costs[:, 1:2]).sum().abs() < SETTLED_COST * len(path):
            break
    return path, gaussian


def sample_size(
    model: StateSpace, series: Series, path: Tensor, generator: torch.Generator
) -> float:
    """Return the effective sample size of the Gaussian's draws, as a share of their number.

    It is that of importance sampling over a short block, in the mean over the blocks.
    """
    stretch = Stretch(model, series, path, slice(0, len(series)))
    mode, _ = descend(stretch, path, NEWTON_STEPS)
    terms = stretch.log_weights(mode, normal((*mode.shape, SHORTEST_BLOCK), mode, generator))
    weights = terms.unfold(0, min(SHORTEST_BLOCK, len(terms)), SHORTEST_BLOCK).sum(2).softmax(1)
    return float((1 / weights.square().sum(1)).nan_to_num(1.0).mean()) / SHORTEST_BLOCK


def linear_log_likelihood(model: StateSpace, series: Series) -> Tensor:
    """Return log p(y) under a linear Gaussian model, from one banded factor."""
    path = series.values.new_zeros(len(series), len(model.Q))
    total = precise(path.new_zeros(()))
    for span, kept in _spans(model, series):
        # A stretch adds the density of its own values, given those that it shares with the last.
        for sign, end in ((1, kept.stop), (-1, kept.start)):
            if end:
                head = slice(span.start, span.start + end)
                gaussian, _ = Stretch(model, series, path, head).gaussian(path[head])
                total += sign * gaussian.log_likelihood()
    return total


def _spans(model: StateSpace, series: Series) -> Iterator[tuple[slice, slice]]:
    """Yield overlapping spans that fit in memory, and the part of each that is kept."""
    size, device = len(model.Q), series.values.device
    runs = chunks(len(series), max(size * size * (model.order + 1) // 2, 32), device)
    overlap = 0 if len(runs) == 1 else max(BANDED_OVERLAP, 4 * model.order)
    overlap = overlap and overlap + min(series.longest_gap(), runs[0].stop)
    for run in runs:
        first = max(run.start - overlap, 0)
        yield slice(first, run.stop + overlap), slice(run.start - first, run.stop - first)


def _segments(series: Series) -> Tensor:
    """Number the steps (n,) so that a gap, and the steps that it bears on, share a number."""
    whole = series.observed.all(1)
    times = torch.arange(len(whole), device=whole.device)
    settled = times - (times * ~whole).cummax(0).values >= ARRIVAL_STEPS
    cuts = settled & (~whole.roll(-2) & whole.roll(-1) | (times % LONGEST_SEGMENT == 0))
    return (cuts | series.starts).cumsum(0)


def _cheapest(paths: Tensor, costs: Tensor, segments: Tensor) -> Tensor:
    """Join the segments of paths (S, n, d) that cost least; of equals, the first."""
    totals = pad(running_total(precise(costs).clamp_max(1e9), 0), (0, 0, 1, 0))
    segments = segments.to(totals.device)
    firsts, ends = (torch.searchsorted(segments, segments, right=side) for side in (False, True))
    best = (totals[ends] - totals[firsts]).argmin(1).to(paths.device)
    return paths[best, torch.arange(len(best), device=best.device)]
