"""A state's history: the `order` steps before it, oldest first, as one row of order x d numbers."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.runtime import chunks


def histories(paths: Tensor, order: int) -> Tensor:
    """Return a view (..., T, order d) of paths (..., T, d). What precedes step 0 is zero."""
    size = paths.shape[-1]
    return pad(paths.flatten(-2), (order * size, -size)).unfold(-1, order * size, size)


def over_histories(path: Tensor, matrix: Tensor) -> Tensor:
    """Return histories @ matrix, (T, k), without holding all the histories at once."""
    view = histories(path, len(matrix) // path.shape[1])
    return torch.cat([view[run] @ matrix for run in chunks(len(path), len(matrix), path.device)])


def advanced(history: Tensor, states: Tensor) -> Tensor:
    """Drop the oldest step of histories (..., order d), and append states (..., d)."""
    size = states.shape[-1]
    return states if history.shape[-1] == size else torch.cat([history[..., size:], states], -1)


def ending_at(path: Tensor, times: Tensor, order: int) -> Tensor:
    """Return the histories (B, order d) whose newest steps are `times` (B,)."""
    steps = times.unsqueeze(1) + torch.arange(1 - order, 1, device=times.device)
    return path[steps.clamp(0, len(path) - 1)].flatten(1)


def spectral_radius(lags: np.ndarray) -> float:
    """Return the largest root of a linear map (d, order d). Above one it explodes."""
    size, width = lags.shape
    return float(abs(np.linalg.eigvals(np.r_[np.eye(width)[size:], lags])).max())
