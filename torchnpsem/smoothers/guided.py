"""CPF-BS at any order, with a proposal that looks ahead to the end of its block.

The Gaussian filter makes m and H affine at each step. Going backward, those give psi: how well a
history would explain the block's later values and the cut that ends it. Particles are drawn from
the true transition times psi, and their weights take psi out again (Vihola, Helske and Franks
2020). The filter never sees the part of the path that is redrawn, so the sweep stays exact.

A cost is minus a log density. It is kept as a matrix C, and is v' C v / 2 at v = (1, history).

A cut holds `order` steps, so that the blocks are independent. Going backward, a particle is weighed
by the density of all the `order` chosen states that would follow it (Lindsten and Schon 2013).
The "adapted" proposal is `Guided` here: a Gaussian proposes, and the sweep corrects it.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.runtime import cholesky, chunks, eye, invert_lower, precise
from torchnpsem.sampling import categorical, pick, uniform
from torchnpsem.smoothers.base import Sizes, Sweep, in_time_order, random_blocks
from torchnpsem.smoothers.conditional_filter import (
    ConditionalFilter,
    Proposal,
    relative,
    sample_sizes,
)
from torchnpsem.smoothers.filter_step import rows_of
from torchnpsem.smoothers.gaussian_filter import (
    GaussianFilter,
    map_over,
    moved,
    step_noise,
    updated,
    whitener_of,
)
from torchnpsem.ssm.dynamics import advanced, ending_at
from torchnpsem.ssm.gaussian import Affine, applied, inverse_of, root_of
from torchnpsem.ssm.rows import Row
from torchnpsem.ssm.sensor import Sensor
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
        identity = eye(held, size).expand(len(history), -1, -1)
        # The cut is as good as seen without noise, whatever H is.
        rows[len(noise) :] = [
            row._replace(
                values=state, observed=torch.ones_like(state), H=identity, R=1e-12 * identity
            )
            for row, state in zip(rows[len(noise) :], held, strict=True)
        ]
        belief, maps, pseudos = GaussianFilter().about(history), [], []
        for number, row in enumerate(rows):
            maps.append(map_over(belief, model, row))
            seen = model if number < len(noise) else replace(model, sensor=Sensor())
            belief, _, pseudo = updated(moved(belief, maps[-1]), seen, row)
            pseudos.append(pseudo)

        cost = held.new_zeros(len(history), *[1 + history.shape[1]] * 2)
        self.costs: list[Tensor] = []
        for number in reversed(range(len(rows))):
            if number < len(noise):
                cost = cost + _pseudo_cost(pseudos[number], rows[number], history.shape[1])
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
        self.gradient = applied(self.spread.mT, slopes[..., -size:])
        gains = (self.gradient.square().sum(2) - (slopes * point).sum(2)) / 2
        return gains + shrinker.diagonal(0, 2, 3).log().sum(2)

    def draw(self, step: int, means: Tensor, scales: Tensor | None, ancestors: Tensor) -> Tensor:
        chosen, spread = ancestors.to(self.gradient.device), self.spread
        if spread.shape[1] > 1:
            spread = pick(spread.flatten(2), chosen).view_as(spread)
        moves = applied(spread, self.noise[step] - pick(self.gradient, chosen))
        return (pick(self.means, chosen) + moves).to(means)

    def weigh(self, step: int, history: Tensor) -> Tensor:
        row, point = self.rows[step], pad(precise(history), (1, 0), value=1.0)
        fitted = precise(self.model.observe(history[..., -self.size :], row.H.to(history)))
        whitener, _ = whitener_of(row.R.unsqueeze(1), row.observed)
        misses = applied(whitener, row.values.unsqueeze(1) - fitted)
        return ((point @ self.costs[step] * point).sum(2) - misses.square().sum(2)) / 2


def _pseudo_cost(pseudo: Affine, row: Row, width: int) -> Tensor:
    whitener = whitener_of(pseudo.noise.unsqueeze(1), row.observed)[0][:, 0]
    misses = pseudo.offset.mT - row.values.unsqueeze(2)
    rows = whitener @ torch.cat(
        [misses, pad(pseudo.matrix, (width - pseudo.matrix.shape[2], 0))], 2
    )
    return rows.mT @ rows


def _before(cost: Tensor, step: Affine, held: Tensor | None) -> Tensor:
    """Carry a cost one step back: over all next states, or through the one (B, d) that is held."""
    size = step.matrix.shape[1]
    identity = eye(cost, size).expand(len(cost), -1, -1)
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
    gradient = pad(held.unsqueeze(1) @ across, (0, 0, 0, kept.shape[1] - 1))
    return kept + gradient + gradient.mT


# With lags a cut holds `order` steps, and they bind as many again; the rest of a block is free.
BLOCK_STEPS_PER_LAG = 4


def sweep_with_lags(
    sizes: Sizes, model: StateSpace, series: Series, reference: Tensor, generator: torch.Generator
) -> Sweep:
    (steps, size), order, device = reference.shape, model.order, reference.device
    length = sizes.length + (order - 1) * BLOCK_STEPS_PER_LAG
    times = random_blocks(steps + order - 1, length, device, generator)
    each = sizes.particles * order * size * max(len(times), order * sizes.trajectories)
    parts = [
        _sweep_blocks(sizes, model, series, times[:, blocks], reference, generator)
        for blocks in chunks(times.shape[1], each, device)
    ]
    unpadded = torch.arange(steps, device=device) - times[1, 0]
    paths = torch.cat([sampled for sampled, _ in parts])[unpadded].transpose(0, 1).contiguous()
    total, count = torch.stack([sums for _, sums in parts]).sum(0)
    return Sweep(paths, paths[:0], None, total.isfinite(), sample_size=total / count.clamp_min(1))


def _sweep_blocks(
    sizes: Sizes,
    model: StateSpace,
    series: Series,
    times: Tensor,
    reference: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Return the blocks' states end to end, (B L, S, d), and the sample sizes' sum and count.

    The sum is NaN if m was not finite.
    """
    order, count, free = model.order, sizes.trajectories, len(times) - 1 - model.order
    inside, starts = times[1:].clamp(0, len(series) - 1), series.at(times[1:]).starts
    held = reference[inside]  # (L, B, d)
    first = ending_at(reference, times[0], order)
    guided = partial(Guided, model, series, times[1:], first, held[free:])
    proposal = guided if sizes.proposal == "adapted" else sizes.proposal
    runner = ConditionalFilter(
        model, series, times[1 : 1 + free], sizes.particles, proposal, generator
    )
    first = first.unsqueeze(1).expand(-1, sizes.particles, -1)
    forward = list(runner.run(first, held[:free], remembers=True))

    chosen = list(held[free:].unsqueeze(2).expand(-1, -1, count, -1))  # each (B, S, d)
    uniforms = uniform((free, times.shape[1], count, 1), reference, generator)
    for step in range(free - 1, -1, -1):
        ahead, filtered = slice(step + 1, step + 1 + order), forward[step]
        future = torch.stack(chosen[:order])
        log_weights = _log_density(model, filtered.history, future, inside[ahead], starts[ahead])
        if filtered.log_weights is not None:
            log_weights += relative(filtered.log_weights, log_weights).unsqueeze(1)
        chosen.insert(0, pick(filtered.cloud, categorical(log_weights, uniforms[step]).squeeze(-1)))
    counted = (inside == times[1:])[:free].to(reference)
    shares = sample_sizes(forward).nan_to_num(1.0)
    total = (shares * counted).sum() + 0 * torch.stack([step.means.sum() for step in forward]).sum()
    return in_time_order(torch.stack(chosen)), torch.stack([total, counted.sum()])


def _log_density(
    model: StateSpace, history: Tensor, future: Tensor, times: Tensor, starts: Tensor
) -> Tensor:
    """Return log p(future (order, B, S, d) | each history (B, N, order d)), as (B, S, N)."""
    (order, blocks, count, size), particles = future.shape, history.shape[1]
    chosen = future.permute(1, 2, 0, 3).flatten(2).unsqueeze(2).expand(-1, -1, particles, -1)
    joined = torch.cat([history.unsqueeze(1).expand(-1, count, -1, -1), chosen[..., :-size]], -1)
    clouds = joined.unfold(-1, order * size, size).permute(3, 0, 1, 2, 4)
    means, scales = model.moments(clouds.reshape(order * blocks, -1, order * size), times.flatten())
    assert scales is not None
    means, scales = (part.view(order, blocks, count, particles, size) for part in (means, scales))
    whitener = invert_lower(cholesky(model.Q)).T
    squares = (((future.unsqueeze(3) - means) / scales) @ whitener).square()
    costs = (squares / 2 + scales.log()).sum(-1)
    return -costs.masked_fill(starts[..., None, None], 0.0).sum(0)
