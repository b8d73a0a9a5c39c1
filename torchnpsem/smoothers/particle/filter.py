"""The conditional particle filter, in many blocks at once: part 1 of the paper's Algorithm 3."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpsem.core.sampling import categorical, normal, pick, uniform
from torchnpsem.data.series import Series
from torchnpsem.smoothers.particle.proposals import Proposal, make_proposal
from torchnpsem.ssm.history import advanced
from torchnpsem.ssm.statespace import StateSpace


@dataclass(frozen=True)
class FilterStep:
    means: Tensor  # (B, N, d): m of the previous cloud
    scales: Tensor | None  # (B, N, d): its noise scales
    ancestor_log_weights: Tensor  # (B, N)
    cloud: Tensor  # (B, N, d)
    log_weights: Tensor | None  # (B, N); None where they are equal
    history: Tensor  # (B, N, order d): each particle with its ancestors; at order 1, the cloud


class ParticleFilter:
    """A filter over the steps `times` (L, B). Given a reference path it is the conditional one."""

    def __init__(
        self,
        model: StateSpace,
        series: Series,
        times: Tensor,
        particles: int,
        proposal: str | Callable[[Tensor], Proposal],  # a kind, or a function of the noise
        generator: torch.Generator,
    ) -> None:
        window = series.at(times)
        shape = (*times.shape, particles)
        self.model = model
        self.times = times.clamp(0, len(series) - 1)
        self.starts = window.starts[..., None, None]
        uniforms = uniform(shape, model.Q, generator)
        noise = normal((*shape, len(model.Q)), model.Q, generator)
        self.proposal = (
            make_proposal(proposal, model, window, noise)
            if isinstance(proposal, str)
            else proposal(noise)
        )
        # In a gap the weights are equal, and resampling would only thin the cloud down to copies of
        # a few particles. Evenly spaced numbers give each particle itself as its ancestor.
        in_gap = ~window.observed.any(-1, keepdim=True)
        if not self.proposal.looks_ahead:
            in_gap = in_gap.roll(1, 0)  # The first step's weights are equal in any case.
        elif self.proposal.corrects:
            in_gap = in_gap & in_gap.roll(1, 0)
        even = (torch.arange(particles, device=times.device) + 0.5) / particles
        self.uniforms = even.to(uniforms).where(in_gap, uniforms)
        self.independent = uniforms

    def run(self, history: Tensor, reference_path: Tensor | None = None) -> Iterator[FilterStep]:
        """Advance histories (B, N, order d), keeping the first on `reference_path` (L, B, d)."""
        log_weights = None if self.proposal.looks_ahead else history.new_zeros(history.shape[:2])
        remembers = self.model.lagged is not None
        draws = self.independent if remembers and reference_path is not None else self.uniforms
        steps = zip(self.times, self.starts, draws, strict=True)
        for step, (times, starts, uniforms) in enumerate(steps):
            # Resample: choose each particle's ancestor.
            means, scales = self.model.predict(history, times, starts)
            ahead = self.proposal.look_ahead(step, means, scales, history)
            ancestor_log_weights = log_weights if ahead is None else ahead
            assert ancestor_log_weights is not None
            if ahead is not None and (remembers or self.proposal.corrects):
                total = ahead if log_weights is None else ahead + log_weights
                ancestor_log_weights = relative(total, means)
            ancestors = categorical(ancestor_log_weights, uniforms)
            # Propagate.
            cloud = self.proposal.draw(step, means, scales, ancestors)
            # Replace one particle by the conditioning path.
            if reference_path is not None:
                cloud[:, 0] = reference_path[step]
                if remembers:
                    ancestors[:, 0] = 0
            history = advanced(pick(history, ancestors), cloud) if remembers else cloud
            # Weigh.
            log_weights = self.proposal.weigh(step, history)
            yield FilterStep(means, scales, ancestor_log_weights, cloud, log_weights, history)


def relative(log_weights: Tensor, like: Tensor) -> Tensor:
    """Take off what all particles share, which may be too large for the type of `like`."""
    return (log_weights - log_weights.amax(-1, keepdim=True)).to(like)


def sample_sizes(steps: list[FilterStep]) -> Tensor:
    """Return the effective sample sizes (L, B) of the weights that ancestors were drawn by."""
    log_weights = torch.stack([step.ancestor_log_weights for step in steps])
    return 1 / log_weights.softmax(-1).square().sum(-1)
