"""Handing a sweep to a kernel: choosing one, checking it, and falling back when it fails.

A GPU's kernel is first held to the PyTorch sweep, on the same random numbers.

Rounding now and then gives a particle another ancestor, and the rest of its block then differs.
So the check runs many short blocks under generous noise, where that is rare and soon over. A fault
shows in many of them, or again and again at one step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.errors import KernelWarning, warn
from torchnpsem.kernels import give_up, kernel_module, why_not
from torchnpsem.kernels.program import (
    ANCHORED,
    LINEAR,
    PERCEPTRONS,
    PROGRAM,
    Draws,
    Map,
    NotCompilable,
    Program,
    Steps,
    TooLarge,
    Writer,
)
from torchnpsem.runtime import side_by_side
from torchnpsem.sampling import make_generator, normal, uniform
from torchnpsem.smoothers.base import Sizes, Sweep, block_runs, random_blocks
from torchnpsem.ssm.noise import noise_variances
from torchnpsem.ssm.sensor import Sensor
from torchnpsem.ssm.statespace import CONSTANT, StateSpace
from torchnpsem.ssm.transition import BoundMap


def kernel_steps(model: StateSpace, series: Series) -> Steps:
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


HAS_LAGS, HAS_H = "the model has memory or seasons", "the model has an H"


def map_of(model: StateSpace, series: Series) -> Map:
    """Raises `NotCompilable` where only the PyTorch sweep can serve this model."""
    transition = model.transition
    obstacles = {
        HAS_LAGS: type(transition) is not BoundMap,
        "Q or R is not diagonal": not (model.diagonal_Q and model.diagonal_R),
        "the model is not in float32": model.Q.dtype != torch.float32,
        HAS_H: series.H is not None or type(model.sensor) is not Sensor,
        "Q varies with the state": model.local_Q,
    }
    if any(obstacles.values()):
        raise NotCompilable(max(obstacles, key=obstacles.__getitem__))
    tensors = transition.dynamics.kernel_tensors()
    m = _compiled(transition) if tensors is None else _built_in(transition, tensors)
    if transition.shift is None or not transition.dynamics.standardized:
        return m
    return m._replace(linear=m.linear + transition.shift)


def _built_in(transition: BoundMap, tensors: dict[str, Tensor]) -> Map:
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


def _compiled(transition: BoundMap) -> Map:
    """Compile once for each call of the user's, or iteration: by the next, anything may differ."""
    if "map" not in transition.kept:
        try:
            transition.kept["map"] = _traced(transition)
        except NotCompilable as refusal:
            transition.kept["map"] = str(refusal)
    if isinstance(transition.kept["map"], str):
        raise NotCompilable(transition.kept["map"])
    return transition.kept["map"]


def _traced(transition: BoundMap) -> Map:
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


Sweeper = Callable[[Sizes, StateSpace, Series, Tensor, torch.Generator], Sweep]
SWEEPS, BLOCK_LENGTH, MOST_STEPS = 16, 4, 1000
# In standardised units. With less noise, or further out, rounding would decide the weights.
ADDED_VARIANCE, FARTHEST = 0.01, 5.0
AGREEMENT = 1e-3
# A right kernel differs at about a hundredth of the steps with the largest cloud.
MOST_DIFFERING = 0.1


def check_agreement(
    ours: Sweeper,
    theirs: Sweeper,
    sizes: Sizes,
    model: StateSpace,
    series: Series,
    path: Tensor,
    seed: int = 0,
) -> float:
    """Return the share of the steps that differ, or raise if rounding cannot explain them."""
    added = ADDED_VARIANCE * torch.eye(len(model.Q), device=path.device)
    head = series.head(MOST_STEPS)
    given = (
        sizes._replace(length=BLOCK_LENGTH),
        replace(model, Q=model.Q + added, R=model.R + added),
        replace(head, values=head.values.clamp(-FARTHEST, FARTHEST), known_R=None),
        path[:MOST_STEPS].clamp(-FARTHEST, FARTHEST),
    )
    differing = []
    for number in range(SWEEPS):
        found, expected = (
            sweep(*given, make_generator(path.device, seed, number)) for sweep in (ours, theirs)
        )
        close = found.paths.isclose(expected.paths, AGREEMENT, AGREEMENT)
        close &= found.means.isclose(expected.means, AGREEMENT, AGREEMENT)
        differing.append(~close.all((0, 2)) & expected.finite)
    shares = torch.stack(differing).float().mean(0).cpu()
    if shares.mean() > MOST_DIFFERING:
        raise ArithmeticError(f"it differs from PyTorch at {shares.mean():.0%} of the steps")
    if shares.max() > 0.5:
        raise ArithmeticError(f"it differs from PyTorch at step {shares.argmax()}")
    return float(shares.mean())


BACKENDS = {"cpu": "cpu", "cuda": "cuda"}
_checked: set[tuple[Any, ...]] = set()


class Kernel(NamedTuple):
    name: str
    backend: ModuleType
    m: Map


def kernel_for(model: StateSpace, series: Series, particles: int) -> Kernel | str:
    """Return the kernel that serves this model, or the reason why none does."""
    device = series.values.device
    if (name := BACKENDS.get(device.type)) is None:
        return f"there is no kernel for {device.type}"
    if (backend := kernel_module(name)) is None:
        return why_not(name)
    try:
        kernel = Kernel(name, backend, map_of(model, series))
        backend.check_serves(kernel.m, particles)
    except NotCompilable as refusal:
        if isinstance(refusal, TooLarge):
            _say_once(str(refusal))
        return str(refusal)
    if kernel.m.kind != PROGRAM:
        return kernel
    transition = model.transition
    if "fault" not in transition.kept:
        transition.kept["fault"] = _fault_of(kernel, model, series)
    return transition.kept["fault"] or kernel


