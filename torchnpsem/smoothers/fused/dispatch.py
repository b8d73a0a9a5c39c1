"""Choosing a kernel, checking it on its first use, and falling back when it fails."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchnpsem.core.kernels import give_up, kernel_module
from torchnpsem.core.runtime import make_generator
from torchnpsem.data.series import Series
from torchnpsem.smoothers.base import Sweep
from torchnpsem.smoothers.blocks import Sizes, block_runs, random_blocks
from torchnpsem.smoothers.fused.inputs import Map, draws_for, map_of, steps_of
from torchnpsem.smoothers.tuning import AGREEING_SHARE, AGREEMENT
from torchnpsem.ssm.statespace import StateSpace

BACKENDS = {"cpu": "smoothers.fused.cpu", "cuda": "smoothers.fused.cuda"}
# The tests run the CPU's kernel as users do. They only interpret and compile the other.
TRUSTED = ("cpu",)
# A sweep of the PyTorch path, from a generator.
Reference = Callable[[torch.Generator], Sweep]
_checked: set[tuple[Any, ...]] = set()


def fused_sweep(
    sizes: Sizes,
    model: StateSpace,
    series: Series,
    path: Tensor,
    generator: torch.Generator,
    reference: Reference,
) -> Sweep:
    """Sweep by a kernel where one applies, and otherwise by `reference`."""
    name, m = BACKENDS.get(path.device.type), map_of(model, series)
    backend = kernel_module(name) if name and m else None
    if not (name and m and backend and backend.serves(m, sizes.particles, sizes.trajectories)):
        return reference(generator)
    key = (name, path.device, m.kind, sizes.proposal)
    if key not in _checked:
        # The check has random numbers of its own, so that it changes no result.
        twins = (make_generator(path.device, 0) for _ in range(2))
        try:
            ours = _run(backend, sizes, m, model, series, path, next(twins))
            if path.device.type not in TRUSTED:
                _check(ours, reference(next(twins)))
        except Exception as error:  # A compiler can raise nearly anything.
            give_up(name, error)
            return reference(generator)
        _checked.add(key)
    return _run(backend, sizes, m, model, series, path, generator)


def _run(
    backend: ModuleType,
    sizes: Sizes,
    m: Map,
    model: StateSpace,
    series: Series,
    path: Tensor,
    generator: torch.Generator,
) -> Sweep:
    times = random_blocks(len(path), sizes.length, path.device, generator)
    steps, out = steps_of(model, series, path), path.new_empty(2, sizes.trajectories, *path.shape)
    total, adapted = path.new_zeros(()), sizes.proposal == "adapted"
    for blocks in block_runs(times, path.shape[1], sizes.particles):
        draws = draws_for(times[:, blocks], sizes.particles, sizes.trajectories, path, generator)
        total = total + backend.sweep(m, steps, draws, adapted, out)
    return Sweep(out[0], out[1], None, total.isfinite(), sample_size=total / len(path))


def _check(ours: Sweep, theirs: Sweep) -> None:
    misses = torch.cat([ours.paths - theirs.paths, ours.means - theirs.means]).abs()
    share = float((misses < AGREEMENT).float().mean())
    if theirs.finite and share < AGREEING_SHARE:
        raise ArithmeticError(f"only {share:.0%} of its states agree with the reference")
