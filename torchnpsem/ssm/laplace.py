"""A decoder as smoothers and filters see it: each row is one pseudo-observation of the state.

That has d values with unit noise, and an H of its own, from the likelihood's curvature (Laplace).
Every smoother can run on those, at a cost that no longer depends on the columns. Particles then
weigh in what they miss.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchnpsem.data.series import Series
from torchnpsem.runtime import chunks, eye, precise
from torchnpsem.sampling import borrowed_global_generator, make_generator, normal
from torchnpsem.ssm.decoder import Emission, Measured
from torchnpsem.ssm.gaussian import inverse_of, root_of
from torchnpsem.ssm.noise import LOG_TWO_PI
from torchnpsem.ssm.rows import Belief, Filtered, Row
from torchnpsem.ssm.sensor import Sensor

# In standard deviations of the state: the curvature is taken over about a particle's move.
CURVATURE_STEP = 0.1


# Likewise: where the log-likelihood hardly bends, a pseudo-observation's peak lies no farther than
# this.
FARTHEST_PEAK = 10.0


# The precision of a direction that the values say nothing of.
LEAST_PRECISION = 1e-6


# Of a step towards the mode.
TRIED_SHARES = (1.0, 0.4, 0.1, 0.02, 0.0)


# In one call of `eigh`. cuSOLVER fails above about 32,000, and its workspace grows with them.
MOST_MATRICES = 4096


class PseudoObservations(NamedTuple):
    """Of B steps: values = H x + standard normal noise, in the place of what was `given`."""

    emission: Emission
    given: Measured
    values: Tensor  # (B, d)
    H: Tensor  # (B, d, d)

    @staticmethod
    def about(emission: Emission, given: Measured, points: Tensor) -> "PseudoObservations":
        """Expand the log-likelihood about states (B, d)."""
        size, points = points.shape[1], precise(points)
        moves = CURVATURE_STEP * eye(points, size + 1)[:, 1:]
        with torch.enable_grad():
            cloud = (points.unsqueeze(1) + moves).requires_grad_()
            total = emission.log_probs(cloud, given).sum() + 0 * cloud.sum()
            slopes = torch.autograd.grad(total, cloud)[0].nan_to_num(0.0, 0.0, 0.0)
        bends = (slopes[:, :1] - slopes[:, 1:]) / CURVATURE_STEP
        parts = map(torch.linalg.eigh, ((bends + bends.mT) / 2).split(MOST_MATRICES))
        precisions, axes = map(torch.cat, zip(*parts, strict=True))
        gradients = (slopes[:, :1] @ axes)[:, 0]
        if not emission.is_gaussian(given.beyond):
            precisions = precisions.abs().maximum(gradients.abs() / FARTHEST_PEAK)
        roots = precisions.clamp_min(LEAST_PRECISION).sqrt()
        H = roots.unsqueeze(2) * axes.mT
        values = (H @ points.unsqueeze(2))[..., 0] + gradients / roots
        return PseudoObservations(emission, given, values, H)

    def log_probs(self, cloud: Tensor) -> Tensor:
        misses = precise(self.values).unsqueeze(1) - precise(cloud) @ precise(self.H).mT
        return -(misses.square() + LOG_TWO_PI).sum(2) / 2

    def missed(self, cloud: Tensor) -> Tensor:
        """Return the log-likelihood (B, N) of a cloud (B, N, d), less their own."""
        seen = precise(~self.given.values.isnan().all(1, keepdim=True))
        true = self.emission.log_probs(cloud, self.given).nan_to_num(-1e30, neginf=-1e30)
        return true - self.log_probs(cloud) * seen

    def towards(self, points: Tensor, targets: Tensor) -> Tensor:
        """Move states (B, d) as far as these can be trusted. Newton's step overshoots a rate."""
        if self.emission.is_gaussian(self.given.beyond):
            return targets
        moves = (targets - points).unsqueeze(1)
        cloud = points.unsqueeze(1) + points.new_tensor(TRIED_SHARES).unsqueeze(1) * moves
        errors, promised = self.missed(cloud), self.log_probs(cloud)
        trusted = errors[:, -1:] - errors <= 1 + (promised - promised[:, -1:]).abs() / 2
        chosen = trusted.byte().argmax(1).to(cloud.device)
        return cloud[torch.arange(len(cloud), device=cloud.device), chosen]


# Newton's steps towards a step's mode: the most, and the squared length at which they end.
MODE_STEPS, NEAR_ENOUGH = 10, 1.0
# The pairs of states that stand for a Gaussian.
STATE_PAIRS = 16


