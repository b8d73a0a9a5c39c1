"""Errors and coverage against a known truth."""

from torch import Tensor

from torchnpsem import NPSEM, Posterior


def rmse(estimate: Tensor, truth: Tensor) -> float:
    return float((estimate - truth).square().nanmean().sqrt())


def coverage(posterior: Posterior, truth: Tensor) -> float:
    """Return the percentage of the known true values that lie inside the 95% band."""
    lower, upper = posterior.interval(0.95)
    return float(100 * ((lower <= truth) & (truth <= upper)).sum() / truth.isfinite().sum())


def noise_levels(model: NPSEM) -> dict[str, float]:
    return {"Q": float(model.Q.diagonal().mean()), "R": float(model.R.diagonal().mean())}
