"""The user's `Q=` and `R=`, checked."""

from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.observer import read_per_step
from torchnpsem.errors import InputError, check_choice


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
