"""Records onto an even grid, with their covariates joined on time.

Absent rows become gaps, and a very long break begins a new sequence.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError, listed
from torchnpsem.io.containers import comparable
from torchnpsem.io.merging import coarsened, is_angle, merged, rows_per_step, rule_for
from torchnpsem.io.options import MOST_STEPS, Caution, Notify, ReadOptions, check_limit
from torchnpsem.io.ticks import (
    JITTER,
    Ticks,
    candidate_steps,
    find_phase,
    fits,
    nearest_slots,
    round_step,
    steps_in,
)

# A break is over LONG_BREAK absent rows, or over SHORT_BREAK and more than the file has.
LONG_BREAK, SHORT_BREAK = 500, 100
# Filling crosses a break of so many steps, or as many as there are rows. A mistyped year is longer.
LONGEST_BRIDGE = 5000
# A step is coarser than the rows from this many times their spacing.
COARSER = 1.5
MOST_NAMED_BREAKS = 5


@dataclass(frozen=True)
class TimeGrid:
    clock: Ticks
    step: int

    def following(self, index: pd.Index, count: int) -> pd.Index:
        # Such as the last weekday of each month, which is no fixed day.
        if self.clock.kind == "months" and (offset := _calendar_of(index, self.step)):
            return pd.date_range(index[-1], periods=count + 1, freq=offset, name="time")[1:]
        last = self.clock.ticks(index[-1:])[0]
        return self.clock.index(last + self.step * np.arange(1, count + 1))

    def ends(self, index: pd.Index) -> pd.Index:
        return self.clock.index(self.clock.ticks(index) + self.step)

    def steps_in(self, length: str, flag: str) -> float:
        seconds = (
            86400 * self.step if self.clock.kind == "weekdays" else self.clock.seconds(self.step)
        )
        return steps_in(length, flag, seconds)


def _calendar_of(index: pd.Index, months: int) -> Any:
    offsets = (pd.offsets.BMonthEnd(months), pd.offsets.BMonthBegin(months))
    return next(
        (x for x in offsets if len(index) > 3 and all(map(x.is_on_offset, index[-24:]))), None
    )


class Gridded(NamedTuple):
    sequences: list[pd.DataFrame]
    grid: TimeGrid
    places: np.ndarray  # of each record among all the steps; -1 if it is empty, and beside them


class _Run(NamedTuple):
    rows: slice
    phase: int


def on_grid(frame: pd.DataFrame, options: ReadOptions, notify: Notify) -> Gridded:
    clock = Ticks.of(frame.index, options.every)
    ticks = clock.ticks(frame.index)
    filled = ~np.logical_and.reduce([np.isnan(column.to_numpy()) for _, column in frame.items()])
    filled = filled if filled.any() and not options.every_row else np.ones_like(filled)
    if options.every is None:
        step = _find_step(clock, ticks, filled, frame, options.duplicates is not None)
    else:
        step = clock.parse_step(options.every)
    if (np.diff(ticks) == step).all():
        notify(f"step {clock.describe(step)}: {len(frame)} steps in 1 sequence(s)")
        index = clock.index(ticks) if clock.kind in ("numbers", "weekdays") else frame.index
        return Gridded([frame.set_axis(index)], TimeGrid(clock, step), np.arange(len(frame)))
    asked = options.every is not None and filled.sum() > 1
    coarser = asked and step > COARSER * np.median(np.diff(ticks[filled]))
    grid = TimeGrid(clock.of_whole_periods() if coarser else clock, step)
    origin = clock.origin(frame.index[:1]) % step if coarser else None
    runs = _placed_runs(ticks, filled, grid, origin, options.bridges)
    total = sum(int(np.ptp(ticks[run.rows])) // step + 1 for run in runs)
    longer = clock.describe(step * 10 ** len(str(total // MOST_STEPS)))
    remedy = f"Look for a mistyped time, or choose a longer step, such as --every {longer}"
    check_limit(total, MOST_STEPS, f"The number of steps of {clock.describe(step)}", remedy)

    sequences: list[pd.DataFrame] = []
    places, moved, merged = np.full(len(frame), -1), 0, 0
    for run, phase in runs:
        own, times = filled[run], ticks[run]
        slots = (times - phase) // step if coarser else nearest_slots(times, step, phase)
        moved += 0 if coarser else int((slots * step + phase != times)[own].sum())
        first = min(slots[own][0], -((phase - times[0]) // step))
        last = max(slots[own][-1], (times[-1] - phase) // step)
        index = grid.clock.index(np.arange(first, last + 1) * step + phase)
        slots, before = slots - first, sum(map(len, sequences))
        places[run] = np.where((slots >= 0) & (slots < len(index)), before + slots, -1)
        rows, slots = (frame.iloc[run], slots) if own.all() else (frame.iloc[run][own], slots[own])
        if coarser or not np.diff(slots).all():
            begins = index[np.unique(slots)]
            due = rows_per_step(rows.index, begins, grid.ends(begins)) if coarser else None
            rows = coarsened(rows, slots, due, options, notify)
            merged += len(slots) - len(rows)
        else:
            if clock.kind == "months":
                # A calendar's rows are not evenly spaced in any case, so they keep their own times.
                kept = pd.Series(rows.index, slots).reindex(range(len(index)))
                index = pd.DatetimeIndex(kept.fillna(pd.Series(index)), name="time")
            rows = rows.set_axis(slots)
        values = np.full((len(index), rows.shape[1]), np.nan, order="F")
        for place, (_, column) in enumerate(rows.items()):
            values[:, place][rows.index] = column.to_numpy()
        sequences.append(pd.DataFrame(values, index, rows.columns, copy=False))

    count = sum(map(len, sequences))
    notify(f"step {clock.describe(step)}: {count} steps in {len(sequences)} sequence(s)")
    if moved:
        notify(f"moved {moved} rows to the nearest step")
    if merged:
        rules = " or ".join(sorted({rule_for(column, options) for _, column in frame.items()}))
        notify(f"{merged} rows share a step with another; their {rules} is used (--how overrules)")
    _notice_breaks(sequences, bool(options.bridges), notify)
    return Gridded(sequences, grid, places)


def _placed_runs(
    ticks: np.ndarray,
    filled: np.ndarray,
    grid: TimeGrid,
    origin: int | None,
    bridges: bool | str | None,
) -> list[_Run]:
    """Cut at the breaks. With `bridges`, join again those that keep their phase across one."""
    step, runs = grid.step, list[_Run]()
    longest: float = max(LONGEST_BRIDGE, len(ticks)) if bridges else 0
    longest = max(longest, grid.steps_in(bridges, "--max-gap") if isinstance(bridges, str) else 0)
    # A chosen step that is finer than the rows must not turn every spacing into a break.
    for rows in _runs(ticks, max(step, _usual_spacing(ticks))):
        if not len(times := ticks[rows][filled[rows]]):
            continue
        near = runs and (ticks[rows.start] - ticks[runs[-1].rows.stop - 1]) // step <= longest + 1
        if near and (origin is not None or fits(times, step, runs[-1].phase)):
            runs[-1] = runs[-1]._replace(rows=slice(runs[-1].rows.start, rows.stop))
        else:
            runs.append(_Run(rows, find_phase(times, step) if origin is None else origin))
    return runs


def _notice_breaks(sequences: list[pd.DataFrame], filling: bool, notify: Notify) -> None:
    for sequence in [part for part in sequences if len(part) == 1 < len(sequences)][:5]:
        notify(
            Caution(f"the row at {sequence.index[0]} is far from all others. Is its time mistyped?")
        )
    breaks = [f"{a.index[-1]} to {b.index[0]}" for a, b in pairwise(sequences)]
    if breaks:
        notify(
            f"{len(breaks)} long break(s) are not filled, and get no rows: "
            + listed(breaks, MOST_NAMED_BREAKS)
            + ". A --max-gap as long fills those that keep to the grid" * filling
        )


def _usual_spacing(ticks: np.ndarray) -> int:
    spacings = np.diff(ticks)
    return int(np.median(spacings[:: 1 + len(spacings) // 10_007])) if len(spacings) else 0


def _runs(ticks: np.ndarray, step: int) -> list[slice]:
    absent = np.diff(ticks) // step
    breaks = np.flatnonzero(absent > min(LONG_BREAK, max(SHORT_BREAK, len(ticks)))) + 1
    edges = [0, *breaks.tolist(), len(ticks)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _find_step(
    clock: Ticks, ticks: np.ndarray, filled: np.ndarray, frame: pd.DataFrame, may_merge: bool
) -> int:
    if len(ticks) < 2:
        example = "1" if clock.kind == "numbers" else "1h"
        raise InputError(
            f"The file has a single row, so it shows no step. Give one, as --every {example}."
        )
    if len(exact := np.diff(ticks if filled.all() else ticks[filled])) > 1 or filled.all():
        # The usual case, found without sorting: all rows lie exactly on the commonest spacing.
        least = int(exact.min())
        if (
            least > 0
            and 2 * (exact == least).sum() > len(exact)
            and not (exact[exact > least] % least).any()
        ):
            return least
    # The rows with values decide; if they are too few to show a step, all rows do.
    candidates = candidate_steps(ticks[filled]) if filled.sum() > 2 else []
    candidates += [] if candidates and filled.all() else candidate_steps(ticks)
    row_spacing = _usual_spacing(ticks)
    for step in candidates:
        runs = [run for run in _runs(ticks, max(step, row_spacing)) if filled[run].any()]
        parts = ((ticks[run][filled[run]], frame.iloc[run][filled[run]]) for run in runs)
        if all(_holds(times, rows, step, may_merge) for times, rows in parts):
            return step
    spacings = pd.Series(frame.index[1:] - frame.index[:-1])
    raise InputError(
        f"The rows are not evenly spaced: they lie from {spacings.min()} to {spacings.max()} "
        f"apart, typically {spacings.median()}. Choose a step, such as "
        f"--every {clock.describe(round_step(ticks, clock.kind))} and values within one step "
        "are then averaged; or take each row as a step, with --time none."
    )


def _holds(times: np.ndarray, rows: pd.DataFrame, step: int, may_merge: bool) -> bool:
    phase = find_phase(times, step)
    if not fits(times, step, phase):
        return False
    slots = nearest_slots(times, step, phase)
    if may_merge or np.diff(slots).all():
        return True
    groups = rows.groupby(slots)
    return not (groups.min() < groups.max()).to_numpy().any()


# Past its ends a covariate is held for so many steps, or while it moves by this share of its
# spread.
HELD_STEPS, HELD_SHARE = 3, 0.2
# The bands do not allow for its holes, so no more of the steps may lie deep in those.
MOST_GUESSED_SHARE = 0.2


def join_covariates(
    records: pd.DataFrame, index: pd.Index, grid: TimeGrid, options: ReadOptions, notify: Notify
) -> pd.DataFrame:
    """Interpolate linearly in time, holding the first and last values a little past the ends.

    One that has several values in a step is first taken to that step.
    """
    wanted, joined = _positions(index, records.index), {}
    zone, own_zone = (getattr(times, "tz", None) for times in (index, records.index))
    if (zone is None) != (own_zone is None) and index.dtype.kind == records.index.dtype.kind:
        raise InputError(
            "Of the series and its covariates, only one names a time zone. Give the other's, as "
            "--timezone UTC."
        )
    records = records if zone is None else records.tz_convert(zone)
    for name in records:
        column = records[name].dropna()
        if column.empty:
            raise InputError(f"The covariate {name!r} has no values. Leave it out of --covariates.")
        column = _at_the_step(column, index, grid, options, notify)
        known = _positions(column.index, index)
        step = _positions(grid.ends(index[:1]), index)[0] - wanted[0]
        after = np.searchsorted(known, wanted)
        away = np.minimum(
            *(abs(known[x.clip(0, len(known) - 1)] - wanted) for x in (after - 1, after))
        )
        outside, far = (
            (wanted < known[0]) | (wanted > known[-1]),
            away > (HELD_STEPS + JITTER) * step,
        )
        lost = far if far.mean() > MOST_GUESSED_SHARE else far & outside
        if lost.any() and _moves_within(np.median(away[lost]), known, column):
            raise InputError(
                f"The covariate {name.strip()!r} has no value near {lost.sum()} steps, the first "
                f"at {index[lost][0]}. Give it for those, or leave out their rows; or model it as "
                "a column, which may have gaps."
            )
        holes = int((away > JITTER * step).sum())
        if holes:
            ends = f", {outside.sum()} of them past its ends by the nearest value"
            notify(
                Caution(
                    f"covariate {name!r}: filled {holes} of {len(index)} steps by interpolation"
                    + ends * bool(outside.any())
                )
            )
        if is_angle(column, options):
            joined[name] = np.interp(wanted, known, np.unwrap(column.to_numpy(), period=360)) % 360
        else:
            joined[name] = np.interp(wanted, known, column.to_numpy())
    return pd.DataFrame(joined, index=index)


def _moves_within(length: float, times: np.ndarray, column: pd.Series) -> bool:
    """Within its own spacing, a coarse covariate says no more between its rows than past them."""
    if 2 * length > np.ptp(times):
        return True
    values, early = column.to_numpy(), times + length <= times[-1]
    changes = np.interp(times[early] + length, times, values) - values[early]
    return length > np.median(np.diff(times)) and np.mean(changes**2) > HELD_SHARE**2 * values.var()


def _at_the_step(
    column: pd.Series, index: pd.Index, grid: TimeGrid, options: ReadOptions, notify: Notify
) -> pd.Series:
    """Give each step the values from its own time up to the next step's."""
    ticks, begins = grid.clock.ticks(column.index), grid.clock.ticks(index)
    slots = np.searchsorted(begins, ticks, "right") - 1
    inside = (slots >= 0) & (ticks < begins[slots] + grid.step)
    if inside.sum() < 2 or grid.step <= COARSER * np.median(np.diff(ticks)):
        return column
    rule, slots = rule_for(column, options), slots[inside]
    found = merged(column[inside], slots, rule, options)
    times = index[found.index]
    whole = TimeGrid(grid.clock.of_whole_periods(), grid.step)
    starts = whole.clock.index(begins[found.index])
    due = rows_per_step(column.index, starts, whole.ends(starts)) if rule == "sum" else None
    shares = 1.0 if due is None else np.minimum(np.bincount(slots)[found.index] / due, 1)
    short = np.sum(np.less(shares, 1))
    notify(
        Caution(
            f"covariate {column.name!r} has a finer step; each step gets the {rule} of its values "
            "(--how overrules)" + f", scaled up in {short} that lack some" * bool(short)
        )
    )
    return (found / shares).set_axis(times)


