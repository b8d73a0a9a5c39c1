"""When a fit has settled."""

import torch

from torchnpsem.data.encoding import Encoder
from torchnpsem.fitting.tuning import (
    FEWEST_ITERATIONS,
    NEGLIGIBLE_SHARE,
    SETTLED_DRIFT,
    WINDOW,
)
from torchnpsem.results.history import History


def drift(history: History, encoder: Encoder) -> float:
    """Return the relative change of Q or R, whichever is larger, between the last two windows."""
    window = min(WINDOW, len(history) // 2)
    recent = History(history[-2 * window :])
    Q = recent.Q.diagonal(0, 1, 2) / encoder.states.spread.cpu().square()
    R = recent.R.diagonal(0, 1, 2) / encoder.observations.spread.cpu().square()
    floor = NEGLIGIBLE_SHARE * (Q.mean() + R.mean()) + 1e-7
    levels = torch.stack([(part + floor).log().mean(1) for part in (Q, R)], 1)
    return float((levels[window:].mean(0) - levels[:window].mean(0)).abs().max())


def has_settled(history: History, encoder: Encoder, iterations: int | None) -> bool:
    """`iterations` are those that the recipe takes, if it has a number."""
    if iterations is not None:
        return len(history) >= iterations
    due = len(history) >= FEWEST_ITERATIONS and len(history) % 5 == 0
    return due and drift(history, encoder) < SETTLED_DRIFT
