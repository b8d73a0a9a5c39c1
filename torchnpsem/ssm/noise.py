"""The noise: the forms of Q and R, and the equation y = H x + N(0, R).

Shapes never depend on which values are missing: a missing value keeps its place, with no weight.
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
        if series.noise_factor is not None and series.slack is not None:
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
