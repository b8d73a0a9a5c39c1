"""What a filter carries, takes in and gives out at one step. B sequences advance together."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

from torch import Tensor


class Belief(NamedTuple):
    """What is known of the history: equally likely particles, or one Gaussian."""

    histories: Tensor  # (B, N, order d)
    covariance: Tensor | None  # (B, order d, order d), of a Gaussian

    def of_sequence(self, number: int) -> "Belief":
        histories, covariance = (x if x is None else x[number, None].clone() for x in self)
        return Belief(cast(Tensor, histories), covariance)


class Row(NamedTuple):
    """What one step shows."""

    times: Tensor  # (B,): its place in the series that the model is bound to
    starts: Tensor  # (B, 1, 1), bool
    values: Tensor  # (B, p), zero where missing
    observed: Tensor  # (B, p), ones and zeros
    H: Tensor  # (B, p, d); unused where H is a function
    R: Tensor  # (B, p, p), or for a filter that needs no more only the variances
    given: Any = ()  # whatever else the sensor reads
    # What the Gaussian of these values misses of the log-likelihood (B, N) of a cloud.
    correction: Callable[[Tensor], Tensor | float] = lambda cloud: 0.0


class Filtered(NamedTuple):
    """Of one step, with B first; or of a series, with T first."""

    log_likelihood: Tensor  # (B,): log p(y_t | earlier y)
    expected: Tensor  # (B, p): the mean of y_t given the earlier y
    surprise: Tensor  # (B, p): y_t less that, in standard deviations
    mean: Tensor  # (B, d): of x_t, given y_t too
    variance: Tensor
    signal_mean: Tensor  # (B, p): of what is measured, before its noise
    signal_variance: Tensor
    noise: Tensor  # (B, p): the variance that a new measurement adds
    particles: Tensor  # (B, N, d); N is zero for a Gaussian
    log_weights: Tensor  # (B, N), normalised
