"""Damped Gauss-Newton on the banded system. The Gaussian about its result gives the samples.

Where R is small the observed values fix the state, and backward simulation hardly ever changes a
particle's ancestor, since `order` later steps must agree. This is exact for a linear model.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.errors import check_count
from torchnpsem.runtime import (
    check_size,
    cholesky,
    chunks,
    eye,
    invert_lower,
    precise,
    running_total,
)
from torchnpsem.sampling import normal
from torchnpsem.smoothers.banded import Equations, GaussianPath
from torchnpsem.smoothers.base import SHORTEST_BLOCK, Smoother, Sweep
from torchnpsem.smoothers.conjugate import NEWTON_STEPS, ROUTE_STEPS, STEP_SHARES, columns_mode
from torchnpsem.ssm.dynamics import advanced, histories
from torchnpsem.ssm.factors import FactorMap
from torchnpsem.ssm.noise import LOG_TWO_PI, whiten
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.transition import DIFFERENCE_STEP


class Stretch:
    """The steps `span` of a series. What precedes them is held on `path` (T, d)."""

    def __init__(self, model: StateSpace, series: Series, path: Tensor, span: slice) -> None:
        self.model, self.size = model, path.shape[1]
        before = path[max(span.start - model.order, 0) : span.start]
        self.before = pad(before, (0, 0, model.order - len(before), 0))
        self.series = series.rows(span)
        self.times = torch.arange(len(self.series), device=path.device) + span.start
        self.whitening = whiten(self.series, model.R, model.diagonal_R)
        self.whitener = invert_lower(cholesky(precise(model.Q)))
        self.starts = self.series.starts[:, None, None]
        # Deviations (S, n, d) to average m over. In a gap, m's mean is not its value at the mode.
        self.blur: Tensor | None = None

    def histories(self, paths: Tensor) -> Tensor:
        """Return the clouds (n, S, order d) that lead to each step of paths (S, n, d)."""
        order = self.model.order
        whole = torch.cat([self.before.expand(len(paths), -1, -1), paths], 1)
        return histories(whole, order)[:, order:].transpose(0, 1)

    def errors(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        """Return x_t - m on paths (S, n, d), and the factors on Q's deviations, each (n, S, d)."""
        many = paths if self.blur is None else (paths.unsqueeze(1) + self.blur).flatten(0, 1)
        means, scales = self.model.predict(self.histories(many), self.times, self.starts)
        scales = torch.ones_like(means) if scales is None else scales
        if self.blur is not None:
            means = means.unflatten(1, (len(paths), -1)).mean(2)
            scales = scales.unflatten(1, (len(paths), -1)).square().mean(2).sqrt()
        return paths.transpose(0, 1) - means, scales

    def costs(self, paths: Tensor, scales: Tensor | None = None) -> Tensor:
        """Return minus the log density of each step, (n, S), but for a constant.

        Given `scales` (n, 1, d), they replace those of the paths themselves.
        """
        errors, own_scales = self.errors(paths)
        scales = own_scales if scales is None else scales
        whitened = (errors / scales) @ self.whitener.T.to(errors)
        whitened = (errors / PRIOR_VARIANCE**0.5).where(self.starts, whitened)
        residuals = self.model.residuals(self.series, paths).transpose(0, 1)
        seen = residuals @ self.whitening.matrix.mT.to(residuals)
        squares = whitened.square().sum(-1) + seen.square().sum(-1)
        return (squares / 2 + scales.log().sum(-1)).nan_to_num(torch.inf)

    def gaussian(self, path: Tensor) -> tuple[GaussianPath, Tensor]:
        """Return the law of the change to `path` (n, d) under m's tangent, and the scales on it."""
        errors, scales = self.errors(path.unsqueeze(0))
        whiteners = self.whitener / precise(scales)
        identity = eye(whiteners, self.size)
        starts = self.starts.to(whiteners.device)
        whiteners = (identity / PRIOR_VARIANCE**0.5).where(starts, whiteners)
        targets = -(whiteners * precise(errors)).sum(-1)
        normalizer = whiteners.diagonal(0, 1, 2).log().sum() - path.numel() * LOG_TWO_PI / 2

        slopes = precise(
            self.model.transition.slopes(self.histories(path.unsqueeze(0))[:, 0], self.times)
        )
        rows = torch.cat([-slopes.nan_to_num(0.0), identity.expand(len(slopes), -1, -1)], 2)
        constant = not self.model.local_Q and self.model.noise_scale.is_one
        rows = _product(self.whitener.unsqueeze(0) if constant else whiteners, rows)
        lead_in = precise(self.series.unpaired)
        persistence = (
            precise(torch.as_tensor(self.model.transition.persistence)).to(starts.device) * ~starts
        )
        leading = torch.cat([-whiteners * persistence, whiteners], 2)
        equations = [
            Equations(rows, targets, 1 - lead_in, normalizer),
            Equations(leading, targets, lead_in, 0 * normalizer),
            self._observations(path),
        ]
        return GaussianPath(equations, self.size), scales

    def log_weights(self, mode: Tensor, noise: Tensor) -> Tensor:
        """Draw about the mode from noise (n, d, S); return each step's share in their weights.

        Q's factors are held, so the weights show how m and H bend.
        """
        gaussian, scales = self.gaussian(mode)
        deviations = gaussian.deviations(precise(noise))
        moves = deviations + gaussian.mean
        proposed = [
            torch.cat([part.misses(move) for part in gaussian.equations], 1).square().sum(1)
            for move in moves
        ]
        return torch.stack(proposed, 1) / 2 - precise(self.costs(mode + moves.to(mode), scales))

    def _observations(self, path: Tensor) -> Equations:
        matrix = self.whitening.matrix
        H = self.model.sensor.slopes(path, self.series.H, DIFFERENCE_STEP)
        residuals = precise(self.model.residuals(self.series, path.unsqueeze(0))[0])
        targets = (matrix * residuals.unsqueeze(1)).sum(-1)
        rows = matrix if H is None else matrix @ precise(H)
        return Equations(
            rows, targets, torch.ones_like(targets[:, 0]), self.whitening.log_normalizer.sum()
        )


