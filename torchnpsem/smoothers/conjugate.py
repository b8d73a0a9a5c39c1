"""The Gaussian about a path of many columns, by conjugate gradients on its precision.

Each column's own banded smoother is the preconditioner. Draws come from solving with perturbed
data. Paths are (S, d, T) here, in float64, so that a column's steps lie together.
"""

from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.errors import warn
from torchnpsem.runtime import chunks, precise
from torchnpsem.sampling import normal
from torchnpsem.smoothers.banded import Equations, GaussianPath
from torchnpsem.ssm.dynamics import histories
from torchnpsem.ssm.factors import FactorMap
from torchnpsem.ssm.noise import noise_variances
from torchnpsem.ssm.statespace import StateSpace

# In standard deviations: conjugate gradients stop once a value's error is this small, on average.
CONJUGATE_ERROR = 0.0005
# They take ten to fifty steps, and more only across a long gap in all the columns.
MOST_CONJUGATE_STEPS = 1000


class ConjugatePath:
    """The law of the change to `path` (T, d) under m's tangent there."""

    def __init__(self, model: StateSpace, series: Series, path: Tensor) -> None:
        lagged = cast(FactorMap, model.transition)
        var, past = lagged.var, histories(path, model.order)
        times = torch.arange(len(path), device=path.device)
        runs = chunks(len(path), 16 * past.shape[1], path.device)
        slopes = torch.cat([lagged.own_slopes(past[run], times[run]) for run in runs])
        means, scales = model.along(path[None], series.starts)
        assert scales is not None
        self.starts, self.paired = precise(series.starts), precise(~series.unpaired)
        self.slopes = (precise(slopes).permute(2, 1, 0) * (1 - self.starts)).contiguous()
        self.axes, self.windows, self.reach = map(precise, (var.axes, var.windows, var.reach))
        self.noise = var.noise(model.Q)
        self.relief = self.noise.relief()
        self.shrink = (precise(1 / scales[0]).T * (1 - self.starts)).contiguous()
        self.own = self.shrink.square() / self.noise.own.unsqueeze(1) + self.starts / PRIOR_VARIANCE
        self.seen = precise(series.observed / noise_variances(series, model.R)).T.contiguous()
        misses, residuals = (precise(x - path).T[None] for x in (means[0], series.values))
        self.gradient = self._back(self._weighed(misses)) + self.seen * residuals
        self.alone = self._each_alone()

    def mean(self) -> Tensor:
        return self._solved(self.gradient)[0].T

    def deviations(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return draws (S, T, d) less the mean, and what they add to each column's own variance."""
        draws, added = [], torch.zeros_like(self.seen)
        for run in chunks(count, 8 * self.seen.numel(), self.seen.device):
            gradient = self._perturbation(run.stop - run.start, generator)
            draws.append(self._solved(gradient))
            # The columns' own smoothers are a control variate whose mean is known.
            added += (draws[-1] * (draws[-1] - self._preconditioned(gradient))).sum(0) / count
        return torch.cat(draws).mT, added.T

    def variances(self, added: Tensor) -> Tensor:
        alone = self.alone.variances().view_as(self.seen).T
        return alone + added.maximum(-alone / 2)

    def _each_alone(self) -> GaussianPath:
        """Return the columns end to end, each as if the others' shocks were known."""
        precision = self.own - self.shrink.square() * self.relief.square().sum(0).unsqueeze(1)
        rows = pad(-self.slopes.permute(1, 2, 0), (0, 1), value=1.0) * precision.sqrt().unsqueeze(2)
        ones = torch.ones_like(self.seen).flatten()
        parts = rows.flatten(0, 1).unsqueeze(1), self.seen.sqrt().view(-1, 1, 1)
        return GaussianPath([Equations(x, 0 * ones[:, None], ones, 0 * ones[0]) for x in parts], 1)

    def _perturbation(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw gradients whose covariance is the precision."""
        like, (size, steps) = self.seen, self.seen.shape
        loadings, own = self.noise
        shared, apart, seen = (
            normal((count, rows, steps), like.float(), generator).to(like)
            for rows in (loadings.shape[1], size, size)
        )
        spread = own.sqrt().unsqueeze(1) / self.shrink.where(self.starts == 0, 1.0)
        shocks = (loadings @ shared / own.sqrt().unsqueeze(1) + apart) * spread
        shocks = shocks.where(self.starts == 0, PRIOR_VARIANCE**0.5 * apart)
        return self._back(self._weighed(shocks)) + self.seen.sqrt() * seen

    def _shocks(self, paths: Tensor) -> Tensor:
        order, shocks = len(self.slopes), paths.clone()
        for age, slopes in zip(range(order, 0, -1), self.slopes, strict=True):
            shocks[..., age:].addcmul_(slopes[:, age:], paths[..., :-age], value=-1)
        past = pad(self.axes.T @ paths, (order, -1)).unfold(2, order, 1)
        features = (past @ self.windows).permute(0, 3, 1, 2).flatten(1, 2) * self.paired
        return shocks.baddbmm_(self.reach.expand(len(paths), -1, -1), features, alpha=-1)

    def _back(self, shocks: Tensor) -> Tensor:
        """Apply the transpose of `_shocks`."""
        order, paths = len(self.slopes), shocks.clone()
        for age, slopes in zip(range(order, 0, -1), self.slopes, strict=True):
            paths[..., :-age].addcmul_(slopes[:, age:], shocks[..., age:], value=-1)
        shape = len(shocks), self.windows.shape[1], self.axes.shape[1], shocks.shape[2]
        features = pad((self.reach.T @ shocks * self.paired).view(shape), (-1, order))
        future = features.unfold(3, order, 1) @ self.windows.flip(0).T[:, None, :, None]
        return paths.baddbmm_(self.axes.expand(len(paths), -1, -1), future.sum((1, 4)), alpha=-1)

    def _weighed(self, shocks: Tensor) -> Tensor:
        shared = self.relief.T @ (self.relief @ (shocks * self.shrink))
        return (shocks * self.own).addcmul_(shared, self.shrink, value=-1)

    def _preconditioned(self, gradients: Tensor) -> Tensor:
        return self.alone.factor.solve(gradients.flatten(1).T).T.reshape(gradients.shape)

    def _solved(self, gradients: Tensor) -> Tensor:
        def dots(left: Tensor, right: Tensor) -> Tensor:
            return left.flatten(1).unsqueeze(1) @ right.flatten(1).unsqueeze(2)

        paths = torch.zeros_like(gradients)
        left = gradients.clone()
        direction = self._preconditioned(gradients)
        size = dots(left, direction)
        for _ in range(MOST_CONJUGATE_STEPS):
            if not size.max() > CONJUGATE_ERROR**2 * self.seen.numel():
                return paths
            pushed = self._back(self._weighed(self._shocks(direction))).addcmul_(
                self.seen, direction
            )
            length = size / dots(direction, pushed).clamp_min(1e-300)
            paths.addcmul_(length, direction)
            following = self._preconditioned(left.addcmul_(length, pushed, value=-1))
            before, size = size, dots(left, following)
            direction = following.addcmul_(size / before.clamp_min(1e-300), direction)
        warn(
            "The smoother of many columns has not converged, so values in long gaps that all "
            "columns share are rough. Cut the series into sequences there, or lower `rank`."
        )
        return paths


# Each sweep begins where the last one ended, so a few steps suffice.
NEWTON_STEPS, ROUTE_STEPS = 3, 3
# The lengths of step that are tried side by side. Zero means that a step never does harm.
STEP_SHARES = (0.0, 1.0, 0.5, 0.15)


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
    assert scales is not None
    noise = cast(FactorMap, model.transition).var.noise(model.Q)
    shocks = noise.alone(precise((paths - means) / scales * ~series.starts.unsqueeze(1)))
    misses = model.residuals(series, paths).square() / noise_variances(series, model.R)
    return (shocks.square() / noise.own + precise(misses)).sum(1).nan_to_num(torch.inf)
