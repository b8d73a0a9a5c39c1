"""Exact smoothers of linear Gaussian models."""

from torchnpsem.smoothers.kalman.parallel import (
    Filtered,
    Smoothed,
    kalman_filter,
    kalman_smoother,
)
from torchnpsem.ssm.linear import LinearModel

__all__ = ["Filtered", "LinearModel", "Smoothed", "kalman_filter", "kalman_smoother"]