def reaches(records: pd.DataFrame, index: pd.Index) -> bool:
    """Whether every covariate has a value at or after the last time of `index`."""
    ends = [records[name].dropna().index[-1:] for name in records]
    return all(_positions(end, index)[0] >= _positions(index, end)[-1] for end in ends)


def _positions(index: pd.Index, other: pd.Index) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex) != isinstance(other, pd.DatetimeIndex):
        raise InputError(
            "Only one of the two files has dates, so they cannot be joined. Give both dates."
        )
    if isinstance(index, pd.DatetimeIndex):
        return index.as_unit("us").asi8.astype(np.float64)
    return index.to_numpy(np.float64)


# So few last rows, so many steps after all the others, may well have a mistyped time.
MOST_STRAYS, STRAY_STEPS = 3, 30


def check_no_strays(times: pd.Index, grid: TimeGrid) -> None:
    """A forecast starts from the last of these `times`."""
    absent = np.diff(grid.clock.ticks(times)) // grid.step
    earlier, last = absent[:-MOST_STRAYS], absent[-MOST_STRAYS:]
    if len(earlier) and last.max() > max(STRAY_STEPS, 3 * earlier.max()):
        raise InputError(
            f"The row at {times[last.argmax() - MOST_STRAYS]} lies {last.max():,} steps after the "
            "others, and the forecast would start from there. Correct its time; or if that is "
            "right, add empty rows for the steps before it."
        )


