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

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.errors import KernelWarning, warn
from torchnpsem.kernels import give_up, kernel_module, why_not
from torchnpsem.kernels.program import (
    PROGRAM,
    Draws,
    Map,
    NotCompilable,
    Steps,
    TooLarge,
)
from torchnpsem.runtime import cholesky, eye, invert_lower, precise, side_by_side
from torchnpsem.sampling import make_generator, normal, uniform
from torchnpsem.smoothers.base import Sizes, Sweep, block_runs, random_blocks
from torchnpsem.smoothers.compiled_maps import check_is_faithful, core_map
from torchnpsem.smoothers.conditional_filter import conditioned_noise
from torchnpsem.ssm.noise import noise_variances, whiten, whitened_equation
from torchnpsem.ssm.sensor import Sensor
from torchnpsem.ssm.statespace import CONSTANT, StateSpace
from torchnpsem.ssm.transition import BoundMap


def is_mixed(model: StateSpace, series: Series) -> bool:
    return series.H is not None or not (model.diagonal_Q and model.diagonal_R)


def kernel_steps(model: StateSpace, series: Series, adapted: bool = True) -> Steps:
    if is_mixed(model, series):
        return mixed_steps(model, series, adapted)[0]
    precisions, nothing = series.observed / noise_variances(series, model.R), model.Q[:0, None]
    variances = model.Q.diagonal().unsqueeze(0)
    variances = variances if series.pace is None else variances * series.pace.square()
    return Steps(series.values, precisions, series.starts, variances, nothing, nothing, nothing)


def mixed_steps(model: StateSpace, series: Series, adapted: bool) -> tuple[Steps, Tensor]:
    """Also returns the log density (T,) of values that miss by nothing."""
    whitening, like = whiten(series, model.R, model.diagonal_R), model.Q
    values, operator = whitened_equation(series, whitening)
    root = precise(
        like if series.pace is None else series.pace.unsqueeze(2) * like * series.pace.unsqueeze(1)
    )
    root = cholesky(root).reshape(-1, *like.shape)
    whiteners, gains, peak = invert_lower(root) / 2**0.5, 0 * operator, whitening.log_normalizer
    roots = (PRIOR_VARIANCE**0.5 * eye(root)).where(precise(series.starts)[:, None, None] > 0, root)
    rows = torch.cat([values, operator], 2)
    if adapted:
        # Most steps are as the one before. Finding out would make a GPU wait.
        own: Any = slice(None)
        places = own
        if like.is_cpu:
            parts = torch.cat([roots, operator], 1).flatten(1).numpy()
            new = np.r_[True, (parts[1:] != parts[:-1]).any(1)]
            own, places = new.nonzero()[0], new.cumsum() - 1
        terms = conditioned_noise(roots[own], operator[own], eye(values, values.shape[1]))
        shrinker, _, spread, shrinkage = (term[places] for term in terms)
        rows = shrinker @ rows
        gains, roots, peak = rows[..., 1:] @ roots @ roots.mT, spread, peak + shrinkage
    seen = series.observed.any(1, keepdim=True).to(like).expand(-1, len(like))
    matrices = (part.to(like) for part in (torch.cat([rows, gains], 2), roots, whiteners))
    return Steps(0 * seen, seen, series.starts, like.diagonal()[None], *matrices), peak


def draws_for(
    times: Tensor, particles: int, trajectories: int, like: Tensor, generator: torch.Generator
) -> Draws:
    """Draw as the reference does, so that both give the same paths but for rounding."""
    shape = (len(times) - 1, times.shape[1])
    forward = uniform((*shape, particles), like, generator)
    noise = normal((*shape, particles, like.shape[1]), like, generator)
    return Draws(times[0], forward, noise, uniform((*shape, trajectories), like, generator))


def map_of(model: StateSpace, series: Series) -> Map:
    """Raises `NotCompilable` where only the PyTorch sweep can serve this model."""
    if type(model.transition) is not BoundMap:
        raise NotCompilable("the model has memory or seasons")
    if not (model.sensor.is_linear and model.sensor.is_exact(series)):
        raise NotCompilable("the model has an H or a decoder that is not linear")
    return core_map(model)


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
        replace(model, Q=model.Q + added, R=model.R + ADDED_VARIANCE * eye(model.R)),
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
        check_is_faithful(kernel.m, model, name, backend)
    except NotCompilable as refusal:
        if isinstance(refusal, TooLarge):
            _say_once(str(refusal))
        return str(refusal)
    return kernel


@cache
def _say_once(reason: str) -> None:
    warn(
        f"The sweep runs in plain PyTorch, many times slower, because {reason}. Lower "
        "CPFBS(particles=), or leave out inputs.",
        KernelWarning,
    )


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


def with_compiled_field(model: StateSpace) -> StateSpace:
    """Where only PyTorch can sweep, a field's many small operations can still run compiled."""
    transition = model.transition
    if transition.dynamics.time_step is None or not model.Q.is_cpu:
        return model
    plain = replace(model, sensor=Sensor(), noise_scale=model.noise_scale._replace(local=CONSTANT))
    kernel = kernel_for(plain, model.noise_scale.series, 1)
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
        return reference(sizes, with_compiled_field(model), series, path, generator)
    m, ours = kernel.m, partial(kernel_sweep, kernel)
    # Triton compiles anew for each of these, with whatever release the machine has.
    variant = (
        ()
        if path.is_cpu
        else (m.kind, m.linear.shape, sizes.particles, sizes.proposal, is_mixed(model, series))
    )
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
    steps, out = (
        kernel_steps(model, series, sizes.proposal == "adapted"),
        path.new_empty(2, sizes.trajectories, *path.shape),
    )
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