@cache
def _say_once(reason: str) -> None:
    warn(
        f"The sweep runs in plain PyTorch, many times slower, because {reason}. Lower "
        "CPFBS(particles=), or leave out inputs.",
        KernelWarning,
    )


# A compiled map is tried on clouds at so many steps, scattered so far about the observations.
PROBED_STEPS, PROBE_PARTICLES, PROBE_SCATTER = 8, 16, 0.3
# It may miss the user's own by this share of Q's deviation, or by float32's rounding.
TOLERATED_MISS, ROUNDING_MISS = 0.02, 1e-5


def _fault_of(kernel: Kernel, model: StateSpace, series: Series) -> str:
    """Try a compiled map against the user's own, on other rows than the one it was traced on."""
    values = series.values
    times = torch.arange(1, PROBED_STEPS + 1, device=values.device)
    times = times * (len(values) - 1) // PROBED_STEPS
    shape = PROBED_STEPS, PROBE_PARTICLES, values.shape[1]
    scatter = PROBE_SCATTER * normal(shape, values, make_generator(values.device, 0))
    clouds = values[times].unsqueeze(1) + scatter
    theirs = model.transition(clouds, times)
    try:
        ours = kernel.backend.evaluate(kernel.m, clouds, times)
    except Exception as error:  # A compiler can raise nearly anything.
        give_up(kernel.name, error)
        return why_not(kernel.name)
    slack = TOLERATED_MISS * model.Q.diagonal().sqrt() + ROUNDING_MISS * (1 + theirs.abs())
    agrees = ((ours - theirs).abs() <= slack) | ~(ours.isfinite() | theirs.isfinite())
    fault = "its compiled form gives other values: it depends on its other rows, or needs float64"
    return "" if agrees.all() else fault


@dataclass(frozen=True, eq=False, kw_only=True)
class CompiledMap(BoundMap):
    kernel: Kernel

    def __call__(self, cloud: Tensor, times: Tensor) -> Tensor:
        count, backend = cloud.shape[1], self.kernel.backend
        means = backend.evaluate(
            self.kernel.m, pad(cloud, (0, 0, 0, -count % backend.WIDTH)), times
        )[:, :count]
        # Far out, float32 may overflow where the user's own float64 does not.
        return means if means.sum().isfinite() else super().__call__(cloud, times)


def with_compiled_field(model: StateSpace, path: Tensor) -> StateSpace:
    """Where only PyTorch can sweep, a field's many small operations can still run compiled."""
    transition = model.transition
    if transition.dynamics.time_step is None or not path.is_cpu:
        return model
    plain = replace(model, sensor=Sensor(), noise_scale=model.noise_scale._replace(local=CONSTANT))
    plain = replace(plain, diagonal_Q=True, diagonal_R=True)
    kernel = kernel_for(plain, replace(model.noise_scale.series, values=path, H=None), 1)
    if isinstance(kernel, str):
        return model
    return replace(model, transition=CompiledMap(**vars(transition), kernel=kernel))


def fused_sweep(
    reference: Sweeper,
    sizes: Sizes,
    model: StateSpace,
    series: Series,
    path: Tensor,
    generator: torch.Generator,
) -> Sweep:
    """Sweep by a kernel where one applies, and otherwise by `reference`."""
    kernel, given = kernel_for(model, series, sizes.particles), (sizes, model, series, path)
    if isinstance(kernel, str):
        return reference(sizes, with_compiled_field(model, path), series, path, generator)
    m, ours = kernel.m, partial(kernel_sweep, kernel)
    # Triton compiles anew for each of these, with whatever release the machine has.
    variant = () if path.is_cpu else (m.kind, m.linear.shape, sizes.particles, sizes.proposal)
    if (key := (kernel.name, path.device, *variant)) not in _checked:
        try:
            if path.is_cpu:  # The tests run numba's kernel as users do. It need only compile.
                ours(*given, make_generator(path.device, 0))
            else:
                check_agreement(ours, reference, *given)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            theirs = reference(*given, generator)  # An error of the user's own map is theirs.
            give_up(kernel.name, error)
            return theirs
        _checked.add(key)
    found = ours(*given, generator)
    # Far out, float32 may overflow where the user's own float64 does not.
    overflowed = m.kind == PROGRAM and path.is_cpu and not found.finite.numpy()
    return reference(*given, generator) if overflowed else found


def kernel_sweep(
    kernel: Kernel,
    sizes: Sizes,
    model: StateSpace,
    series: Series,
    path: Tensor,
    generator: torch.Generator,
) -> Sweep:
    times = random_blocks(len(path), sizes.length, path.device, generator)
    steps, out = kernel_steps(model, series), path.new_empty(2, sizes.trajectories, *path.shape)
    runs = block_runs(times, path.shape[1], sizes.particles)
    draws = (draws_for(times[:, run], *sizes[:2], path, generator) for run in runs)
    # Blocks share nothing, and their numbers are drawn in order, so threads change no result.
    sweep = partial(
        kernel.backend.sweep, kernel.m, steps, path, adapted=sizes.proposal == "adapted", out=out
    )
    totals = side_by_side(sweep, draws) if path.is_cpu and len(runs) > 1 else [*map(sweep, draws)]
    mean = sum(totals[1:], totals[0]) / len(path)
    found = Sweep(out[0], out[1], None, ~mean.isnan(), sample_size=mean)
    if series.pace is None:
        return found
    scales = series.pace.masked_fill(series.starts.unsqueeze(1), 1.0)
    return replace(found, noise_scales=scales.expand_as(found.paths))
