"""A proposal that looks ahead to the end of its block, through a Gaussian approximation.

The Gaussian filter makes m and H affine at each step. Going backward, those give psi: how well a
history would explain the block's later values and the cut that ends it. Particles are drawn from
the true transition times psi, and their weights take psi out again (Vihola, Helske and Franks
2020). The filter never sees the part of the path that is redrawn, so the sweep stays exact.

A cost is minus a log density. It is kept as a matrix C, and is v' C v / 2 at v = (1, history).
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.runtime import precise
from torchnpsem.core.sampling import pick
from torchnpsem.data.series import Series
from torchnpsem.filters.algebra import Affine, applied, inverse_of, root_of, whitener_of
from torchnpsem.filters.base import Row, rows_of
from torchnpsem.filters.gaussian import GaussianFilter, map_over, moved, step_noise, updated
from torchnpsem.smoothers.particle.proposals import Proposal
from torchnpsem.ssm.history import advanced
from torchnpsem.ssm.statespace import StateSpace


class Guided(Proposal):
    """For blocks at `times` (L, B), from `history` (B, order d) to `cut` (order, B, d)."""

    def __init__(
        self,
        model: StateSpace,
        series: Series,
        times: Tensor,
        history: Tensor,
        cut: Tensor,
        noise: Tensor,
    ) -> None:
        self.model, self.noise, self.size = model, precise(noise), len(model.Q)
        rows, held = list(rows_of(model, series, times)), precise(cut)
        self.rows, size = rows[: len(noise)], self.size
        identity = torch.eye(size).to(held).expand(len(history), -1, -1)
        # The cut is as good as seen without noise, whatever H is.
        rows[len(noise) :] = [
            row._replace(
                values=state, observed=torch.ones_like(state), H=identity, R=1e-12 * identity
            )
            for row, state in zip(rows[len(noise) :], held, strict=True)
        ]
        belief, maps, sites = GaussianFilter().about(history), [], []
        for number, row in enumerate(rows):
            maps.append(map_over(belief, model, row))
            seen = model if number < len(noise) else replace(model, H_function=None)
            belief, _, site = updated(moved(belief, maps[-1]), seen, row)
            sites.append(site)

        cost = held.new_zeros(len(history), *[1 + history.shape[1]] * 2)
        self.costs: list[Tensor] = []
        for number in reversed(range(len(rows))):
            if number < len(noise):
                cost = cost + _site_cost(sites[number], rows[number], history.shape[1])
                self.costs.insert(0, cost)
            cost = _before(cost, maps[number], None if number < len(noise) else rows[number].values)

    def look_ahead(
        self, step: int, means: Tensor, scales: Tensor | None, history: Tensor
    ) -> Tensor:
        size, cost, self.means = self.size, self.costs[step], precise(means)
        point = pad(advanced(precise(history), self.means), (1, 0), value=1.0)
        slopes = point @ cost
        root = root_of(step_noise(self.model, scales, self.rows[step]), 0.0)
        stiffness = root.mT @ cost[:, None, -size:, -size:] @ root
        shrinker = inverse_of(root_of(stiffness, 1.0))
        self.spread = root @ shrinker.mT
        self.pull = applied(self.spread.mT, slopes[..., -size:])
        gains = (self.pull.square().sum(2) - (slopes * point).sum(2)) / 2
        return gains + shrinker.diagonal(0, 2, 3).log().sum(2)

    def draw(self, step: int, means: Tensor, scales: Tensor | None, ancestors: Tensor) -> Tensor:
        chosen, spread = ancestors.to(self.pull.device), self.spread
        if spread.shape[1] > 1:
            spread = pick(spread.flatten(2), chosen).view_as(spread)
        moves = applied(spread, self.noise[step] - pick(self.pull, chosen))
        return (pick(self.means, chosen) + moves).to(means)

    def weigh(self, step: int, history: Tensor) -> Tensor:
        row, point = self.rows[step], pad(precise(history), (1, 0), value=1.0)
        fitted = precise(self.model.observe(history[..., -self.size :], row.H.to(history)))
        whitener, _ = whitener_of(row.R.unsqueeze(1), row.observed)
        misses = applied(whitener, row.values.unsqueeze(1) - fitted)
        return ((point @ self.costs[step] * point).sum(2) - misses.square().sum(2)) / 2


def _site_cost(site: Affine, row: Row, width: int) -> Tensor:
    whitener = whitener_of(site.noise.unsqueeze(1), row.observed)[0][:, 0]
    misses = site.offset.mT - row.values.unsqueeze(2)
    rows = whitener @ torch.cat([misses, pad(site.matrix, (width - site.matrix.shape[2], 0))], 2)
    return rows.mT @ rows


def _before(cost: Tensor, step: Affine, held: Tensor | None) -> Tensor:
    """Carry a cost one step back: over all next states, or through the one (B, d) that is held."""
    size = step.matrix.shape[1]
    identity = torch.eye(size).to(cost).expand(len(cost), -1, -1)
    rows = inverse_of(root_of(step.noise, 0.0)) @ torch.cat(
        [-step.offset.mT, -step.matrix, identity], 2
    )
    # On (1, history, next state). The later cost knows nothing of the history's oldest state.
    for axis in (1, 2):
        first, rest = cost.tensor_split([1], axis)
        cost = torch.cat([first, torch.zeros_like(rest.narrow(axis, 0, size)), rest], axis)
    joint = torch.baddbmm(cost, rows.mT, rows)
    kept, across, own = joint[:, :-size, :-size], joint[:, -size:, :-size], joint[:, -size:, -size:]
    if held is None:
        whitened = inverse_of(root_of(own, 0.0)) @ across
        return kept - whitened.mT @ whitened
    pull = pad(held.unsqueeze(1) @ across, (0, 0, 0, kept.shape[1] - 1))
    return kept + pull + pull.mT
