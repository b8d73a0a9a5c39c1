"""Turning m into what a kernel runs, and trying the result against the user's own."""

import math
from types import ModuleType

import torch
from torch import Tensor

from torchnpsem.kernels import give_up, why_not
from torchnpsem.kernels.program import (
    ANCHORED,
    LINEAR,
    PERCEPTRONS,
    PROGRAM,
    Map,
    NotCompilable,
    Program,
    Writer,
)
from torchnpsem.sampling import make_generator, normal
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.transition import BoundMap


def core_map(space: StateSpace) -> Map:
    """Return that of the transition's `Core`, or raise `NotCompilable`."""
    transition = space.transition
    if space.Q.dtype != torch.float32:
        raise NotCompilable("the model is not in float32")
    if space.noise_scale.local.varies:
        raise NotCompilable("Q varies with the state")
    tensors = transition.dynamics.kernel_tensors()
    m = _compiled(transition) if tensors is None else _built_in(transition, tensors)
    if transition.shift is None or not transition.dynamics.standardized:
        return m
    return m._replace(linear=m.linear + transition.shift)


def _built_in(transition: BoundMap, tensors: dict[str, Tensor]) -> Map:
    dynamics, covariates, linear = (
        transition.dynamics,
        transition.core.covariates,
        tensors["linear"],
    )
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


def _compiled(transition: BoundMap) -> Map:
    """Compile once for each call of the user's, or iteration: by the next, anything may differ."""
    kept, member = transition.kept, getattr(transition.dynamics, "only_fold", None)
    if (key := ("map", member)) not in kept:
        try:
            kept[key] = _traced(transition)
        except NotCompilable as refusal:
            kept[key] = str(refusal)
    if isinstance(kept[key], str):
        raise NotCompilable(kept[key])
    return kept[key]


def _traced(transition: BoundMap) -> Map:
    dynamics, scale, spans = transition.dynamics, transition.encoder.states, transition.spans
    (shape, outputs, covariates, _), size = transition.core, math.prod(transition.core.shape)
    steps, count, device = *covariates.shape, covariates.device
    examples = transition.in_own_units(covariates.new_zeros(1, *shape).float(), covariates[:1])
    times = torch.arange(steps, device=device)
    folds = dynamics.kernel_folds(times) if transition.leave_out else None
    given = covariates.float() if spans is None else torch.cat([covariates, spans], 1).float()

    def program_for(fold: int | None) -> Program:
        writer = Writer(size + given.shape[1], outputs, device)
        states, features = writer.inputs[:, :size], writer.inputs[:, size : size + count]
        interval = None if spans is None else writer.inputs[0, size + count :]
        if not dynamics.standardized:
            states = states.reshape((1, *shape)) * scale.spread + scale.shift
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
    linear = weights.new_zeros(outputs, size + given.shape[1] + 1)
    program = first._replace(code=first.code.to(device))
    return Map(PROGRAM, 1.0, given, linear, linear, members, weights, weights, weights, program)


# A compiled map is tried on clouds at so many steps, scattered so far about the observations.
PROBED_STEPS, PROBE_PARTICLES, PROBE_SCATTER = 8, 16, 0.3
# It may miss the user's own by this share of Q's deviation, or by float32's rounding.
TOLERATED_MISS, ROUNDING_MISS = 0.02, 1e-5


def check_is_faithful(m: Map, space: StateSpace, name: str, backend: ModuleType) -> None:
    """Try a compiled map against the user's own, on other rows than the one it was traced on."""
    transition = space.transition
    if m.kind == PROGRAM and transition.dynamics.own_code:
        if ("fault", name) not in transition.kept:
            transition.kept["fault", name] = _fault_of(m, space, name, backend)
        if transition.kept["fault", name]:
            raise NotCompilable(transition.kept["fault", name])


def _fault_of(m: Map, space: StateSpace, name: str, backend: ModuleType) -> str:
    core, values = space.transition.core, space.noise_scale.series.values
    times = torch.arange(1, PROBED_STEPS + 1, device=values.device)
    times = times * (len(values) - 1) // PROBED_STEPS
    shape = PROBED_STEPS, PROBE_PARTICLES, math.prod(core.shape)
    clouds = PROBE_SCATTER * normal(shape, values, make_generator(values.device, 0))
    # Under an H the values are no states, but still show how far from the mean those may be.
    clouds += values[times][:, None, torch.arange(shape[2], device=values.device) % values.shape[1]]
    theirs = core.call(clouds, times)
    try:
        ours = backend.evaluate(m, *(x.to(m.linear.device) for x in (clouds, times))).to(theirs)
    except Exception as error:  # A compiler can raise nearly anything.
        give_up(name, error)
        return why_not(name)
    slack = TOLERATED_MISS * space.Q.diagonal().sqrt() + ROUNDING_MISS * (1 + theirs.abs())
    agrees = ((ours - theirs).abs() <= slack) | ~(ours.isfinite() | theirs.isfinite())
    fault = "its compiled form gives other values: it depends on its other rows, or needs float64"
    return "" if agrees.all() else fault
