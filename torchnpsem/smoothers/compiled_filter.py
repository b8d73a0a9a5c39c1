"""Handing a filter's steps to its kernel, and reading what that has written."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from torchnpsem.data.series import Series
from torchnpsem.kernels import guarded, kernel_module
from torchnpsem.kernels.program import NotCompilable
from torchnpsem.kernels.space import Outcomes, Rows
from torchnpsem.smoothers.compiled_space import Moving, kernel_rows, motion_of
from torchnpsem.smoothers.filter_step import Filter
from torchnpsem.ssm.rows import Belief, Filtered
from torchnpsem.ssm.statespace import StateSpace


class CompiledFilter(NamedTuple):
    name: str
    backend: ModuleType
    moving: Moving
    rows: Rows
    settings: tuple[Any, ...]
    sizes: tuple[int, int, int]  # p, d and D

    @staticmethod
    def of(
        runner: Filter, space: StateSpace, series: Series, particles: float
    ) -> "CompiledFilter | None":
        """Return None where PyTorch must filter, or with so many `particles` at a step should."""
        if (
            not runner.kernel
            or not space.sensor.is_plain
            or not (moving := motion_of(space, particles))
        ):
            return None
        # Only the filter of many columns knows their factors.
        suits = moving.kernel in ("cpu_motion", runner.kernel)
        if not suits or (backend := kernel_module(runner.kernel)) is None:
            return None
        return CompiledFilter(
            runner.kernel,
            backend,
            moving,
            kernel_rows(space, series),
            runner.kernel_settings(space),
            (len(space.R), len(space.Q), space.order * len(space.Q)),
        )

    def run(self) -> Any:
        """Return a function for one thread: see the kernel's `Run`."""
        return guarded(self.name, self.backend.Run(*self.moving[:2], self.rows, *self.settings))


def as_arrays(belief: Belief) -> Any:
    return [part if part is None else part.cpu().numpy() for part in belief]


def as_belief(arrays: Any, device: torch.device) -> Belief:
    """Turn a kernel's into that of one sequence."""
    parts: Any = [x if x is None else torch.from_numpy(x[None]).to(device) for x in arrays]
    return Belief(*parts)


def check_no_overflow(table: np.ndarray) -> None:
    """Far out, float32 may overflow where the user's own float64 does not."""
    if not math.isfinite(table.sum()):
        raise NotCompilable("it overflows")


def as_filtered(out: Outcomes, device: torch.device) -> Filtered:
    parts, (_, count, size) = [*map(torch.from_numpy, out.fields())], out.particles.shape
    cloud = torch.from_numpy(out.particles).double().view(len(out.table), count, size)
    log_weights = torch.from_numpy(out.log_weights).double().view(cloud.shape[:2]).log_softmax(1)
    return Filtered(*(part.to(device) for part in (*parts, cloud, log_weights)))
