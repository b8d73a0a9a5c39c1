"""The observation equation y = H x + N(0, R) where values are missing.

Shapes never depend on which values are missing: a missing value keeps its place, with no weight.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnpsem.core.algebra import cholesky
from torchnpsem.core.runtime import chunks, precise
from torchnpsem.data.series import Series
from torchnpsem.ssm.covariance import CovarianceForm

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


def invert_lower(root: Tensor) -> Tensor:
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, identity, upper=False)


def whitened_equation(series: Series, whitening: Whitening) -> tuple[Tensor, Tensor]:
    """Return W y (..., p, 1) and W H (..., p, d): an observation equation with unit noise."""
    matrix = whitening.matrix
    operator = matrix if series.H is None else matrix @ precise(series.H)
    return matrix @ precise(series.values).unsqueeze(-1), operator


def noise_score(matrix: Tensor, whitened_scatter: Tensor) -> Tensor:
    """Return twice the gradient in R of the expected log density of the residuals, (p, p)."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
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


def estimate_R(series: Series, residuals: Tensor, R: Tensor, form: CovarianceForm) -> Tensor:
    return R_from(*residual_scatter(series, residuals, R, form.diagonal), R, form)
