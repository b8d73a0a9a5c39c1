"""Running a filter over a series: each sequence from its start, or in windows side by side."""

import torch
from torch import Tensor

from torchnpsem.core.runtime import chunks
from torchnpsem.data.series import Series
from torchnpsem.filters.base import Filter, Outcome, rows_of, untracked
from torchnpsem.ssm.history import ending_at
from torchnpsem.ssm.statespace import StateSpace

# Up to so many entries of all the steps' covariances, a round is mostly its operations' overhead.
MOST_IDLE_WORK = 20_000


def in_order(
    runner: Filter, space: StateSpace, series: Series, keeps_particles: bool = False
) -> Outcome:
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
        parts.append(_run(runner, space, series, times, histories, keeps_particles))
        places.append(times.T.flatten())
    rows = torch.cat(places).argsort()[-len(series) :]
    return Outcome(*(torch.cat(part)[rows.to(part[0].device)] for part in zip(*parts, strict=True)))


def _groups(lengths: Tensor) -> list[slice]:
    listed, groups, first = lengths.tolist(), [], 0
    for end in range(1, len(listed) + 1):
        if end == len(listed) or 2 * listed[end] < listed[first]:
            groups.append(slice(first, end))
            first = end
    return groups


def in_windows(
    runner: Filter, space: StateSpace, series: Series, guess: Tensor, warm_up: int
) -> Outcome:
    """Filter in windows that begin on the path `guess`, and forget it during their warm-up.

    That takes as few rounds for a long series as for a short one. The guess may know later values,
    so the likelihood's terms are NaN until a window has seen two steps, or a sequence's start.
    """
    steps, device, width = len(series), guess.device, space.order * len(space.Q)
    # Short windows spend half their steps on warming up, but small steps cost only their number.
    length = warm_up * (1 if steps * width**2 <= MOST_IDLE_WORK else 3)
    firsts = torch.arange(0, steps, length, device=device)
    times = firsts + torch.arange(-warm_up, min(length, steps), device=device).unsqueeze(1)
    found = _run(runner, space, series, times, ending_at(guess, times[0] - 1, space.order), False)
    window = series.at(times)
    seen = window.observed.any(2).long()
    known = seen.cumsum(0) - seen + 2 * window.starts.cumsum(0)
    early = (known < 2).T.flatten().to(found.mean.device)
    terms = found.log_likelihood.nan_to_num(-1e30, neginf=-1e30)
    found = found._replace(log_likelihood=terms.masked_fill(early, torch.nan))
    kept = (part.unflatten(0, (len(firsts), -1))[:, warm_up:] for part in found)
    return Outcome(*(part.flatten(0, 1)[:steps] for part in kept))


def _run(
    runner: Filter,
    space: StateSpace,
    series: Series,
    times: Tensor,
    histories: Tensor,
    keeps_particles: bool,
) -> Outcome:
    """Return the outcomes at `times` (L, B), column after column: (B L, ...)."""
    each = sum(part.numel() for part in runner.about(histories[:1]) if part is not None)
    # A guess is about as uncertain as a value. A sequence's start forgets it in any case.
    parts, doubt = [], space.R.diagonal().mean().clamp_max(1.0)
    for run in chunks(len(histories), 16 * each, times.device):
        belief, outcomes = runner.about(histories[run], doubt), []
        with untracked(space):
            for number, row in enumerate(rows_of(space, series, times[:, run])):
                belief, outcome = runner.step(belief, space, row, number)
                outcomes.append(kept_of(outcome, keeps_particles))
        parts.append([torch.stack(part, 1).flatten(0, 1) for part in zip(*outcomes, strict=True)])
    return Outcome(*map(torch.cat, zip(*parts, strict=True)))


def kept_of(outcome: Outcome, particles: bool) -> Outcome:
    """A view would hold on to the whole cloud or history."""
    count = None if particles else 0
    return outcome._replace(
        mean=outcome.mean.clone(),
        particles=outcome.particles[:, :count].clone(),
        log_weights=outcome.log_weights[:, :count].clone(),
    )
