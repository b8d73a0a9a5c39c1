"""CPF-BS at any order.

A cut holds `order` steps, so that the blocks are independent. Going backward, a particle is weighed
by the density of all the `order` chosen states that would follow it (Lindsten and Schon 2013).
The "adapted" proposal is `Guided` here: a Gaussian proposes, and the sweep corrects it.
"""

from functools import partial

import torch
from torch import Tensor

from torchnpsem.core.algebra import cholesky
from torchnpsem.core.runtime import chunks
from torchnpsem.core.sampling import categorical, pick, uniform
from torchnpsem.data.series import Series
from torchnpsem.smoothers.base import Sweep
from torchnpsem.smoothers.blocks import Sizes, in_time_order, random_blocks
from torchnpsem.smoothers.particle.filter import ParticleFilter, relative, sample_sizes
from torchnpsem.smoothers.particle.guided import Guided
from torchnpsem.smoothers.tuning import BLOCK_STEPS_PER_LAG
from torchnpsem.ssm.history import ending_at
from torchnpsem.ssm.observation import invert_lower
from torchnpsem.ssm.statespace import StateSpace


def sweep_with_memory(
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
    runner = ParticleFilter(
        model, series, times[1 : 1 + free], sizes.particles, proposal, generator
    )
    first = first.unsqueeze(1).expand(-1, sizes.particles, -1)
    forward = list(runner.run(first, held[:free]))

    chosen = list(held[free:].unsqueeze(2).expand(-1, -1, count, -1))  # each (B, S, d)
    uniforms = uniform((free, times.shape[1], count, 1), reference, generator)
    for step in range(free - 1, -1, -1):
        ahead, filtered = slice(step + 1, step + 1 + order), forward[step]
        future = torch.stack(chosen[:order])
        log_weights = _log_density(model, filtered.history, future, inside[ahead], starts[ahead])
        if filtered.log_weights is not None:
            log_weights += relative(filtered.log_weights, log_weights).unsqueeze(1)
        chosen.insert(0, pick(filtered.cloud, categorical(log_weights, uniforms[step]).squeeze(-1)))
    counted, shares = (
        (inside == times[1:])[:free].to(reference),
        sample_sizes(forward).nan_to_num(1.0),
    )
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
