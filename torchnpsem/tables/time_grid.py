"""Records onto an even grid: absent rows become gaps, and a very long break a new sequence."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables import steps
from torchnpsem.tables.clock import Clock
from torchnpsem.tables.options import MOST_STEPS, Notify, ReadOptions, check_limit
from torchnpsem.tables.records import merge_repeats

# A break is over LONG_BREAK absent rows, or over SHORT_BREAK and more than the file has.
LONG_BREAK, SHORT_BREAK = 500, 100


@dataclass(frozen=True)
class TimeGrid:
    clock: Clock
    step: int

    def following(self, index: pd.Index, count: int) -> pd.Index:
        last = self.clock.ticks(index[-1:])[0]
        return self.clock.index(last + self.step * np.arange(1, count + 1))


def on_grid(
    frame: pd.DataFrame, options: ReadOptions, notify: Notify
) -> tuple[list[pd.DataFrame], TimeGrid]:
    clock = Clock.of(frame.index, options.every)
    ticks, filled = clock.ticks(frame.index), frame.notna().any(axis=1).to_numpy()
    filled = filled if filled.any() else ~filled
    if options.every is None:
        step = _find_step(clock, ticks, filled, frame, options.duplicates is not None)
    else:
        step = clock.parse_step(options.every)
    # A chosen step that is finer than the rows must not turn every spacing into a break.
    spacing = max(step, int(np.median(np.diff(ticks))) if len(ticks) > 1 else 0)
    runs = [run for run in _runs(ticks, spacing) if filled[run].any()]
    total = sum(int(ticks[run.stop - 1] - ticks[run.start]) // step + 1 for run in runs)
    longer = clock.describe(step * 10 ** len(str(total // MOST_STEPS)))
    remedy = f"Look for a mistyped time, or choose a longer step, such as --every {longer}"
    check_limit(total, MOST_STEPS, f"The number of steps of {clock.describe(step)}", remedy)

    sequences, moved, merged = [], 0, 0
    for run in runs:
        rows, times = frame.iloc[run][filled[run]], ticks[run][filled[run]]
        phase = steps.find_phase(times, step)
        slots = steps.nearest_slots(times, step, phase)
        moved += int((slots * step + phase != times).sum())
        rows = merge_repeats(rows.set_axis(slots), options.duplicates or "mean", lambda _: None)
        merged += len(slots) - len(rows)
        first = min(slots[0], -((phase - ticks[run.start]) // step))
        last = max(slots[-1], (ticks[run.stop - 1] - phase) // step)
        every_slot = np.arange(first, last + 1)
        index = clock.index(every_slot * step + phase)
        if clock.kind == "months" and len(slots) == len(rows):
            # A calendar's rows are not evenly spaced in any case, so they keep their own times.
            own = pd.Series(frame.index[run][filled[run]], slots).reindex(every_slot)
            index = pd.DatetimeIndex(own.fillna(pd.Series(index, every_slot)), name="time")
        sequences.append(
            (rows if len(rows) == len(index) else rows.reindex(every_slot)).set_axis(index)
        )

    count = sum(map(len, sequences))
    notify(f"step {clock.describe(step)}: {count} steps in {len(sequences)} sequence(s)")
    if moved:
        notify(f"moved {moved} rows to the nearest step")
    if merged:
        notify(
            f"{merged} rows share a step with another; their {options.duplicates or 'mean'} is used"
        )
    for sequence in [part for part in sequences if len(part) == 1 < len(sequences)][:5]:
        notify(f"the row at {sequence.index[0]} is far from all others. Is its time mistyped?")
    return sequences, TimeGrid(clock, step)


def _runs(ticks: np.ndarray, step: int) -> list[slice]:
    absent = np.diff(ticks) // step
    breaks = np.flatnonzero(absent > min(LONG_BREAK, max(SHORT_BREAK, len(ticks)))) + 1
    edges = [0, *breaks.tolist(), len(ticks)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _find_step(
    clock: Clock, ticks: np.ndarray, filled: np.ndarray, frame: pd.DataFrame, may_merge: bool
) -> int:
    if len(ticks) < 2:
        example = "1" if clock.kind == "numbers" else "1h"
        raise InputError(
            f"The file has a single row, so it shows no step. Give one, as --every {example}."
        )
    if filled.all() and not np.ptp(np.diff(ticks)) and ticks[1] > ticks[0]:
        return int(ticks[1] - ticks[0])
    # The rows with values decide; if they are too few to show a step, all rows do.
    candidates = steps.candidate_steps(ticks[filled]) if filled.sum() > 2 else []
    candidates += [] if candidates and filled.all() else steps.candidate_steps(ticks)
    row_spacing = int(np.median(np.diff(ticks)))
    for step in candidates:
        runs = [run for run in _runs(ticks, max(step, row_spacing)) if filled[run].any()]
        parts = ((ticks[run][filled[run]], frame.iloc[run][filled[run]]) for run in runs)
        if all(_holds(times, rows, step, may_merge) for times, rows in parts):
            return step
    spacings = pd.Series(frame.index[1:] - frame.index[:-1])
    raise InputError(
        f"The rows are not evenly spaced: they lie from {spacings.min()} to {spacings.max()} "
        f"apart, typically {spacings.median()}. Choose a step, such as "
        f"--every {clock.describe(steps.round_step(ticks, clock.kind))} and values within one step "
        "are then averaged."
    )


def _holds(times: np.ndarray, rows: pd.DataFrame, step: int, may_merge: bool) -> bool:
    phase = steps.find_phase(times, step)
    if not steps.fits(times, step, phase):
        return False
    slots = steps.nearest_slots(times, step, phase)
    if may_merge or np.diff(slots).all():
        return True
    groups = rows.groupby(slots)
    return not (groups.min() < groups.max()).to_numpy().any()
