"""A GPU's kernel against the PyTorch sweep, on the same random numbers, before it is trusted.

Rounding now and then gives a particle another ancestor, and the rest of its block then differs.
So the check runs many short blocks under generous noise, where that is rare and soon over. A fault
shows in many of them, or again and again at one step.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import make_generator
from torchnpsem.data.series import Series
from torchnpsem.smoothers.base import Sweep
from torchnpsem.smoothers.blocks import Sizes
from torchnpsem.ssm.statespace import StateSpace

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
    head = series.stretch(slice(MOST_STEPS))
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
