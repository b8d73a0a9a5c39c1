"""A file's rows as numbers and times, in time order, before they are put on a grid."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables.cells import find_column, rejoined
from torchnpsem.tables.codes import blank_codes
from torchnpsem.tables.dates import Times
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.numbers import BELOW, below_a_limit, indicators, to_numbers
from torchnpsem.tables.options import Notify, ReadOptions
from torchnpsem.tables.stations import check_one_station, labels_in, selected
from torchnpsem.tables.time_columns import find_times


@dataclass(frozen=True)
class Records:
    values: pd.DataFrame  # float64; the index is the time, or the row's number
    timed: bool
    day_first: bool | None


def records_in(
    grid: Grid,
    columns: Sequence[str] | None,
    options: ReadOptions,
    notify: Notify,
    worded: Collection[str] = (),
) -> dict[str | None, Records]:
    """Read `columns`, under the spelling asked for; or if None, every column of numbers.

    There are records for each label under `options.by`, or else one set. Columns among `worded` may
    hold words, and then become a column of ones and zeros for each word.
    """
    grid = selected(grid, options.where or (), notify)
    columns = columns and rejoined(columns, grid.names)
    chosen = {name: find_column(name, grid.names) for name in columns or ()}
    if len(set(chosen.values())) < len(columns or ()):
        raise InputError(f"A column is named twice in {list(columns or ())}. Name each once.")
    by = [] if options.by is None else [find_column(options.by, grid.names)]
    times, time_columns = find_times(grid, [*chosen.values(), *by], options, notify)
    others = [
        column for column in grid.cells if column not in (*time_columns, *chosen.values(), *by)
    ]
    if columns is None:
        chosen = {_distinct(grid.names, column): column for column in others}
    frame = _numbers(grid, chosen, columns is not None, worded, options, notify)
    groups: dict[Any, Any] = {None: slice(None)}
    if by:
        labels = labels_in(grid.cells[by[0]])
        groups = labels.groupby(labels.to_numpy(), sort=False).indices
        groups = {
            label: groups[label]
            for label in labels.unique()
            if frame.iloc[groups[label]].notna().any(axis=None)
        }
    if times is None:
        notify("no time column: each row is one step")
        parts = {label: frame.iloc[rows].reset_index(drop=True) for label, rows in groups.items()}
        return {
            label: Records(part.rename_axis("time"), False, None) for label, part in parts.items()
        }
    source = ", ".join(repr(grid.names[column]) for column in time_columns)
    notify(f"time from {source}" + (", in UTC" if times.in_utc else ""))
    if not by and options.duplicates is None:
        check_one_station(grid, others, times.values, frame, notify)
    found = {}
    for label, rows in groups.items():
        own = replace(times, values=times.values[rows]), grid.cells[time_columns].iloc[rows]
        part = merge_repeats(
            _in_time_order(frame.iloc[rows], *own, notify), options.duplicates, notify
        )
        found[label] = Records(part, True, times.day_first)
    return found


def _numbers(
    grid: Grid,
    chosen: dict[str, int],
    asked: bool,
    worded: Collection[str],
    options: ReadOptions,
    notify: Notify,
) -> pd.DataFrame:
    values: dict[str, np.ndarray] = {}
    for name, column in chosen.items():
        try:
            numbers = to_numbers(grid.cells[column], name, grid.decimal, options, notify)
        except InputError as error:
            if name in worded and (
                words := indicators(grid.cells[column], name, options.missing or ())
            ):
                notify(f"{name!r} holds words, which become the columns {list(words)}")
                values |= words
            elif asked:
                raise
            else:
                notify(f"left out: {error}")
            continue
        values[name] = blank_codes(numbers, name, options.missing, notify)
        if options.below_limit == "censored" and (below := below_a_limit(grid.cells[column])).any():
            if name in worded:
                notify(
                    f"{name!r} is a covariate, so its values below a limit are taken as the limit"
                )
            else:
                values[name + BELOW] = np.where(np.isnan(values[name]), np.nan, below)
    if not values:
        raise InputError("No column holds numbers. Check that this is the data file.")
    return pd.DataFrame(values, index=grid.cells.index, copy=False)


def merge_repeats(frame: pd.DataFrame, rule: str | None, notify: Notify) -> pd.DataFrame:
    """Make one row of those that share a time. Different values need a `rule`."""
    if frame.index.is_unique:
        return frame
    groups = frame.groupby(level=0, sort=False)
    lowest, highest = groups.min(), groups.max()
    clashes = np.argwhere((lowest < highest).to_numpy())
    if len(clashes) and rule is None:
        row, column = clashes[0]
        raise InputError(
            f"Column {frame.columns[column]!r} has two values for the time {lowest.index[row]}: "
            f"{lowest.iat[row, column]:g} and {highest.iat[row, column]:g}. If the file mixes "
            "stations or repeats an hour of summer time, mend that; or choose with --duplicates "
            "first, last or mean."
        )
    how = f", taking the {rule} where they differ" if len(clashes) else ""
    notify(f"merged {len(frame) - len(lowest)} rows that repeat a time{how}")
    return groups.agg(rule) if len(clashes) else lowest


def _distinct(names: list[str], column: int) -> str:
    return names[column] if names.count(names[column]) == 1 else f"{names[column]} ({column + 1})"


def _in_time_order(
    frame: pd.DataFrame, times: Times, cells: pd.DataFrame, notify: Notify
) -> pd.DataFrame:
    unread = pd.isna(times.values)
    lost = unread & frame.notna().to_numpy().any(1) if unread.any() else unread
    if lost.any() or unread.all():
        row = int(lost.argmax())
        written = " ".join(str(cell) for cell in cells.iloc[row].dropna())
        raise InputError(
            f"Line {frame.index[row]} has values, but its time {written[:60]!r} cannot be read. "
            "Correct or remove the line; or check --day-first, --month-first and --time."
        )
    index = pd.Index(times.values, name="time")
    frame = frame.set_axis(index.tz_localize("UTC") if times.in_utc else index)
    frame = frame[~unread] if unread.any() else frame
    if not frame.index.is_monotonic_increasing:
        newest_first = frame.index.is_monotonic_decreasing
        notify(
            "rows are newest first" if newest_first else "rows are out of order, and were sorted"
        )
        frame = frame.sort_index(kind="stable")
    return frame
