"""The forms that Q and R can take, and the M-step of each."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.config import Config, is_fixed
from torchnpsem.core.runtime import precise
from torchnpsem.data.encoding import Encoder
from torchnpsem.data.noise_options import check_positive_definite
from torchnpsem.data.scaling import Scale
from torchnpsem.errors import InputError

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
