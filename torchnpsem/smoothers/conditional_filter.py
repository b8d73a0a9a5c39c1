"""The conditional particle filter, in many blocks at once: part 1 of the paper's Algorithm 3.

The bootstrap proposal moves particles blindly and weighs them afterwards. The adapted one weighs
the ancestors by p(y_t | x_{t-1}) and then draws from p(x_t | x_{t-1}, y_t), which leaves equal
weights. Whatever does not depend on the particles is computed for all steps before the time loop.

A proposal is built for a window (L, B) of a series and standard normal noise (L, B, N, d). Log
weights leave out whatever is the same for all particles.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.runtime import cholesky, invert_lower, precise
from torchnpsem.sampling import categorical, normal, pick, uniform
from torchnpsem.ssm.dynamics import advanced
from torchnpsem.ssm.noise import whiten, whiten_diagonal, whitened_equation
from torchnpsem.ssm.statespace import StateSpace


class Proposal(ABC):
    looks_ahead = True  # whether ancestors are weighed by this step's observation, or by the last
    corrects = False  # whether a cloud that was drawn with a look ahead is weighed too

    @abstractmethod
    def look_ahead(
        self, step: int, means: Tensor, scales: Tensor | None, history: Tensor
    ) -> Tensor | None:
        """Return the log weights (B, N) that the step's observation gives the ancestors."""

    @abstractmethod
    def draw(self, step: int, means: Tensor, scales: Tensor | None, ancestors: Tensor) -> Tensor:
        """Return a new cloud (B, N, d)."""

    def weigh(self, step: int, history: Tensor) -> Tensor | None:
        """Return the log weights (B, N) of the new cloud, or None if they are equal."""
        return None


def make_proposal(kind: str, model: StateSpace, window: Series, noise: Tensor) -> Proposal:
    if not model.sensor.is_exact(window):
        return (CorrectedBootstrap if kind == "bootstrap" else Corrected)(model, window, noise)
    if kind == "bootstrap" or not model.sensor.is_linear:
        return Bootstrap(model, window, noise)
    if model.diagonal_Q and model.diagonal_R and window.H is None:
        return AdaptedDiagonal(model, window, noise)
    return Adapted(model, window, noise)


class Bootstrap(Proposal):
    looks_ahead = False

    def __init__(self, model: StateSpace, window: Series, noise: Tensor) -> None:
        self.model, self.window = model, window
        self.noise = noise @ model.noise_root(window.starts).mT
        whitening = whiten(window, model.R, model.diagonal_R)
        self.whitener = whitening.matrix.mT.to(noise)

    def look_ahead(self, step: int, means: Tensor, scales: Tensor | None, history: Tensor) -> None:
        return None

    def draw(self, step: int, means: Tensor, scales: Tensor | None, ancestors: Tensor) -> Tensor:
        noise = self.noise[step] if scales is None else self.noise[step] * pick(scales, ancestors)
        return pick(means, ancestors) + noise

    def weigh(self, step: int, history: Tensor) -> Tensor:
        window, cloud = self.window, history[..., -len(self.model.Q) :]
        fitted = self.model.observe(cloud, None if window.H is None else window.H[step])
        squares = torch.bmm(window.values[step, :, None] - fitted, self.whitener[step]).square()
        return -0.5 * squares.sum(-1)


class AdaptedDiagonal(Proposal):
    """The adapted proposal where H is the identity and Q and R are diagonal: no matrices needed."""

    def __init__(self, model: StateSpace, window: Series, noise: Tensor) -> None:
        whitening = whiten_diagonal(window, model.R)
        self.values, self.noise = window.values.unsqueeze(2), noise
        self.precision = whitening.matrix.square().unsqueeze(2)  # (L, B, 1, d)
        self.variance = model.noise_root(window.starts).diagonal(0, -2, -1).square().unsqueeze(2)
        if not model.scales_noise:
            kept = 1 / (1 + self.variance * self.precision)
            self.penalty = (-0.5 * self.precision * kept).mT
            self.gain = 1 - kept
            self.noise = noise * (self.variance * kept).sqrt()

    def look_ahead(
        self, step: int, means: Tensor, scales: Tensor | None, history: Tensor
    ) -> Tensor:
        squares = (self.values[step] - means).square_()
        if scales is None:
            return torch.bmm(squares, self.penalty[step]).squeeze(-1)
        kept = 1 / (1 + self.variance[step] * scales.square() * self.precision[step])
        return 0.5 * (kept.log() - squares * self.precision[step] * kept).sum(-1)

    def draw(self, step: int, means: Tensor, scales: Tensor | None, ancestors: Tensor) -> Tensor:
        means = pick(means, ancestors)
        if scales is None:
            return means.lerp_(self.values[step], self.gain[step]).add_(self.noise[step])
        variance = self.variance[step] * pick(scales, ancestors).square()
        kept = 1 / (1 + variance * self.precision[step])
        return (
            means.lerp_(self.values[step], 1 - kept) + self.noise[step] * (variance * kept).sqrt()
        )


