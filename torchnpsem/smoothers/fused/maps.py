"""m as a kernel is given it: plain tensors, or a program compiled from the user's code."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.transition import Transition
from torchnpsem.tracing.program import NotCompilable, Program, Writer

LINEAR, ANCHORED, PERCEPTRONS, PROGRAM = range(4)
HAS_MEMORY, HAS_H = "the model has memory or seasons", "the model has an H"


class TooLarge(NotCompilable):
    """A kernel would serve a smaller cloud."""


class Map(NamedTuple):
    """m(u) = linear @ (u, 1) + strength x correction(u), where u is a state and its covariates."""

    kind: int
    strength: float
    covariates: Tensor  # (T, c)
    linear: Tensor  # (d, D + 1)
    bounds: Tensor  # (2, D): the box outside which the correction is held constant
    members: Tensor  # (T,): the fold that serves each step, or -1 for the mean of them all
    # Anchored: the gate (1, A, 2 D + 1), the factors (degree, F, D + 1), and coefficients
    # (K, d F, A). Perceptrons: three layers (K, outputs, inputs + 1). A program: (K, 1, W) thrice.
    first: Tensor
    second: Tensor
    third: Tensor
    program: Program | None = None


def map_of(model: StateSpace, series: Series) -> Map:
    """Raises `NotCompilable` where only the PyTorch sweep can serve this model."""
    transition = model.transition
    obstacles = {
        HAS_MEMORY: not isinstance(transition, Transition),
        "Q or R is not diagonal": not (model.diagonal_Q and model.diagonal_R),
        "the model is not in float32": model.Q.dtype != torch.float32,
        HAS_H: series.H is not None or model.H_function is not None,
        "Q varies with the state": model.local_Q,
    }
    if any(obstacles.values()):
        raise NotCompilable(max(obstacles, key=obstacles.__getitem__))
    assert isinstance(transition, Transition)
    tensors = transition.dynamics.kernel_tensors()
    m = _compiled(transition) if tensors is None else _built_in(transition, tensors)
    if transition.shift is None or not transition.dynamics.standardized:
        return m
    return m._replace(linear=m.linear + transition.shift)


def _built_in(transition: Transition, tensors: dict[str, Tensor]) -> Map:
    dynamics, covariates, linear = transition.dynamics, transition.covariates, tensors["linear"]
    strength, steps = float(getattr(dynamics, "strength", 0.0)), len(covariates)
    if not strength:
        members = linear.new_zeros(steps, dtype=torch.long)
        unused = (linear[None],) * 3
        return Map(LINEAR, 0.0, covariates, linear, linear, members, *unused)
    if "gate" in tensors:
        kind, coefficients = ANCHORED, tensors["coefficients"]
        factors = tensors["factors"].unflatten(0, (-1, coefficients.shape[1] // len(linear)))
        parts, usual = (tensors["gate"][None], factors, coefficients), len(coefficients) - 1
    else:
        kind, usual = PERCEPTRONS, -1
        parts = (tensors["first"], tensors["second"], tensors["third"])
    if (only := getattr(dynamics, "only_fold", None)) is not None or not transition.leave_out:
        members = linear.new_full((steps,), usual if only is None else only, dtype=torch.long)
    else:
        members = torch.bucketize(torch.arange(steps, device=linear.device), tensors["fold_ends"])
    bounds = torch.stack([tensors["lowest"], tensors["highest"]])
    return Map(kind, strength, covariates, linear, bounds, members, *parts)


def _compiled(transition: Transition) -> Map:
    """Compile once for each call of the user's, or iteration: by the next, anything may differ."""
    if "map" not in transition.kept:
        try:
            transition.kept["map"] = _traced(transition)
        except NotCompilable as refusal:
            transition.kept["map"] = str(refusal)
    if isinstance(transition.kept["map"], str):
        raise NotCompilable(transition.kept["map"])
    return transition.kept["map"]


def _traced(transition: Transition) -> Map:
    dynamics, scale, spans = transition.dynamics, transition.encoder.states, transition.spans
    covariates, size = transition.covariates, len(scale)
    steps, count, device = *covariates.shape, covariates.device
    examples = transition.in_own_units(covariates.new_zeros(1, size).float(), covariates[:1])
    times = torch.arange(steps, device=device)
    folds = dynamics.kernel_folds(times) if transition.leave_out else None
    given = covariates.float() if spans is None else torch.cat([covariates, spans], 1).float()

    def program_for(fold: int | None) -> Program:
        writer = Writer(size + given.shape[1], size, device)
        states, features = writer.inputs[:, :size], writer.inputs[:, size : size + count]
        interval = None if spans is None else writer.inputs[0, size + count :]
        if not dynamics.standardized:
            states = states * scale.spread + scale.shift
        means = dynamics.kernel_program(
            states.like(examples[0]), features.like(examples[1]), interval, fold
        )
        return writer.finished(
            means if dynamics.standardized else (means - scale.shift) * (1 / scale.spread)
        )

    first, *others = map(program_for, [None] if folds is None else range(folds[0]))
    if any(not other.code.equal(first.code) for other in others):
        raise NotCompilable("what it does depends on the values of its weights")
    weights = torch.stack([program.weights for program in (first, *others)]).unsqueeze(1)
    members = torch.zeros_like(times) if folds is None else folds[1]
    linear = weights.new_zeros(size, size + given.shape[1] + 1)
    program = first._replace(code=first.code.to(device))
    return Map(PROGRAM, 1.0, given, linear, linear, members, weights, weights, weights, program)
