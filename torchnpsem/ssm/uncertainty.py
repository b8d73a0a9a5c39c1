"""Other parameters that the data allow, drawn once at the end of a fit."""

from torch import Tensor

from torchnpsem.core.stored import Stored


class Uncertainty(Stored):
    """K draws, standardised. Each sweep of a smoothing, and each part of a forecast, takes one."""

    Q: Tensor  # (K, d, d)
    R: Tensor  # (K, p, p)
    weights: Tensor  # (K, d, W): added to the linear weights; empty where those are not estimated
    baseline: Tensor  # (K, F, d): added to the baseline; empty where there is none
    quantiles: Tensor  # (n, d + p): of the diagonals of Q and R, at (1 ... n) / (n + 1)

    def __init__(self) -> None:
        super().__init__("Q", "R", "weights", "baseline", "quantiles")

    def __len__(self) -> int:
        return len(self.Q)

    def bounds(self, level: float) -> Tensor:
        """Return the ends (2, d + p) of the variances' intervals."""
        place = max(round((1 - level) / 2 * (len(self.quantiles) + 1) - 1, 9), 0.0)
        rank, share, table = int(place), place % 1, self.quantiles
        return table[[rank, -1 - rank]].lerp(table[[rank + 1, -2 - rank]], share)
