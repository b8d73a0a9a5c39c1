"""Choosing a kernel, checking it and the map that it runs, and falling back when either fails."""

from dataclasses import replace
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnpsem.core.kernels import give_up, kernel_module, why_not
from torchnpsem.core.runtime import make_generator
from torchnpsem.core.sampling import normal
from torchnpsem.core.threads import side_by_side
from torchnpsem.data.series import Series
from torchnpsem.errors import KernelWarning, warn
from torchnpsem.smoothers.base import Sweep
from torchnpsem.smoothers.blocks import Sizes, block_runs, random_blocks
from torchnpsem.smoothers.fused.checking import Sweeper, check_agreement
from torchnpsem.smoothers.fused.inputs import draws_for, steps_of
from torchnpsem.smoothers.fused.maps import PROGRAM, Map, TooLarge, map_of
from torchnpsem.smoothers.tuning import (
    PROBE_PARTICLES,
    PROBE_SCATTER,
    PROBED_STEPS,
    ROUNDING_MISS,
    TOLERATED_MISS,
)
from torchnpsem.ssm.statespace import StateSpace
from torchnpsem.ssm.transition import Transition
from torchnpsem.tracing.program import NotCompilable

BACKENDS = {"cpu": "smoothers.fused.cpu", "cuda": "smoothers.fused.cuda"}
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
    assert isinstance(transition, Transition)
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
        return reference(*given, generator)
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
    steps, out = steps_of(model, series), path.new_empty(2, sizes.trajectories, *path.shape)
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
