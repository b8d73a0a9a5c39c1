"""Two operations of PyTorch's that fail without a sign, made safe without waiting for a GPU."""

import torch
from torch import Tensor


def cholesky(matrices: Tensor, repair: bool = True) -> Tensor:
    """Return lower factors, and NaN for each that fails: `cholesky_ex` gives finite garbage.

    With `repair`, a matrix that is indefinite only by rounding has its diagonal raised a little.
    """
    root, failed = torch.linalg.cholesky_ex(matrices)
    if matrices.device.type == "cpu" and not failed.numpy().any():
        return root
    failed = failed[..., None, None] != 0
    if not repair:
        return root.masked_fill(failed, torch.nan)
    rounding = 16 * matrices.shape[-1] * torch.finfo(matrices.dtype).eps
    lift = rounding * matrices.diagonal(0, -2, -1).diag_embed()
    return cholesky(matrices + failed * lift, repair=False)


def running_total(values: Tensor, axis: int) -> Tensor:
    """Return a cumulative sum that is the same at each run, which CUDA's own of floats is not."""
    return in_fixed_point(values, axis) if values.is_cuda else values.cumsum(axis)


def in_fixed_point(values: Tensor, axis: int) -> Tensor:
    """Sums of whole numbers do not depend on their order."""
    unit = (values.abs().sum(axis, keepdim=True) / 2**60).clamp_min(torch.finfo(values.dtype).tiny)
    return (values / unit).long().cumsum(axis) * unit
