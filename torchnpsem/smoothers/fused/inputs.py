"""What a kernel is given: the model as plain tensors, and the reference sweep's random numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.core.sampling import normal, uniform
from torchnpsem.data.series import Series
from torchnpsem.ssm.observation import noise_variances
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.transition import Transition

LINEAR, ANCHORED, PERCEPTRONS = range(3)


class Map(NamedTuple):
    """m(u) = linear @ (u, 1) + strength x correction(u), where u is a state and its covariates."""

    kind: int
    strength: float
    linear: Tensor  # (d, D + 1)
    bounds: Tensor  # (2, D): the box outside which the correction is held constant
    members: Tensor  # (T,): the fold that serves each step, or -1 for the mean of them all
    # Anchored: the gate (1, A, 2 D + 1), the factors (degree, F, D + 1), and coefficients
    # (K, d F, A). Perceptrons: three layers (K, outputs, inputs + 1).
    first: Tensor
    second: Tensor
    third: Tensor


class Steps(NamedTuple):
    values: Tensor  # (T, d)
    precisions: Tensor  # (T, d): of the observation noise; zero where a value is missing
    starts: Tensor  # (T,), bool
    covariates: Tensor  # (T, c)
    variances: Tensor  # (d,): the diagonal of Q
    reference: Tensor  # (T, d)


class Draws(NamedTuple):
    cuts: Tensor  # (B,): the step before each block
    forward: Tensor  # (L, B, N): uniform
    noise: Tensor  # (L, B, N, d)
    backward: Tensor  # (L, B, S): uniform


def map_of(model: StateSpace, series: Series) -> Map | None:
    """Return m for a kernel, or None where only the PyTorch sweep can serve this model."""
    transition = model.transition
    plain = model.diagonal_Q and model.diagonal_R and model.Q.dtype == torch.float32
    extras = (series.H, model.H_function, model.noise_scale)
    if not isinstance(transition, Transition) or not plain or any(x is not None for x in extras):
        return None
    dynamics = transition.dynamics
    if (tensors := dynamics.kernel_tensors()) is None:
        return None
    linear, steps = tensors["linear"], len(series)
    linear = linear if transition.shift is None else linear + transition.shift
    strength, members = (
        getattr(dynamics, "strength", 0.0),
        series.starts.new_zeros((), dtype=torch.long),
    )
    if not strength:
        return Map(LINEAR, 0.0, linear, linear, members.expand(steps), *[linear[None]] * 3)
    if "gate" in tensors:
        kind, coefficients = ANCHORED, tensors["coefficients"]
        factors = tensors["factors"].unflatten(0, (-1, coefficients.shape[1] // len(linear)))
        parts, usual = (tensors["gate"][None], factors, coefficients), len(coefficients) - 1
    else:
        kind, usual = PERCEPTRONS, -1
        parts = (tensors["first"], tensors["second"], tensors["third"])
    if (only := getattr(dynamics, "only_fold", None)) is not None or not transition.leave_out:
        members = members.new_full((steps,), usual if only is None else only)
    else:
        members = torch.bucketize(torch.arange(steps, device=linear.device), tensors["fold_ends"])
    bounds = torch.stack([tensors["lowest"], tensors["highest"]])
    return Map(kind, float(strength), linear, bounds, members, *parts)


def steps_of(model: StateSpace, series: Series, reference: Tensor) -> Steps:
    precisions = series.observed / noise_variances(series, model.R)
    variances = model.Q.diagonal()
    return Steps(series.values, precisions, series.starts, series.covariates, variances, reference)


def draws_for(
    times: Tensor, particles: int, trajectories: int, like: Tensor, generator: torch.Generator
) -> Draws:
    """Draw as the reference does, so that both give the same paths but for rounding."""
    shape = (len(times) - 1, times.shape[1])
    forward = uniform((*shape, particles), like, generator)
    noise = normal((*shape, particles, like.shape[1]), like, generator)
    return Draws(times[0], forward, noise, uniform((*shape, trajectories), like, generator))