@dataclass(frozen=True, eq=False)
class DecoderSensor(Sensor):
    emission: Emission

    own_code = is_slow = True

    def about(self, series: Series, path: Tensor) -> Series:
        """Return the pseudo-observations about a path (T, d). `series` may hold some already."""
        (steps, size), given = path.shape, Measured.of(series)
        found = [
            PseudoObservations.about(self.emission, given.at(run), path[run])[2:]
            for run in chunks(steps, 8 * (size + 1) * len(self.emission.R), path.device)
        ]
        values, H = (torch.cat(part).to(series.values) for part in zip(*found, strict=True))
        seen = series.observed.any(1, keepdim=True).expand(-1, size)
        return replace(
            series, values=values * seen, observed=seen, H=H, slack=None, pivots=path.to(values)
        )

    def towards(self, series: Series, targets: Tensor) -> Tensor:
        """Move the pivots of a series of pseudo-observations, as far as those can be trusted."""
        assert series.pivots is not None
        runs = chunks(len(series), 4 * len(TRIED_SHARES) * len(self.emission.R), targets.device)
        return torch.cat(
            [self._held(series.rows(run)).towards(series.pivots[run], targets[run]) for run in runs]
        )

    def is_exact(self, series: Series) -> bool:
        return self.emission.is_gaussian(series.beyond)

    def missed(self, cloud: Tensor, series: Series) -> Tensor:
        return self._held(series).missed(cloud) * precise(series.observed[:, :1])

    def _held(self, series: Series) -> PseudoObservations:
        assert series.H is not None
        return PseudoObservations(self.emission, Measured.of(series), series.values, series.H)

    def given(self, window: Series) -> Iterable[Measured]:
        return map(Measured.of(window).at, range(len(window)))

    def linearised(self, row: Row, mean: Tensor, covariance: Tensor) -> Row:
        """Take the pseudo-observation at the step's mode."""
        root, mode = root_of(covariance), mean[:, 0]
        prior = inverse_of(root).mT @ inverse_of(root)
        for _ in range(1 if self.emission.is_gaussian(row.given.beyond) else MODE_STEPS):
            pseudo = PseudoObservations.about(self.emission, row.given, mode)
            H, misses = pseudo.H, pseudo.values.unsqueeze(1) - mean @ pseudo.H.mT
            shrunk = inverse_of(root_of(prior + H.mT @ H)).mT
            target = (mean + misses @ H @ shrunk @ shrunk.mT)[:, 0]
            before, mode = mode, pseudo.towards(mode, target)
            # The step is measured in the pseudo-observation's own standard deviations.
            if ((target - before).unsqueeze(1) @ H.mT).square().sum(2).max() < NEAR_ENOUGH:
                break
        seen = row.observed.amax(1, keepdim=True).expand_as(mode)
        noise, expected = eye(H, H.shape[2]).expand_as(H), mean + self._standard @ root.mT
        given = row.given, expected
        return Row(*row[:2], pseudo.values * seen, seen, H, noise, given, pseudo.missed)

    def described(self, outcome: Filtered, row: Row, belief: Belief) -> Filtered:
        """Like any other sensor's, its figures leave the drift out."""
        (given, before), emission, (cloud, covariance) = row.given, self.emission, belief
        if covariance is None:
            after = cloud[:, :: 1 + cloud.shape[1] // (4 * STATE_PAIRS)]
        else:
            after = cloud + self._standard @ root_of(covariance).mT
        drift, signals = precise(given.drift), emission.decode(after)
        expected, foreseen = self._predicted(before, drift)
        if isinstance(signals, Distribution):
            (mean, variance), noise = self._predicted(after, drift), torch.zeros_like(drift)
        else:
            mean, variance = signals.mean(1), signals.var(1, correction=0)
            noise = precise(emission.R).expand_as(mean)
        misses = emission.encoder.observations.standardize(given.values) - expected
        return outcome._replace(
            expected=expected - drift,
            surprise=misses.nan_to_num(0.0) * foreseen.rsqrt(),
            signal_mean=mean,
            signal_variance=variance,
            noise=noise,
        )

    def _predicted(self, states: Tensor, drift: Tensor) -> tuple[Tensor, Tensor]:
        """Return the standardised moments (B, p) of a measurement, over states (B, N, d)."""
        scale = self.emission.encoder.observations
        with borrowed_global_generator(make_generator(self.emission.R.device, 0)):
            means, variances = self.emission.moments(states, drift.unsqueeze(1))
        variance = variances.mean(1) + means.var(1, correction=0)
        return scale.standardize(means.mean(1)), variance / scale.spread.square()

    @cached_property
    def _standard(self) -> Tensor:
        """States (n, d) whose mean is exactly zero, and whose covariance is the identity."""
        like, size = self.emission.R, len(self.emission.encoder.states)
        count = max(STATE_PAIRS, size)
        half = precise(normal((count, size), like, make_generator(like.device, 0)))
        half = half @ inverse_of(root_of(half.T @ half / count, 0.0)).T
        return torch.cat([half, -half])
