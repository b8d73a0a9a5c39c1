"""The shape of the observation noise: Gaussian, or heavy-tailed.

Under heavy tails each value has a latent weight w, and Gaussian noise of variance R / w.
Gamma-distributed weights make the noise Student-t. A small share of the values are spikes, whose
weights are far smaller: without that share a few spikes would force low degrees of freedom on all
the good values too. Weights live on a grid, so that every conditional distribution is a softmax.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.runtime import chunks
from torchnpsem.sampling import categorical, uniform
from torchnpsem.ssm.noise import LOG_TWO_PI

# Squared residuals in units of R. They cost a pass, which Gaussian noise does without.
Squares = Callable[[], Tensor]


@dataclass(frozen=True)
class Tails:
    """Gaussian ones."""

    is_gaussian: ClassVar[bool] = True
    spike_rounds: ClassVar[int] = 0  # in which a linear model hides the values that it contradicts
    burn_in: ClassVar[int] = 0  # the sweeps in which latent weights settle

    @property
    def widening(self) -> float:
        """The factor on R under which a Gaussian has the same 95% band."""
        return 1.0

    def mixture(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent weights (G,), largest first, and their probabilities."""
        return like.new_zeros(0), like.new_zeros(0)

    def without_far_values(self, series: Series) -> Series:
        """Hide the values that would drag any Gaussian fit along, if such are expected."""
        return series

    def log_ratio_to_peak(self, squares: Tensor) -> Tensor:
        """Return the log density of residuals, over that of a standard normal at zero."""
        return -squares / 2

    def matched_noise(
        self, misses: Tensor, error_variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Find the Gaussian noise that moves a prediction as far as these tails do.

        Also returns the log density that `misses` have beyond what that Gaussian gives them.
        """
        return noise, torch.zeros_like(misses)

    def draw_from_prior(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Draw a weight for each entry of `like`."""
        return torch.ones_like(like)

    def sample_weights(
        self, squares: Squares, generator: torch.Generator
    ) -> tuple[Tensor, Tensor] | tuple[None, None]:
        """Draw each value's weight, and give its probability of being an outlier. All (T, p)."""
        return None, None

    def learned(self, squares: Squares) -> Self:
        """Return the most likely tails for squared residuals (n,), the weights summed out."""
        return self


GAUSSIAN = Tails()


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


# No Gaussian value lies this many robust standard deviations from the median.
FAR_VALUE = 8.0


@dataclass(frozen=True)
class StudentTails(Tails):
    degrees_of_freedom: float = 15.0
    spike_share: float = 0.01

    is_gaussian = False
    # A round hides only the worst of adjacent spikes, and runs of more than three are rare.
    spike_rounds, burn_in = 3, 4

    @property
    def widening(self) -> float:
        return float(stdtrit(self.degrees_of_freedom, 0.975) / ndtri(0.975)) ** 2

    def mixture(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return _grid(like).exp(), self._prior(_grid(like))

    def without_far_values(self, series: Series) -> Series:
        return series.without(series.values.abs() > FAR_VALUE)

    def _log_joint(self, squares: Tensor) -> Tensor:
        """Return log p(residual, weight) on the grid, (..., G), for squared residuals in sd."""
        grid = _grid(squares)
        return _log_normal(squares, grid) + self._prior(grid).log()

    def _prior(self, grid: Tensor) -> Tensor:
        degrees = grid.new_full((1,), self.degrees_of_freedom)
        return torch.lerp(_gamma_prior(grid, degrees)[0], _spike_prior(grid), self.spike_share)

    def draw_from_prior(self, like: Tensor, generator: torch.Generator) -> Tensor:
        grid, draws = _grid(like), uniform((like.numel(),), like, generator)
        return grid[categorical(self._prior(grid).log(), draws)].exp().view_as(like)

    def log_ratio_to_peak(self, squares: Tensor) -> Tensor:
        return self._log_joint(squares).logsumexp(-1) + 0.5 * LOG_TWO_PI

    def matched_noise(
        self, misses: Tensor, error_variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        grid, squares = _grid(misses), misses.square()
        totals = error_variance.unsqueeze(-1) + noise.unsqueeze(-1) / grid.exp()
        log_joint = _log_normal(squares, -totals.log()) + self._prior(grid).log()
        total = 1 / (log_joint.softmax(-1) / totals).sum(-1)
        gains = log_joint.logsumexp(-1) + (squares / total + total.log() + LOG_TWO_PI) / 2
        return (total - error_variance).maximum(noise / grid[0].exp()), gains

    def sample_weights(self, squares: Squares, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        found, weights, outlying = squares(), [], []
        grid = _grid(found)
        for steps in chunks(len(found), found.shape[1] * GRID_SIZE, found.device):
            log_joint = self._log_joint(found[steps])
            draws = uniform((*log_joint.shape[:-1], 1), found, generator)
            weights.append(grid[categorical(log_joint, draws).squeeze(-1)].exp())
            outlying.append((log_joint.softmax(-1) * (grid < OUTLIER_LOG_WEIGHT)).sum(-1))
        return torch.cat(weights), torch.cat(outlying)

    def learned(self, squares: Squares) -> Self:
        return self._likeliest(squares())

    def _likeliest(self, squares: Tensor) -> Self:
        squares = squares[:: 1 + len(squares) // MOST_RESIDUALS]
        grid = _grid(squares)
        likelihood = _log_normal(squares, grid).softmax(-1)  # (n, G), up to a factor per residual
        core = likelihood @ _gamma_prior(grid, squares.new_tensor(DEGREES)).T
        spike = likelihood @ _spike_prior(grid)
        shares = squares.new_tensor(SPIKE_SHARES)
        scores = torch.lerp(core.unsqueeze(-1), spike[:, None, None], shares).log().sum(0)
        row, column = divmod(int(scores.argmax()), len(SPIKE_SHARES))
        return type(self)(DEGREES[row], SPIKE_SHARES[column])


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
