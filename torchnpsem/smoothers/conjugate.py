"""The Gaussian about a path of many columns, by conjugate gradients on its precision.

The preconditioner is each column's own banded smoother, plus one of the strong factors. Draws
come from solving with perturbed data. Paths are (S, d, T) here, in float64, so that a column's
steps lie together.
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
# In a column's own deviations. Each such factor widens a band, whose cost is their cube.
STRONG_FACTOR, MOST_STRONG_FACTORS = 2.0, 12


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
        # (M, 2, order, order): the windows as they take in the block before a step's, and its own.
        ages = torch.arange(2 * var.order, device=self.windows.device)
        ages = ages.unsqueeze(1) - ages[: var.order]
        self.sums = pad(self.windows.T, (0, var.order))[:, ages].unflatten(1, (2, -1))
        self.noise = var.noise(model.Q)
        self.relief = self.noise.relief()
        self.shrink = (precise(1 / scales[0]).T * (1 - self.starts)).contiguous()
        self.own = self.shrink.square() / self.noise.own.unsqueeze(1) + self.starts / PRIOR_VARIANCE
        self.seen = precise(series.observed / noise_variances(series, model.R)).T.contiguous()
        misses, residuals = (precise(x - path).T[None] for x in (means[0], series.values))
        self.gradient = self._back(self._weighed(misses)) + self.seen * residuals
        self.alone, self.directions = self._each_alone(), self._strong_directions()
        self.together = self._all_together() if self.directions.numel() else None

    def mean(self) -> Tensor:
        return self._solved(self.gradient)[0].T

    def deviations(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Return draws (S, T, d) less the mean, and what they add to each column's own variance."""
        draws, added = [], torch.zeros_like(self.seen)
        for run in chunks(count, 8 * self.seen.numel(), self.seen.device):
            gradient = self._perturbation(run.stop - run.start, generator)
            draws.append(self._solved(gradient))
            # The columns' own smoothers are a control variate whose mean is known.
            added += (draws[-1] * (draws[-1] - self._by_column(gradient))).sum(0) / count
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

    def _strong_directions(self) -> Tensor:
        """Return the loadings (d, K) of the factors that far outweigh the columns' own shocks."""
        deviations = self.noise.own.sqrt().unsqueeze(1)
        directions, sizes, _ = torch.linalg.svd(
            self.noise.loadings / deviations, full_matrices=False
        )
        return deviations * directions[:, sizes > STRONG_FACTOR][:, :MOST_STRONG_FACTORS]

    def _all_together(self) -> GaussianPath:
        """Return roughly the law of a move along those, which no column could make alone."""
        directions, paired = self.directions, self.paired / self.paired.sum().clamp_min(1)
        reach = self.reach.unflatten(1, (self.windows.shape[1], -1)) @ (self.axes.T @ directions)
        past = (self.slopes @ paired).T.unsqueeze(2) * directions.unsqueeze(
            1
        ) + self.windows @ reach
        rows = torch.cat([-past.flatten(1), directions], 1)
        gram = rows.T @ (rows / self.noise.own.unsqueeze(1)) - (self.relief @ rows).T @ (
            self.relief @ rows
        )
        sizes, axes = torch.linalg.eigh(gram)
        seen = (self.seen + (1 - self.paired) / PRIOR_VARIANCE).sqrt().T.unsqueeze(2) * directions
        parts = (
            (
                (axes * sizes.clamp_min(0).sqrt()).T[None],
                self.paired * self.shrink.square().mean(0),
            ),
            (seen, 1 + 0 * paired),
        )
        return GaussianPath(
            [Equations(x, 0 * on[:, None], on, 0 * on[0]) for x, on in parts], directions.shape[1]
        )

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
        factors, count = (
            self._in_blocks(self.axes.T.expand(len(paths), -1, -1).bmm(paths), 1),
            len(self.paired),
        )
        for (earlier, own), reach in zip(
            self.sums, self.reach.chunk(len(self.sums), 1), strict=True
        ):
            features = (factors @ own)[:, :, 1:].add_((factors @ earlier)[:, :, :-1])
            features = features.flatten(2)[..., :count].mul_(self.paired)
            shocks.baddbmm_(reach.expand(len(paths), -1, -1), features, alpha=-1)
        return shocks

    def _back(self, shocks: Tensor) -> Tensor:
        """Apply the transpose of `_shocks`."""
        order, paths = len(self.slopes), shocks.clone()
        for age, slopes in zip(range(order, 0, -1), self.slopes, strict=True):
            paths[..., :-age].addcmul_(slopes[:, age:], shocks[..., age:], value=-1)
        for (earlier, own), reach in zip(
            self.sums, self.reach.chunk(len(self.sums), 1), strict=True
        ):
            features = self._in_blocks(
                reach.T.expand(len(paths), -1, -1).bmm(shocks).mul_(self.paired), 0
            )
            factors = (features @ own.T)[:, :, :-1].add_((features @ earlier.T)[:, :, 1:])
            factors = factors.flatten(2)[..., : len(self.paired)]
            paths.baddbmm_(self.axes.expand(len(paths), -1, -1), factors, alpha=-1)
        return paths

    def _in_blocks(self, values: Tensor, before: int) -> Tensor:
        """Cut the steps into blocks of `order`, with one of zeros before them or else after."""
        order = len(self.slopes)
        ends = before * order, -values.shape[-1] % order + (1 - before) * order
        return pad(values, ends).unflatten(-1, (-1, order))

    def _weighed(self, shocks: Tensor) -> Tensor:
        relief = self.relief.expand(len(shocks), -1, -1)
        shared = relief.mT.bmm(relief.bmm(shocks * self.shrink))
        return (shocks * self.own).addcmul_(shared, self.shrink, value=-1)

    def _by_column(self, gradients: Tensor) -> Tensor:
        return self.alone.factor.solve(gradients.flatten(1).T).T.reshape(gradients.shape)

    def _preconditioned(self, gradients: Tensor) -> Tensor:
        found = self._by_column(gradients)
        if self.together is None:
            return found
        along = self.together.factor.solve((gradients.mT @ self.directions).flatten(1).T)
        moves = along.T.unflatten(1, (-1, self.directions.shape[1])).mT
        return found.baddbmm_(self.directions.expand(len(found), -1, -1), moves)

    def _solved(self, gradients: Tensor) -> Tensor:
        """The paths share their directions (O'Leary 1980), so each slow one is found only once."""
        left, paths = gradients.flatten(1).clone(), torch.zeros_like(gradients).flatten(1)
        directions = steepest = self._preconditioned(gradients).flatten(1)
        for _ in range(MOST_CONJUGATE_STEPS):
            if not (left @ steepest.T).diagonal().max() > CONJUGATE_ERROR**2 * self.seen.numel():
                return paths.view_as(gradients)
            moves = directions.view_as(gradients)
            pushed = (
                self._back(self._weighed(self._shocks(moves))).addcmul_(self.seen, moves).flatten(1)
            )
            inverse = torch.linalg.pinv(directions @ pushed.T, hermitian=True)
            lengths = left @ directions.T @ inverse
            paths.addmm_(lengths, directions)
            steepest = self._preconditioned(
                left.addmm_(lengths, pushed, alpha=-1).view_as(gradients)
            ).flatten(1)
            directions = steepest.addmm(steepest @ pushed.T @ inverse, directions, alpha=-1)
        warn(
            "The smoother of many columns has not converged, so values in long gaps that all "
            "columns share are rough. Cut the series into sequences there, or lower `rank`."
        )
        return paths.view_as(gradients)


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
