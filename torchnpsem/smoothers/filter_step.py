"""The filter seam, and running a filter over a series: in order, or in windows side by side.

A step predicts and then takes in a row. B sequences or windows advance together, in float64.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.runtime import chunks, precise
from torchnpsem.sampling import uniform
from torchnpsem.ssm.dynamics import ending_at
from torchnpsem.ssm.noise import noise_matrices, noise_variances
from torchnpsem.ssm.rows import Belief, Filtered, Row
from torchnpsem.ssm.statespace import StateSpace


class Filter(ABC):
    full_R = True  # whether its rows hold R whole, and not only the variances

    @abstractmethod
    def about(self, histories: Tensor, error_variance: Tensor | float = 0.0) -> Belief:
        """Return a belief at histories (B, order d).

        A Gaussian gets the variance `error_variance`.
        """

    @abstractmethod
    def step(
        self, belief: Belief, space: StateSpace, row: Row, number: int
    ) -> tuple[Belief, Filtered]:
        """Predict, then take in the row. Any random numbers depend on the step's `number` alone."""

    def cloud(
        self, belief: Belief, space: StateSpace, count: int, generator: torch.Generator
    ) -> Tensor:
        """Draw equally likely histories (B, count, order d) from a belief."""
        order = uniform((count,), space.Q, generator).argsort()
        held = belief.histories
        return held[:, order.to(held.device) * held.shape[1] // count]


def untracked(space: StateSpace) -> AbstractContextManager[object]:
    """A step is mostly the overhead of its operations, which inference mode cuts by a third."""
    return nullcontext() if space.own_code else torch.inference_mode()


def rows_of(space: StateSpace, series: Series, times: Tensor, full_R: bool = True) -> Iterator[Row]:
    """Yield the rows at `times` (L, B). A time outside the series is an empty sequence."""
    return rows_in(space, series.at(times), times.clamp(0, len(series) - 1), full_R)


def rows_in(space: StateSpace, window: Series, times: Tensor, full_R: bool) -> Iterator[Row]:
    """Do so for steps that are gathered already."""
    H = precise(torch.eye(len(space.R), len(space.Q)).to(space.Q) if window.H is None else window.H)
    if full_R and window.weights is None:
        R = noise_matrices(window, space.R).expand(*times.shape, -1, -1)
    else:
        R = precise(noise_variances(window, space.R)).expand(*times.shape, -1)
        R = R.diag_embed() if full_R else R
    parts = window.starts[..., None, None], precise(window.values), precise(window.observed)
    return map(Row, times, *parts, H.expand(*times.shape, -1, -1), R, space.sensor.given(window))


# Up to so many entries of all the steps' covariances, a round is mostly its operations' overhead.
MOST_IDLE_WORK = 20_000


def in_order(
    runner: Filter, space: StateSpace, series: Series, keeps_particles: bool = False
) -> Filtered:
    """Filter each sequence in one unbroken run. A step knows nothing of those after it."""
    firsts = series.starts.nonzero()[:, 0]
    lengths = firsts.diff(append=firsts.new_full((1,), len(series)))
    ranked = lengths.argsort(descending=True, stable=True)
    firsts, lengths, parts, places = firsts[ranked], lengths[ranked], [], []
    # Sequences of like length go together, so that few steps are padding.
    for group in _groups(lengths):
        ahead = torch.arange(int(lengths[group][0]), device=firsts.device).unsqueeze(1)
        times = (firsts[group] + ahead).masked_fill(ahead >= lengths[group], -1)
        histories = space.Q.new_zeros(times.shape[1], space.order * len(space.Q))
        parts.append(run_filter(runner, space, series, times, histories, keeps_particles)[1])
        places.append(times.T.flatten())
    rows = torch.cat(places).argsort()[-len(series) :]
    return Filtered(
        *(torch.cat(part)[rows.to(part[0].device)] for part in zip(*parts, strict=True))
    )


def _groups(lengths: Tensor) -> list[slice]:
    listed, groups, first = lengths.tolist(), [], 0
    for end in range(1, len(listed) + 1):
        if end == len(listed) or 2 * listed[end] < listed[first]:
            groups.append(slice(first, end))
            first = end
    return groups


def in_windows(
    runner: Filter, space: StateSpace, series: Series, guess: Tensor, warm_up: int
) -> Filtered:
    """Filter in windows that begin on the path `guess`, and forget it during their warm-up.

    That takes as few rounds for a long series as for a short one. The guess may know later values,
    so the likelihood's terms are NaN until a window has seen two steps, or a sequence's start.
    """
    steps, device, width = len(series), guess.device, space.order * len(space.Q)
    # Short windows spend half their steps on warming up, but small steps cost only their number.
    length = warm_up * (1 if steps * width**2 <= MOST_IDLE_WORK else 3)
    firsts = torch.arange(0, steps, length, device=device)
    times = firsts + torch.arange(-warm_up, min(length, steps), device=device).unsqueeze(1)
    _, found = run_filter(runner, space, series, times, ending_at(guess, times[0] - 1, space.order))
    window = series.at(times)
    seen = window.observed.any(2).long()
    known = seen.cumsum(0) - seen + 2 * window.starts.cumsum(0)
    early = (known < 2).T.flatten().to(found.mean.device)
    terms = found.log_likelihood.nan_to_num(-1e30, neginf=-1e30)
    found = found._replace(log_likelihood=terms.masked_fill(early, torch.nan))
    kept = (part.unflatten(0, (len(firsts), -1))[:, warm_up:] for part in found)
    return Filtered(*(part.flatten(0, 1)[:steps] for part in kept))


def run_filter(
    runner: Filter,
    space: StateSpace,
    series: Series,
    times: Tensor,
    histories: Tensor,
    keeps_particles: bool = False,
) -> tuple[Belief, Filtered]:
    """Return the last belief, and the outcomes at `times` (L, B) by column: (B L, ...)."""
    each = sum(part.numel() for part in runner.about(histories[:1]) if part is not None)
    # A guess is about as uncertain as a value. A sequence's start forgets it in any case.
    parts, error_variance = [], space.R.diagonal().mean().clamp_max(1.0)
    for run in chunks(len(histories), 16 * each, times.device):
        belief, outcomes = runner.about(histories[run], error_variance), []
        with untracked(space):
            for number, row in enumerate(rows_of(space, series, times[:, run], runner.full_R)):
                belief, outcome = runner.step(belief, space, row, number)
                outcomes.append(kept_of(outcome, keeps_particles))
        parts.append([torch.stack(part, 1).flatten(0, 1) for part in zip(*outcomes, strict=True)])
    return belief, Filtered(*map(torch.cat, zip(*parts, strict=True)))


def kept_of(outcome: Filtered, particles: bool) -> Filtered:
    """A view would hold on to the whole cloud or history."""
    count = None if particles else 0
    return outcome._replace(
        mean=outcome.mean.clone(),
        particles=outcome.particles[:, :count].clone(),
        log_weights=outcome.log_weights[:, :count].clone(),
    )
