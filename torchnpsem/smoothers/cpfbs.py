"""Conditional particle filter with backward simulation: the paper's Algorithm 3, in time blocks.

Each sweep holds the reference path fixed at randomly placed cuts and redraws everything between
them. That is a Gibbs step, so the smoothing distribution stays exactly invariant (Singh,
Lindsten and Moulines 2017). A block as long as the series is the algorithm as printed.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.errors import check_choice, check_count, optional_count
from torchnpsem.runtime import check_size, cholesky, invert_lower
from torchnpsem.sampling import categorical, pick, uniform
from torchnpsem.smoothers.base import (
    Sizes,
    Smoother,
    Sweep,
    block_length_for,
    block_runs,
    in_time_order,
    random_blocks,
)
from torchnpsem.smoothers.conditional_filter import ConditionalFilter, FilterStep, sample_sizes
from torchnpsem.smoothers.fused import fused_sweep
from torchnpsem.smoothers.guided import sweep_with_lags
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.tails import GAUSSIAN
from torchnpsem.ssm.var import LaggedMap


class CPFBS(Smoother):
    """The default smoother.

    Args:
        particles: N_f, the size of the cloud in each block.
        trajectories: N_s, the paths drawn by each sweep.
        proposal: "adapted" moves particles towards the next observation; "bootstrap" does not.
        block_length: steps between cuts. None derives it from the series' memory and its gaps.
    """

    burn_in = 10
    default_sweeps = 300

    def __init__(
        self,
        particles: int = 16,
        trajectories: int = 4,
        proposal: str = "adapted",
        block_length: int | None = None,
    ) -> None:
        check_choice("proposal", proposal, ("adapted", "bootstrap"))
        self.particles = check_size("particles", check_count("particles", particles, 2))
        self.trajectories = check_size("trajectories", check_count("trajectories", trajectories))
        self.proposal = proposal
        self.block_length = optional_count("block_length", block_length, 2)

    def settings(self) -> dict[str, Any]:
        names = ("particles", "trajectories", "proposal", "block_length")
        return {name: getattr(self, name) for name in names}

    def sweep(
        self, model: StateSpace, series: Series, reference_path: Tensor, generator: torch.Generator
    ) -> Sweep:
        # Given the latent weights in `series`, the noise is Gaussian.
        model = replace(model, tails=GAUSSIAN)
        length = self.block_length or block_length_for(model.memory, model.gap)
        sizes = Sizes(self.particles, self.trajectories, self.proposal, length)
        if isinstance(model.transition, LaggedMap):
            return sweep_with_lags(sizes, model, series, reference_path, generator)
        return fused_sweep(reference_sweep, sizes, model, series, reference_path, generator)


def reference_sweep(
    sizes: Sizes,
    model: StateSpace,
    series: Series,
    reference_path: Tensor,
    generator: torch.Generator,
) -> Sweep:
    """Sweep in PyTorch. The kernels follow this, and draw the same paths but for rounding."""
    (steps, size), device = reference_path.shape, reference_path.device
    times = random_blocks(steps, sizes.length, device, generator)
    parts = [
        _sweep_blocks(sizes, model, series, times[:, blocks], reference_path, generator)
        for blocks in block_runs(times, size, sizes.particles)
    ]
    unpadded = torch.arange(steps, device=device) - times[1, 0]
    sampled = torch.cat([sampled for sampled, _ in parts])[unpadded].transpose(0, 1)
    paths, means, *scales = (part.contiguous() for part in sampled.split(size, -1))
    mean = torch.stack([total for _, total in parts]).sum() / steps
    return Sweep(paths, means, scales[0] if scales else None, mean.isfinite(), sample_size=mean)


def _sweep_blocks(
    sizes: Sizes,
    model: StateSpace,
    series: Series,
    times: Tensor,
    reference_path: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Return the states, means and scales side by side, and the sum of the sample sizes.

    That is NaN if m was not finite.
    """
    reference = reference_path[times.clamp(0, len(series) - 1)]  # (L + 1, B, d)
    # 1. The conditional particle filter.
    runner = ConditionalFilter(model, series, times[1:], sizes.particles, sizes.proposal, generator)
    first_cloud = reference[0].unsqueeze(1).expand(-1, sizes.particles, -1)
    forward = list(runner.run(first_cloud, reference[1:]))
    # 2. Backward simulation. 3. Its first path, as random as any, conditions the next sweep.
    sampled = simulate_backward(model, forward, sizes.trajectories, generator)
    total = (sample_sizes(forward) * (runner.times == times[1:])).sum()
    total = total + 0 * torch.stack([step.means for step in forward]).sum()
    return in_time_order(sampled), total


def simulate_backward(
    model: StateSpace, forward: list[FilterStep], trajectories: int, generator: torch.Generator
) -> Tensor:
    """Part 2 of Algorithm 3: from the fixed state that ends each block, pick predecessors.

    Returns (L, B, S, 2 d or 3 d): each state, then the mean and scale that it was drawn from.
    """
    clouds = torch.stack([step.cloud for step in forward])  # (L, B, N, d)
    means = torch.stack([step.means for step in forward])
    scales = [step.scales for step in forward if step.scales is not None]
    length, blocks = clouds.shape[:2]
    # Scaled so that a squared distance is minus the log transition density. Particles go last,
    # where the processor can vectorise over them.
    whitener = invert_lower(cholesky(2 * model.Q)).T
    targets, centres = clouds @ whitener, (means @ whitener).mT.unsqueeze(2).contiguous()
    uniforms = uniform((length, blocks, trajectories, 1), clouds, generator)

    chosen = [torch.zeros(blocks, trajectories, dtype=torch.long, device=clouds.device)]
    for step in range(length - 1, 0, -1):
        # The smoothing weights: the density of the step to the chosen state, times the filter's.
        offsets = pick(targets[step], chosen[-1]).unsqueeze(-1) - centres[step]  # (B, S, d, N)
        if scales:
            offsets /= scales[step].mT.unsqueeze(1)
        log_weights = offsets.square_().sum(2).neg_()
        if scales:
            log_weights -= scales[step].log().sum(-1).unsqueeze(1)
        filter_log_weights = forward[step - 1].log_weights
        if filter_log_weights is not None:
            log_weights += filter_log_weights.unsqueeze(1)
        chosen.append(categorical(log_weights, uniforms[step]).squeeze(-1))
    chosen.append(chosen[0])  # Every particle of the first cloud sits on the cut.

    indices = torch.stack(chosen[::-1])
    own, previous = indices[1:].flatten(0, 1), indices[:-1].flatten(0, 1)
    parts = [pick(clouds.flatten(0, 1), own), pick(means.flatten(0, 1), previous)]
    if scales:
        parts.append(pick(torch.cat(scales), previous))
    return torch.cat(parts, -1).unflatten(0, (length, blocks))
