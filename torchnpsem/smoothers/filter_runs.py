"""Running a filter over a series: in order or in windows, in a kernel or in PyTorch."""

from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.kernels.graphs import replayed
from torchnpsem.kernels.program import WIDTH, NotCompilable
from torchnpsem.kernels.space import Outcomes
from torchnpsem.progress import counting
from torchnpsem.runtime import CPU_CHUNK_ELEMENTS, chunks, precise, side_by_side
from torchnpsem.smoothers.compiled_filter import (
    CompiledFilter,
    as_arrays,
    as_belief,
    as_filtered,
    check_no_overflow,
)
from torchnpsem.smoothers.device_runs import filter_on_device
from torchnpsem.smoothers.filter_step import Filter, rows_of, untracked
from torchnpsem.smoothers.fused import with_compiled_field
from torchnpsem.ssm.dynamics import ending_at
from torchnpsem.ssm.rows import Belief, Filtered
from torchnpsem.ssm.statespace import StateSpace


class Keep(NamedTuple):
    """What a run keeps beside the outcomes' moments."""

    particles: bool = False
    beliefs: Collection[int] = ()  # the steps after which those are wanted


NO_MORE = Keep()


class FilterRun(NamedTuple):
    found: Filtered
    beliefs: dict[int, Belief]  # by step, each of one sequence


# Up to so many entries of all the steps' covariances, a round is mostly its operations' overhead.
MOST_IDLE_WORK = 20_000


def in_order(
    runner: Filter, space: StateSpace, series: Series, spans: list[slice], keep: Keep = NO_MORE
) -> FilterRun:
    """Filter some sequences, each in one unbroken run. A step knows nothing of those after it."""
    firsts, lengths = torch.tensor(
        [(x.start, x.stop - x.start) for x in spans], device=series.starts.device
    ).T
    total = sum(span.stop - span.start for span in spans)
    ranked = lengths.argsort(descending=True, stable=True)
    firsts, lengths, parts, places = firsts[ranked], lengths[ranked], [], []
    beliefs: dict[int, Belief] = {}
    with counting("filter", total) as count:
        # Sequences of like length go together, so that few steps are padding.
        for group in _groups(lengths):
            ahead = torch.arange(int(lengths[group][0]), device=firsts.device).unsqueeze(1)
            times = (firsts[group] + ahead).masked_fill(ahead >= lengths[group], -1)
            histories = space.Q.new_zeros(times.shape[1], space.order * len(space.Q))
            run = run_filter(runner, space, series, times, histories, keep, count)
            parts.append(run.found)
            places.append(times.T.flatten())
            beliefs |= run.beliefs
    if len(firsts) > 1:
        rows = torch.cat(places).argsort()[-total:]
        parts = [Filtered(*(torch.cat(x)[rows.to(x[0].device)] for x in zip(*parts, strict=True)))]
    return FilterRun(parts[0], beliefs)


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
    found = run_filter(runner, space, series, times, ending_at(guess, times[0] - 1, space.order))[0]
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
    keep: Keep = NO_MORE,
    count: Callable[[int], Any] = lambda steps: None,
) -> FilterRun:
    """Return the outcomes at `times` (L, B) by column, (B L, ...). `count` hears of the steps."""
    # A guess is about as uncertain as a value. A sequence's start forgets it in any case.
    about = partial(runner.about, error_variance=space.R.diagonal().mean().clamp_max(1.0))
    blank = runner.about(histories[:1])
    particles = len(histories) * max(blank.histories.shape[1], WIDTH)
    if kernel := CompiledFilter.of(runner, space, series, particles):
        with suppress(NotCompilable):
            return _in_kernel(kernel, about(histories), times, keep, count)
    stops = _stops(times, keep)
    with suppress(NotCompilable):
        given = histories, [time for own in stops.values() for time, _ in own]
        return FilterRun(*filter_on_device(runner, space, series, times, *given, keep.particles))
    each = sum(part.numel() for part in blank if part is not None)
    parts, beliefs, space = [], {}, with_compiled_field(space)
    for run in chunks(len(histories), 16 * each, times.device):
        belief, outcomes = about(histories[run]), []
        step = replayed(
            lambda *given: runner.step(given[0], space, *given[1:]), times.device, len(times)
        )
        numbers = torch.arange(len(times), device=precise(space.Q).device).unsqueeze(1)
        with untracked(space):
            for number, row in enumerate(rows_of(space, series, times[:, run], runner.full_R)):
                belief, outcome = step(belief, row, numbers[number])
                outcomes.append(_kept_of(outcome, keep))
                for time, column in stops.get(number, ()):
                    if run.start <= column < run.stop:
                        beliefs[time] = belief.of_sequence(column - run.start)
                count(len(row.times))
        parts.append([torch.stack(part, 1).flatten(0, 1) for part in zip(*outcomes, strict=True)])
    return FilterRun(Filtered(*map(torch.cat, zip(*parts, strict=True))), beliefs)


def _stops(times: Tensor, keep: Keep) -> dict[int, list[tuple[int, int]]]:
    """Return for each round the steps whose beliefs are wanted, and their columns."""
    stops = defaultdict(list)
    if keep.beliefs:
        steps = times.cpu().numpy()
        for number, column in np.argwhere(np.isin(steps, [*keep.beliefs])).tolist():
            stops[number].append((int(steps[number, column]), column))
    return stops


def _kept_of(outcome: Filtered, keep: Keep) -> Filtered:
    """A view would hold on to the whole cloud or history."""
    count = None if keep.particles else 0
    return outcome._replace(
        mean=outcome.mean.clone(),
        particles=outcome.particles[:, :count].clone(),
        log_weights=outcome.log_weights[:, :count].clone(),
    )


def _in_kernel(
    kernel: CompiledFilter, first: Belief, times: Tensor, keep: Keep, count: Callable[[int], Any]
) -> FilterRun:
    columns, length = times.T.cpu().contiguous().numpy(), len(times)
    out = Outcomes.room(
        columns.size, kernel.sizes, particles=first.histories.shape[1] * keep.particles
    )
    arrays, device = as_arrays(first), first.histories.device
    # Ctrl-C is heard between two calls of the kernel.
    longest, beliefs = (
        CPU_CHUNK_ELEMENTS // (8 * sum(x[0].size for x in arrays if x is not None)) + 1,
        {},
    )
    wanted = np.isin(columns, [*keep.beliefs])

    def filter_columns(chosen: slice) -> None:
        run = kernel.run()
        for column in range(chosen.start, chosen.stop):
            belief, steps = [x if x is None else x[column] for x in arrays], columns[column]
            last = length - int((steps[::-1] >= 0).argmax())
            stops = {*range(0, last, longest), *(wanted[column].nonzero()[0] + 1).tolist(), last}
            for begin, end in pairwise(sorted(stops)):
                rows = slice(column * length + begin, column * length + end)
                belief = run(belief, steps[begin:end], begin, out.at(rows))
                count(end - begin)
                if wanted[column, end - 1]:
                    beliefs[int(steps[end - 1])] = as_belief(belief, device)

    side_by_side(
        filter_columns,
        chunks(len(columns), length * CPU_CHUNK_ELEMENTS // longest, torch.device("cpu")),
    )
    check_no_overflow(out.table)
    return FilterRun(as_filtered(out, device), beliefs)
