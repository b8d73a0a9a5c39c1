"""Heavy-tailed observation noise as a scale mixture.

Each value has a latent weight w, and Gaussian noise of variance R / w. Gamma-distributed weights
make the noise Student-t. A small share of the values are spikes, whose weights are far smaller:
without that share a few spikes would force low degrees of freedom on all the good values too.
Weights live on a grid, so that every conditional distribution is a softmax.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpsem.core.runtime import chunks
from torchnpsem.core.sampling import categorical, uniform
from torchnpsem.ssm.observation import LOG_TWO_PI

# An outlier is a value whose noise is over three times the usual standard deviation.
OUTLIER_LOG_WEIGHT = -2.2
# A spike's is about six times the usual, or more.
SPIKE_LOG_WEIGHT = -3.5
# So many weights reach from the Gaussian core to the farthest value that float32 can square.
GRID_SIZE = 44
# The candidates. The likelihood is too flat in either to tell closer ones apart.
DEGREES = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 11.0, 15.0, 20.0, 30.0, 60.0)
SPIKE_SHARES = (1e-4, 3e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.015, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2)
# Enough to choose among them.
MOST_RESIDUALS = 6000


@dataclass(frozen=True)
class StudentTails:
    degrees_of_freedom: float = 15.0
    spike_share: float = 0.01

    def _log_joint(self, squares: Tensor) -> Tensor:
        """Return log p(residual, weight) on the grid, (..., G), for squared residuals in sd."""
        grid = _grid(squares)
        return _log_normal(squares, grid) + self._prior(grid).log()

    def _prior(self, grid: Tensor) -> Tensor:
        degrees = grid.new_full((1,), self.degrees_of_freedom)
        return torch.lerp(_gamma_prior(grid, degrees)[0], _spike_prior(grid), self.spike_share)

    def draw_from_prior(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Draw a weight for each entry of `like`."""
        grid, draws = _grid(like), uniform((like.numel(),), like, generator)
        return grid[categorical(self._prior(grid).log(), draws)].exp().view_as(like)

    def log_ratio_to_peak(self, squares: Tensor) -> Tensor:
        """Return the log density of residuals, over that of a standard normal at zero."""
        return self._log_joint(squares).logsumexp(-1) + 0.5 * LOG_TWO_PI

    def matched_noise(self, misses: Tensor, doubt: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Find the Gaussian noise that moves a prediction of variance `doubt` as far as these do.

        Also returns the log density that `misses` have beyond what that Gaussian gives them.
        """
        grid, squares = _grid(misses), misses.square()
        totals = doubt.unsqueeze(-1) + noise.unsqueeze(-1) / grid.exp()
        log_joint = _log_normal(squares, -totals.log()) + self._prior(grid).log()
        total = 1 / (log_joint.softmax(-1) / totals).sum(-1)
        gains = log_joint.logsumexp(-1) + (squares / total + total.log() + LOG_TWO_PI) / 2
        return (total - doubt).maximum(noise / grid[0].exp()), gains

    def sample_weights(self, squares: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw each value's weight, and give its probability of being an outlier. All (T, p)."""
        grid = _grid(squares)
        weights, outlying = [], []
        for steps in chunks(len(squares), squares.shape[1] * GRID_SIZE, squares.device):
            log_joint = self._log_joint(squares[steps])
            draws = uniform((*log_joint.shape[:-1], 1), squares, generator)
            weights.append(grid[categorical(log_joint, draws).squeeze(-1)].exp())
            outlying.append((log_joint.softmax(-1) * (grid < OUTLIER_LOG_WEIGHT)).sum(-1))
        return torch.cat(weights), torch.cat(outlying)

    @staticmethod
    def estimate(squares: Tensor) -> "StudentTails":
        """Return the most likely tails for squared residuals (n,), the weights summed out."""
        squares = squares[:: 1 + len(squares) // MOST_RESIDUALS]
        grid = _grid(squares)
        likelihood = _log_normal(squares, grid).softmax(-1)  # (n, G), up to a factor per residual
        core = likelihood @ _gamma_prior(grid, squares.new_tensor(DEGREES)).T
        spike = likelihood @ _spike_prior(grid)
        shares = squares.new_tensor(SPIKE_SHARES)
        scores = torch.lerp(core.unsqueeze(-1), spike[:, None, None], shares).log().sum(0)
        row, column = divmod(int(scores.argmax()), len(SPIKE_SHARES))
        return StudentTails(DEGREES[row], SPIKE_SHARES[column])


def _grid(like: Tensor) -> Tensor:
    """Log weights from 2.5 down in steps of 0.5, then faster, to reach spikes of 1e12 sd."""
    position = torch.arange(GRID_SIZE, dtype=like.dtype, device=like.device)
    return 2.5 - 0.5 * position - 0.125 * (position - 26).clamp_min(0).square()


def _log_normal(squares: Tensor, grid: Tensor) -> Tensor:
    return 0.5 * (grid - LOG_TWO_PI - squares.unsqueeze(-1) * grid.exp())


def _gamma_prior(grid: Tensor, degrees: Tensor) -> Tensor:
    return (0.5 * degrees.unsqueeze(-1) * (grid - grid.exp())).softmax(-1)


def _spike_prior(grid: Tensor) -> Tensor:
    return (0.2 * grid).masked_fill(grid > SPIKE_LOG_WEIGHT, -torch.inf).softmax(-1)