def _product(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else left @ right


# The filter finds the route across a shorter gap. Each step of a longer one is a round too many.
SHORTEST_CROSSED_GAP, LONGEST_CROSSED_GAP = 4, 1000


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


# Enough that one arrives near the far side.
ROUTE_PARTICLES = 256


def crossed(stretch: Stretch, path: Tensor, gaps: np.ndarray, generator: torch.Generator) -> Tensor:
    """Return `path` (n, d) with each gap filled by the particle that arrives nearest to it."""
    path = path.clone()
    each = ROUTE_PARTICLES * stretch.size * (stretch.model.order + int(np.ptp(gaps[0])))
    for run in chunks(len(gaps), each, path.device):
        routes = _routes(stretch, path, gaps[run], generator)
        for (first, end), route in zip(gaps[run].tolist(), routes, strict=True):
            path[first:end] = route[: end - first]
    return path


# So many values after a gap tell routes apart.
ARRIVAL_STEPS = 8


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


# Pairs of opposite draws that m is averaged over, and the steps that the mode then takes.
BLUR_PAIRS, BLURRED_STEPS = 2, 2


class GaussNewton(Smoother):
    """The iterated extended Kalman smoother, and the default with lags unless it proves poor.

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
        if isinstance(model.transition, FactorMap):
            return self._sweep_columns(model, series, reference_path, generator)
        # Stretches that overlap share their noise, so their samples meet where they are joined.
        noise = normal(
            (*reference_path.shape, -(-self.trajectories // 2)), series.values, generator
        )
        modes, deviations, variances = [], [], []
        curved = (self.reroutes or self.exact) and model.is_far_from_linear
        for span, kept in _spans(model, series):
            stretch = Stretch(model, series, reference_path, span)
            mode, gaussian = self._mode(stretch, reference_path[span], curved, generator)
            if self.exact and curved:
                wobble = normal((*mode.shape, BLUR_PAIRS), mode, generator)
                half = gaussian.deviations(precise(wobble)).to(mode)
                stretch.blur = torch.cat([half, -half])
                mode, gaussian = newton_steps(stretch, mode, BLURRED_STEPS)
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
            return newton_steps(stretch, _better_route(stretch, path, other), 1)
        return newton_steps(stretch, path, NEWTON_STEPS)


def better_routes(model: StateSpace, series: Series, path: Tensor, other: Tensor) -> Tensor:
    """Return the cheaper of two paths, gap by gap."""
    parts = [
        _better_route(Stretch(model, series, path, span), path[span], other[span])[kept]
        for span, kept in _spans(model, series)
    ]
    return torch.cat(parts)


def _better_route(stretch: Stretch, path: Tensor, other: Tensor) -> Tensor:
    rivals = torch.stack([newton_steps(stretch, part, ROUTE_STEPS)[0] for part in (path, other)])
    return _cheapest(rivals, stretch.costs(rivals), _segments(stretch.series))


# A gain per step below this no longer moves the path visibly.
SETTLED_COST = 0.001


def newton_steps(stretch: Stretch, path: Tensor, steps: int) -> tuple[Tensor, GaussianPath]:
    """Take Gauss-Newton steps, each as long as pays, segment by segment."""
    if stretch.model.is_linear and stretch.model.sensor.is_linear:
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
    mode, _ = newton_steps(stretch, path, NEWTON_STEPS)
    terms = stretch.log_weights(mode, normal((*mode.shape, SHORTEST_BLOCK), mode, generator))
    weights = terms.unfold(0, min(SHORTEST_BLOCK, len(terms)), SHORTEST_BLOCK).sum(2).softmax(1)
    return float((1 / weights.square().sum(1)).nan_to_num(1.0).mean()) / SHORTEST_BLOCK


def has_banded_likelihood(model: StateSpace) -> bool:
    plain = model.sensor.is_plain and not isinstance(model.transition, FactorMap)
    return plain and model.is_linear and model.tails.is_gaussian and not model.local_Q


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


# Pieces of a long series agree to rounding after so many steps.
BANDED_OVERLAP = 200


def _spans(model: StateSpace, series: Series) -> Iterator[tuple[slice, slice]]:
    """Yield overlapping spans that fit in memory, and the part of each that is kept."""
    size, device = len(model.Q), series.values.device
    runs = chunks(len(series), max(size * size * (model.order + 1) // 2, 32), device)
    overlap = 0 if len(runs) == 1 else max(BANDED_OVERLAP, 4 * model.order)
    overlap = overlap and overlap + min(series.longest_gap(), runs[0].stop)
    for run in runs:
        first = max(run.start - overlap, 0)
        yield slice(first, run.stop + overlap), slice(run.start - first, run.stop - first)


# One hard stretch must not shorten the step of the whole series.
LONGEST_SEGMENT = 128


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
