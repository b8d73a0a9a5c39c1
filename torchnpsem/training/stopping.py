"""When a fit has settled."""

import torch

from torchnpsem.training.reports import History

WINDOW = 30
FEWEST_ITERATIONS, MOST_ITERATIONS = 90, 400
TOLERANCE = 0.04
# A variance this far below the other no longer matters, though it may keep falling for ever.
NEGLIGIBLE_SHARE = 0.05


def drift(history: History, state_spread: torch.Tensor, observed_spread: torch.Tensor) -> float:
    """Return the relative change of Q or R, whichever is larger, between the last two windows."""
    window = min(WINDOW, len(history) // 2)
    recent = History(history[-2 * window :])
    Q = recent.Q.diagonal(0, 1, 2) / state_spread.cpu().square()
    R = recent.R.diagonal(0, 1, 2) / observed_spread.cpu().square()
    floor = NEGLIGIBLE_SHARE * (Q.mean() + R.mean()) + 1e-7
    levels = torch.stack([(part + floor).log().mean(1) for part in (Q, R)], 1)
    return float((levels[window:].mean(0) - levels[:window].mean(0)).abs().max())


def has_settled(
    history: History, state_spread: torch.Tensor, observed_spread: torch.Tensor
) -> bool:
    due = len(history) >= FEWEST_ITERATIONS and len(history) % 5 == 0
    return due and drift(history, state_spread, observed_spread) < TOLERANCE
