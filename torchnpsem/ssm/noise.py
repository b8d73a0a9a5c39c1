"""The noise: the forms of Q and R, the equation y = H x + N(0, R), and heavy tails.

Shapes never depend on which values are missing: a missing value keeps its place, with no weight.

Each value has a latent weight w, and Gaussian noise of variance R / w. Gamma-distributed weights
make the noise Student-t. A small share of the values are spikes, whose weights are far smaller:
without that share a few spikes would force low degrees of freedom on all the good values too.
Weights live on a grid, so that every conditional distribution is a softmax.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.config import Config, is_fixed
from torchnpsem.data.encoding import Encoder, Scale
from torchnpsem.data.options import check_positive_definite
from torchnpsem.data.series import Series
from torchnpsem.errors import InputError
from torchnpsem.runtime import cholesky, chunks, eye, invert_lower, precise
from torchnpsem.sampling import categorical, uniform

# The least variance, as a share of the data's. Float32 still resolves its square root well.
FLOOR = 1e-9
# A full matrix keeps this share of its diagonal uncorrelated, so that float32 can factor it.
UNCORRELATED_SHARE = 1e-5


def is_diagonal(matrices: Tensor) -> bool:
    return bool((matrices == matrices.diagonal(0, -2, -1).diag_embed()).all())


@dataclass(frozen=True)
class CovarianceForm:
    """The set of matrices that an estimate is drawn from, in standardised units."""

    kind: str  # "isotropic", "diagonal", "full", or "fixed"
    template: Tensor  # (n, n), float64: the fixed value, or the user's identity matrix
    diagonal: bool
    held: Tensor | None = None  # (n,): of a diagonal form, the known variances among NaN

    @staticmethod
    def of(name: str, option: str | Tensor, scale: Scale) -> "CovarianceForm":
        size = len(scale)
        identity = torch.eye(size, dtype=torch.float64)
        if isinstance(option, str):
            kind = "diagonal" if option == "local" else option
            template = scale.standardize_covariance(identity)
            return CovarianceForm(kind, template / template.max(), kind != "full")
        if option.shape not in ((), (size,), (size, size)):
            raise InputError(
                f"{name} has shape {tuple(option.shape)}, but the data call for a number, "
                f"{size} variances or a matrix of shape ({size}, {size})."
            )
        if not is_fixed(option):
            check_positive_definite(name, option.nan_to_num(1.0, torch.inf).diag())
            held = option.to(scale.spread) / scale.spread.square()
            return replace(CovarianceForm.of(name, "diagonal", scale), held=held)
        matrix = option if option.ndim == 2 else identity * option
        check_positive_definite(name, matrix)
        return CovarianceForm("fixed", scale.standardize_covariance(matrix), is_diagonal(matrix))

    def estimate(self, scatter: Tensor, counts: Tensor | None = None) -> Tensor:
        """Return the most likely matrix of this form, given the mean outer product of residuals.

        `counts` says how many residuals stand behind each diagonal entry, where they differ.
        """
        template = self.template.to(scatter)
        variances = scatter.diagonal()
        if self.kind == "fixed":
            return template
        if self.kind == "isotropic":
            counts = torch.ones_like(variances) if counts is None else counts
            level = (counts * variances / template.diagonal()).sum() / counts.sum()
            return level.clamp_min(FLOOR) * template
        if self.kind == "diagonal":
            variances, held = variances.clamp_min(FLOOR), self.held
            return (
                variances
                if held is None
                else variances.where(held.to(scatter).isnan(), held.to(scatter))
            ).diag()
        symmetric = (scatter + scatter.T) / 2
        return symmetric + (UNCORRELATED_SHARE * variances).clamp_min(FLOOR).diag()


class Forms(NamedTuple):
    Q: CovarianceForm
    R: CovarianceForm


def forms_for(
    config: Config, encoder: Encoder, known_R: Tensor | None, lagged: bool = False
) -> Forms:
    """Return the sets of matrices that Q and R lie in, where R (T, p, p) may be known per step."""
    # In real series the columns move together within a step, which is what fills a gap in one.
    full = (
        (lagged or config.decoder is not None or encoder.copies)
        and "Q" in config.left_out
        and len(encoder.states) > 1
    )
    Q = CovarianceForm.of("Q", "full" if full else config.Q, encoder.states)
    if known_R is None:
        R = CovarianceForm.of("R", config.R, encoder.observations)
    else:
        R = CovarianceForm("fixed", precise(known_R).mean(0), is_diagonal(known_R))
    if config.student and not R.diagonal:
        raise InputError(
            'observation_tails="student" weighs each value on its own, so R must be '
            'diagonal. Use R="diagonal", R="isotropic" or a diagonal matrix.'
        )
    return Forms(Q, R)


LOG_TWO_PI = math.log(2 * math.pi)


@dataclass(frozen=True)
class Whitening:
    """For each step, the W that makes W (y - H x) standard normal; zero where y is missing."""

    matrix: Tensor  # (..., p, p), or only its diagonal (..., p)
    log_normalizer: Tensor  # (...): the log density of a residual of zero


def noise_variances(series: Series, R: Tensor) -> Tensor:
    """Return each value's noise variance (..., p)."""
    variances = (R if series.known_R is None else series.known_R).diagonal(0, -2, -1)
    variances = variances if series.weights is None else variances / series.weights
    if series.noise_factor is None or series.slack is None:
        return variances
    return variances * series.noise_factor + series.slack