def following_index(index: pd.Index | None, length: int, steps: int) -> pd.Index:
    """Continue an index of times or numbers; any other continues as step numbers."""
    times = None if index is None else comparable(index)
    if (
        index is None
        or times is None
        or len(times) < 2
        or times.dtype.kind not in "iufM"
        or not times.is_monotonic_increasing
        or not times.is_unique
    ):
        first = index[-1] + 1 if isinstance(index, pd.RangeIndex) and index.step == 1 else length
        return pd.RangeIndex(first, first + steps)
    clock = Ticks.of(times, None)
    step = int(np.quantile(np.diff(clock.ticks(times)), 0.5, method="lower"))
    return spelled_like(TimeGrid(clock, step).following(times, steps), index)


def spelled_like(times: pd.Index, labels: pd.Index) -> pd.Index:
    """Give times the type, the zone and the name of the user's `labels`, if those are times."""
    if isinstance(labels, pd.PeriodIndex):
        times = times.tz_localize(None).to_period(labels.freq)
    elif isinstance(labels, pd.TimedeltaIndex):
        times = times - pd.Timestamp(0) if times.dtype.kind == "M" else pd.to_timedelta(times, "s")
    elif isinstance(labels, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
        times = times.tz_convert(labels.tz) if labels.tz else times.tz_localize(None)
        with suppress(ValueError):  # Nanoseconds end in 2262.
            times = times.as_unit(labels.unit)
    elif labels.inferred_type == "date":
        times = pd.Index(times.date)
    elif labels.dtype.kind != times.dtype.kind and labels.inferred_type != "string":
        return times
    return times.rename(labels.name)
