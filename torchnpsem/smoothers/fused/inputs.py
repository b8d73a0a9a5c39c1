"""What a kernel is given beside m: the data, the noise, and the reference's random numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.core.sampling import normal, uniform
from torchnpsem.data.series import Series
from torchnpsem.ssm.observation import noise_variances
from torchnpsem.ssm.statespace import StateSpace


class Steps(NamedTuple):
    values: Tensor  # (T, d)
    precisions: Tensor  # (T, d): of the observation noise; zero where a value is missing
    starts: Tensor  # (T,), bool
    variances: Tensor  # (1, d): the diagonal of Q; or (T, d), over uneven times


class Draws(NamedTuple):
    cuts: Tensor  # (B,): the step before each block
    forward: Tensor  # (L, B, N): uniform
    noise: Tensor  # (L, B, N, d)
    backward: Tensor  # (L, B, S): uniform


def steps_of(model: StateSpace, series: Series) -> Steps:
    precisions = series.observed / noise_variances(series, model.R)
    variances = model.Q.diagonal().unsqueeze(0)
    variances = variances if series.pace is None else variances * series.pace.square()
    return Steps(series.values, precisions, series.starts, variances)


def draws_for(
    times: Tensor, particles: int, trajectories: int, like: Tensor, generator: torch.Generator
) -> Draws:
    """Draw as the reference does, so that both give the same paths but for rounding."""
    shape = (len(times) - 1, times.shape[1])
    forward = uniform((*shape, particles), like, generator)
    noise = normal((*shape, particles, like.shape[1]), like, generator)
    return Draws(times[0], forward, noise, uniform((*shape, trajectories), like, generator))