def noise_matrices(series: Series, R: Tensor) -> Tensor:
    """Return each step's covariance (..., p, p), without any latent weights."""
    noise = precise(R if series.known_R is None else series.known_R)
    if series.noise_factor is None or series.slack is None:
        return noise
    roots = precise(series.noise_factor).sqrt()
    return noise * roots.unsqueeze(-1) * roots.unsqueeze(-2) + precise(series.slack).diag_embed()


def whiten_diagonal(series: Series, R: Tensor) -> Whitening:
    variances = noise_variances(series, R)
    log_normalizer = -0.5 * ((variances.log() + LOG_TWO_PI) * series.observed).sum(-1)
    return Whitening(variances.rsqrt() * series.observed, log_normalizer)


def whiten(series: Series, R: Tensor, diagonal: bool) -> Whitening:
    """Return the full matrices, in float64."""
    if diagonal:
        whitening = whiten_diagonal(series, R.to(series.values))
        return Whitening(precise(whitening.matrix).diag_embed(), precise(whitening.log_normalizer))
    observed = precise(series.observed)
    pairs = observed.unsqueeze(-1) * observed.unsqueeze(-2)
    root = cholesky(noise_matrices(series, R) * pairs + (1 - observed).diag_embed())
    log_normalizer = -(root.diagonal(0, -2, -1).log() + 0.5 * LOG_TWO_PI * observed).sum(-1)
    return Whitening(invert_lower(root) * pairs, log_normalizer)


def whitened_equation(series: Series, whitening: Whitening) -> tuple[Tensor, Tensor]:
    """Return W y (..., p, 1) and W H (..., p, d): an observation equation with unit noise."""
    matrix = whitening.matrix
    operator = matrix if series.H is None else matrix @ precise(series.H)
    return matrix @ precise(series.values).unsqueeze(-1), operator


def noise_score(matrix: Tensor, whitened_scatter: Tensor) -> Tensor:
    """Return twice the gradient in R of the expected log density of the residuals, (p, p)."""
    identity = eye(matrix)
    return (matrix.mT @ (whitened_scatter - identity) @ matrix).sum(0)


def residual_scatter(
    series: Series, residuals: Tensor, R: Tensor, diagonal: bool
) -> tuple[Tensor, Tensor]:
    """Sum the outer products of residuals y - H x (S, T, p) over time, and count each column's."""
    if diagonal:
        weights = series.observed if series.weights is None else series.observed * series.weights
        squares = residuals.square().mean(0)
        if series.noise_factor is not None and series.slack is not None:
            # Of a residual, only a share is the noise. The rest of that is as R expects it.
            own = R.diagonal().to(squares) / (1.0 if series.weights is None else series.weights)
            total = own * series.noise_factor + series.slack
            squares = own * (series.slack + own * series.noise_factor * squares / total) / total
        squares = precise(squares * weights).sum(0)
        return squares.diag(), precise(series.observed.sum(0))
    # The missing part of a row counts with its conditional moments, given the observed part.
    current = precise(R)
    score = torch.zeros_like(current)
    for steps in chunks(len(series), 8 * R.numel(), R.device):
        matrix = whiten(series.stretch(steps), R, diagonal=False).matrix
        whitened = matrix @ precise(residuals[:, steps]).permute(1, 2, 0)
        if series.noise_factor is not None:
            matrix = matrix * precise(series.noise_factor[steps]).sqrt().unsqueeze(1)
        score += noise_score(matrix, whitened @ whitened.mT / len(residuals))
    rows = precise(series.observed.any(-1).sum())
    return rows * current + current @ score @ current, rows.expand(len(R))


def R_from(scatter: Tensor, counts: Tensor, R: Tensor, form: CovarianceForm) -> Tensor:
    """The M-step for R, from the sums of `residual_scatter`."""
    if form.kind == "fixed":
        return R
    if not form.diagonal:
        return form.estimate(scatter / counts).to(R)
    variances = scatter.diagonal() / counts
    variances = variances.where(counts > 0, variances.nanmean())  # a site that is never seen
    return form.estimate(variances.diag(), counts).to(R)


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

    def matched_noise(
        self, misses: Tensor, error_variance: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Find the Gaussian noise that moves a prediction as far as these tails do.

        Also returns the log density that `misses` have beyond what that Gaussian gives them.
        """
        grid, squares = _grid(misses), misses.square()
        totals = error_variance.unsqueeze(-1) + noise.unsqueeze(-1) / grid.exp()
        log_joint = _log_normal(squares, -totals.log()) + self._prior(grid).log()
        total = 1 / (log_joint.softmax(-1) / totals).sum(-1)
        gains = log_joint.logsumexp(-1) + (squares / total + total.log() + LOG_TWO_PI) / 2
        return (total - error_variance).maximum(noise / grid[0].exp()), gains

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
