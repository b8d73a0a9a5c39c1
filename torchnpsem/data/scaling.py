"""The boundary between the user's units and standardised ones, always crossed in float64."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchnpsem.core.runtime import placed, precise
from torchnpsem.core.stored import Stored


class Scale(Stored):
    """user value = shift + spread * standardised value, column by column."""

    shift: Tensor
    spread: Tensor

    def __init__(self) -> None:
        super().__init__("shift", "spread")
        self.shift, self.spread = self.shift.double(), self.spread.double()

    def __len__(self) -> int:
        return len(self.shift)

    def set(self, shift: Tensor, spread: Tensor) -> None:
        self.shift, self.spread = shift.to(self.shift), spread.to(self.spread)

    def standardize(self, values: Tensor) -> Tensor:
        return (precise(values).to(self.shift.device) - self.shift) / self.spread

    def restore(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.shift, precise(values).to(self.shift.device), self.spread)

    def standardize_covariance(self, covariance: Tensor) -> Tensor:
        return covariance.to(self.spread) / self.spread.outer(self.spread)

    def restore_covariance(self, covariance: Tensor) -> Tensor:
        return precise(covariance).to(self.spread.device) * self.spread.outer(self.spread)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Follow the module to its device but never to float32, which would lose a large offset.
        device = fn(torch.empty(0, device=self.shift.device)).device
        self.shift = placed(self.shift, device, torch.float64)
        self.spread = placed(self.spread, device, torch.float64)
        return self


def centre_and_spread(values: Tensor, robust: bool = False) -> tuple[Tensor, Tensor]:
    """Return each column's mean and standard deviation, skipping NaN. A constant has spread 1.

    With `robust`, far values are first pulled in, so that spikes do not set the scale.
    """
    middle = values.nanmedian(0).values
    values = values - middle
    if robust:
        reach = 8 * values.abs().nanmedian(0).values
        reach = torch.where(reach > 0, reach, torch.inf)
        values = values.clamp(-reach, reach)
    mean = values.nanmean(0)
    spread = (values - mean).square().nanmean(0).sqrt()
    varies = spread > 1e-15 * middle.abs()
    return middle + mean, torch.where(varies, spread, 1.0)
