"""Process noise that varies with the state and the covariates: Q="local".

The log variance of each component is a smooth function, linear plus a blend of anchors. A prior
pulls it to a constant, the more so the less variation the residuals have shown.
"""

import torch
from torch import Tensor

from torchnpsem.dynamics.evidence import Regression
from torchnpsem.dynamics.neighbors import kmeans, squared_distances
from torchnpsem.runtime import precise, with_covariates
from torchnpsem.ssm.statespace import VaryingNoise

# Squared residuals are noisy, so a variance needs many steps, and its shape must stay coarse.
MOST_NOISE_ANCHORS, STEPS_PER_NOISE_ANCHOR = 16, 80
# More steps than this do not improve so few weights.
MOST_NOISE_STEPS = 50_000
# Weights that start at zero could never leave it under a prior learned from them alone.
SMALLEST_PRIOR_VARIANCE = 0.1
# A scoring step overshoots on outliers, so the log variance is bounded, and so is its move.
LOG_RANGE, LARGEST_LOG_MOVE = 6.0, 1.0


class LocalNoise(VaryingNoise):
    varies = True

    centres: Tensor  # (A, D)
    sharpness: Tensor  # (1,)
    weights: Tensor  # (D + A, d)
    level: Tensor  # (d,): makes the mean variance over the catalog equal Q

    def __init__(self) -> None:
        super().__init__("centres", "sharpness", "weights", "level")

    def reset(self, path: Tensor, covariates: Tensor, generator: torch.Generator) -> None:
        points = torch.cat([path, covariates], 1)[:: 1 + len(path) // MOST_NOISE_STEPS].contiguous()
        count = min(max(len(points) // STEPS_PER_NOISE_ANCHOR, 2), MOST_NOISE_ANCHORS)
        self.centres = kmeans(points, count, generator)
        spacing = squared_distances(self.centres, self.centres).topk(2, largest=False).values[:, 1]
        self.sharpness = 1.5 / spacing.mean(0, keepdim=True).clamp_min(1e-4)
        self.weights = path.new_zeros(points.shape[1] + count, path.shape[1])
        self.level = path.new_zeros(path.shape[1])

    def forward(self, cloud: Tensor, covariates: Tensor) -> Tensor:
        features = self._features(with_covariates(cloud, covariates))
        return (0.5 * self._log_variance(features)).exp().view_as(cloud)

    def refit(self, states: Tensor, covariates: Tensor, squares: Tensor) -> None:
        """Take one penalised scoring step on squared residuals (n, S, d), given in units of Q."""
        stride = 1 + len(states) // MOST_NOISE_STEPS
        features = self._features(with_covariates(states[::stride], covariates[::stride]))
        ratios = squares[::stride].flatten(0, 1) / self._log_variance(features).exp()
        ratios = precise(ratios / ratios.mean(0).clamp_min(1e-20))
        centred, weights = precise(features - features.mean(0)), precise(self.weights)
        share = 0.5 / states.shape[1]
        prior = 1 / weights.square().mean(0).clamp_min(SMALLEST_PRIOR_VARIANCE)  # (d,)
        score = share * centred.T @ (ratios - 1) - prior * weights
        move = Regression(share * centred.T @ centred, score.T).weights(prior.unsqueeze(1)).T
        move = move / ((centred @ move).abs().amax(0) / LARGEST_LOG_MOVE).clamp_min(1)
        self.weights = (weights + move).to(self.weights)
        self.level = -(features @ self.weights).exp().mean(0).log()

    def _features(self, inputs: Tensor) -> Tensor:
        inputs = inputs.clamp(-3, 3)
        logits = -self.sharpness * squared_distances(inputs, self.centres)
        return torch.cat([inputs, logits.log_softmax(-1).clamp_min(-30).exp()], 1)

    def _log_variance(self, features: Tensor) -> Tensor:
        return torch.addmm(self.level, features, self.weights).clamp(-LOG_RANGE, LOG_RANGE)
