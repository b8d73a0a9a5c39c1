"""The forms that Q and R can take, and the M-step of each."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchnpsem.core.errors import InputError, check_choice
from torchnpsem.core.observer import read_per_step
from torchnpsem.core.scaling import Scale

ESTIMATED = ("isotropic", "diagonal", "full")
# The least variance, as a share of the data's. Float32 still resolves its square root well.
FLOOR = 1e-9
# A full matrix keeps this share of its diagonal uncorrelated, so that float32 can factor it.
UNCORRELATED_SHARE = 1e-5


def read_noise_option(name: str, option: Any, kinds: tuple[str, ...]) -> str | Tensor:
    """Check the user's `Q=` or `R=` as far as is possible before the data are seen."""
    if isinstance(option, str):
        check_choice(name, option, kinds)
        return option
    given = read_per_step(option, name)
    if given.ndim > 3 or given.numel() == 0 or (given.ndim == 0 and not 0 < given < torch.inf):
        raise InputError(
            f"{name} must be one of {kinds}, a positive number or a covariance matrix, "
            f"not {option!r}."
        )
    return given


def check_positive_definite(name: str, matrices: Tensor) -> None:
    if (
        not matrices.isfinite().all()
        or not torch.allclose(matrices, matrices.mT, atol=0)
        or torch.linalg.cholesky_ex(matrices).info.any()
    ):
        raise InputError(
            f"{name} must be finite, symmetric and positive definite. Give variances above "
            f'zero, or {name}="diagonal" to have it estimated.'
        )


def is_diagonal(matrices: Tensor) -> bool:
    return bool((matrices == matrices.diagonal(0, -2, -1).diag_embed()).all())


@dataclass(frozen=True)
class CovarianceForm:
    """The set of matrices that an estimate is drawn from, in standardised units."""

    kind: str  # one of ESTIMATED, or "fixed"
    template: Tensor  # (n, n), float64: the fixed value, or the user's identity matrix
    diagonal: bool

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
            return variances.clamp_min(FLOOR).diag()
        symmetric = (scatter + scatter.T) / 2
        return symmetric + (UNCORRELATED_SHARE * variances).clamp_min(FLOOR).diag()