class Adapted(Proposal):
    """The adapted proposal for any matrix H. Where Q varies, each particle has its own gain."""

    def __init__(self, model: StateSpace, window: Series, noise: Tensor) -> None:
        whitening = whiten(window, model.R, model.diagonal_R)
        _, self.operator = whitened_equation(window, whitening)
        self.whitener, self.root = whitening.matrix, precise(model.noise_root(window.starts))
        self.model, self.window, self.noise = model, window, noise
        if not model.scales_noise:
            terms = conditioned_noise(self.root, self.operator, self.whitener)
            standardizer, gain, spread, _ = (term.to(noise) for term in terms)
            self.standardizer, self.gain = standardizer.mT, gain.mT
            self.noise = noise @ spread.mT

    def look_ahead(
        self, step: int, means: Tensor, scales: Tensor | None, history: Tensor
    ) -> Tensor:
        innovations = self._innovations(step, means)
        if scales is None:
            return -0.5 * torch.bmm(innovations, self.standardizer[step]).square().sum(-1)
        standardizer, _, _, log_shrinkage = self._per_particle(step, scales)
        squares = (standardizer @ innovations.unsqueeze(-1)).square()
        return log_shrinkage - 0.5 * squares.sum((-2, -1))

    def draw(self, step: int, means: Tensor, scales: Tensor | None, ancestors: Tensor) -> Tensor:
        means = pick(means, ancestors)
        innovations = self._innovations(step, means)
        if scales is None:
            return torch.baddbmm(means + self.noise[step], innovations, self.gain[step])
        _, gain, spread, _ = self._per_particle(step, pick(scales, ancestors))
        moves = gain @ innovations.unsqueeze(-1) + spread @ self.noise[step].unsqueeze(-1)
        return means + moves.squeeze(-1)

    def _innovations(self, step: int, means: Tensor) -> Tensor:
        H = None if self.window.H is None else self.window.H[step]
        return self.window.values[step, :, None] - self.model.observe(means, H)

    def _per_particle(self, step: int, scales: Tensor) -> list[Tensor]:
        root = precise(scales).unsqueeze(-1) * self.root[step, :, None]
        terms = conditioned_noise(root, self.operator[step, :, None], self.whitener[step, :, None])
        return [term.to(scales) for term in terms]


class Corrected(Adapted):
    """Under a decoder: pseudo-observations propose, and the likelihood weighs what they miss."""

    corrects = True

    def weigh(self, step: int, history: Tensor) -> Tensor:
        return _missed(self.model, self.window, step, history)


class CorrectedBootstrap(Bootstrap):
    def weigh(self, step: int, history: Tensor) -> Tensor:
        return super().weigh(step, history) + _missed(self.model, self.window, step, history)


def _missed(model: StateSpace, window: Series, step: int, cloud: Tensor) -> Tensor:
    return relative(model.sensor.missed(cloud, window.rows(step)), cloud)


def conditioned_noise(root: Tensor, operator: Tensor, whitener: Tensor) -> tuple[Tensor, ...]:
    """Condition N(m, root root') on an observation, given W H and W.

    Returns S^(-1/2), the gain K, a square root of Q - K H Q, and log(|R| / |S|) / 2. Only
    matrices of the form I + A A' are factored, so no rounding can make one indefinite.
    """
    seen = operator @ root
    outer, inner = seen @ seen.mT, seen.mT @ seen
    outer.diagonal(0, -2, -1).add_(1)
    inner.diagonal(0, -2, -1).add_(1)
    shrinker = invert_lower(cholesky(outer))
    spread = root @ invert_lower(cholesky(inner)).mT
    gain = spread @ (operator @ spread).mT @ whitener
    return shrinker @ whitener, gain, spread, shrinker.diagonal(0, -2, -1).log().sum(-1)


@dataclass(frozen=True)
class FilterStep:
    means: Tensor  # (B, N, d): m of the previous cloud
    scales: Tensor | None  # (B, N, d): its noise scales
    ancestor_log_weights: Tensor  # (B, N)
    cloud: Tensor  # (B, N, d)
    log_weights: Tensor | None  # (B, N); None where they are equal
    history: Tensor  # (B, N, order d): each particle with its ancestors; at order 1, the cloud


class ConditionalFilter:
    """A filter over the steps `times` (L, B). Its first particle stays on a reference path."""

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

    def run(
        self, history: Tensor, reference_path: Tensor, remembers: bool = False
    ) -> Iterator[FilterStep]:
        """Advance histories (B, N, order d), keeping the first on `reference_path` (L, B, d).

        If it `remembers`, each particle takes its ancestors along.
        """
        log_weights = None if self.proposal.looks_ahead else history.new_zeros(history.shape[:2])
        draws = self.independent if remembers else self.uniforms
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
