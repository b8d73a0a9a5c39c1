"""Running a model ahead from given histories, in a kernel or in PyTorch."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.kernels import guarded, kernel_module, why_not
from torchnpsem.kernels.graphs import replayed
from torchnpsem.kernels.program import WIDTH, NotCompilable
from torchnpsem.model.conditioning import Conditioning
from torchnpsem.model.model import Model
from torchnpsem.progress import counting
from torchnpsem.runtime import cholesky, chunks, threads_for
from torchnpsem.sampling import normal
from torchnpsem.smoothers.compiled_filter import check_no_overflow
from torchnpsem.smoothers.compiled_space import Moving, motion_of
from torchnpsem.smoothers.device_runs import simulate_on_device
from torchnpsem.ssm.statespace import StateSpace, check_finite


def simulate(
    model: Model, series: Series, histories: Tensor, holds_drift: bool, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw states (S, T, d) and their values, in the user's units, from histories (S, order d)."""
    (runs, _), length, lead = histories.shape, len(series), model.transition.lead
    series = Conditioning.simulated(model, Series.join([series] * runs), generator).series
    firsts = torch.arange(runs, device=histories.device) * length
    if holds_drift and series.drift is not None:
        levels = model.observation.in_state(series.drift[firsts].unsqueeze(1))
        histories = (histories.unflatten(1, (model.order, -1)) - levels).flatten(1)
    # Runs under one pace are one cloud.
    apart = any(own.of_Q for own in model.noise.volatilities)
    clouds, firsts = (histories[:, None], firsts) if apart else (histories[None], firsts[:1])
    times = firsts.unsqueeze(1) + torch.arange(lead, length, device=firsts.device)
    with threads_for(0), counting("simulation", times.numel()) as counted:
        space = model.bind(series.head(len(firsts) * length), 1)
        paths = propagate(space, clouds, times, generator, counted=counted).permute(0, 3, 1, 2)
    series = series.rows(
        (torch.arange(len(series), device=firsts.device) % length >= lead).nonzero()[:, 0]
    )
    drawn = model.observation.simulated(model, series, paths.flatten(0, 2), generator)
    states, values = (series.without_lead_in(part).unflatten(0, (runs, -1)) for part in drawn)
    return states, values


def propagate(
    space: StateSpace,
    clouds: Tensor,
    times: Tensor,
    generator: torch.Generator,
    mirrored: bool = False,
    counted: Callable[[int], Any] = lambda steps: None,
) -> Tensor:
    """Move histories (B, N, order d) over the steps `times` (B, L), giving paths (B, L, d, N).

    If they are `mirrored`, neighbours get opposite noise, which then adds no error to a mean.
    """
    (blocks, count, width), size, parts = clouds.shape, len(space.Q), []
    moving, histories = motion_of(space, blocks * max(count, WIDTH)), clouds.mT
    for run in chunks(times.shape[1], blocks * size * (count + WIDTH), times.device):
        shape = blocks, (run.stop - run.start) * size, -(-count // (1 + mirrored))
        noise = normal(shape, clouds, generator)
        noise = torch.stack([noise, -noise], 3).flatten(2)[..., :count] if mirrored else noise
        paths = _advanced(space, moving, histories, noise, times[:, run])
        histories = paths[:, -width:]
        parts.append(paths[:, width:].unflatten(1, (-1, size)))
        counted(times[:, run].numel())
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


def _advanced(space: StateSpace, moving: Moving | None, *given: Tensor) -> Tensor:
    with suppress(NotCompilable):
        return (
            _in_kernel(moving, *given)
            if moving
            else simulate_on_device(space, partial(stepped_ahead, space), *given)
        )
    return stepped_ahead(space, *given)


def _in_kernel(moving: Moving, histories: Tensor, noise: Tensor, times: Tensor) -> Tensor:
    """Return the histories (B, D, N), and then the states that the noise (B, L d, N) gives."""
    if (backend := kernel_module(moving.kernel)) is None:
        raise NotCompilable(why_not(moving.kernel))
    paths, count = torch.cat([histories, noise], 1).cpu(), noise.shape[2]
    if count % WIDTH:  # The padding must stay as finite as the rest.
        paths = paths[..., torch.arange(count + -count % WIDTH) % count].contiguous()
    guarded(moving.kernel, backend.simulate)(
        moving.motion, moving.m, times.cpu().contiguous().numpy(), paths.numpy()
    )
    check_no_overflow(paths[:, -histories.shape[1] :].numpy())
    return paths[..., :count].to(noise.device)


def stepped_ahead(space: StateSpace, histories: Tensor, noise: Tensor, times: Tensor) -> Tensor:
    size, width = len(space.Q), histories.shape[1]
    shocks = noise.mT.unflatten(2, (-1, size)) @ cholesky(space.Q).T
    paths = torch.cat([histories.mT, shocks.flatten(2)], 2)
    moments = replayed(space.moments, times.device, times.shape[1])
    for first, now in zip(range(0, noise.shape[1], size), times.T, strict=True):
        means, scales = moments(paths[..., first : first + width].clone(), now)
        states = paths[..., first + width : first + width + size]
        states.copy_(means + (states if scales is None else states * scales))
    check_finite(paths.isfinite().all())
    return paths.mT
