"""A file's rows as numbers and times, in time order, before they are put on a grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import find_column, folded, kind_of
from torchnpsem.io.codes import blank_codes
from torchnpsem.io.dates import Times
from torchnpsem.io.numbers import to_numbers
from torchnpsem.io.options import Notify, ReadOptions
from torchnpsem.io.sources import open_source
from torchnpsem.io.text import Grid
from torchnpsem.io.time_columns import find_times

MOST_FOOTER_ROWS = 30
TOTALS = re.compile(r"(sum|total|mean|average|avg|min|max|std|count|end)\w*\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Records:
    values: pd.DataFrame  # float64; the index is the time, or the row's number
    timed: bool
    day_first: bool | None


def read_records(
    path: Path, columns: Sequence[str] | None, options: ReadOptions, notify: Notify
) -> Records:
    """Read `columns`, under the spelling asked for; or if None, every column of numbers."""
    grid = _without_other_rows(open_source(path, columns or (), options, notify), notify)
    chosen = {name: find_column(name, grid.names) for name in columns or ()}
    if len(set(chosen.values())) < len(columns or ()):
        raise InputError(f"A column is named twice in {list(columns or ())}. Name each once.")
    times, time_columns = find_times(grid, chosen.values(), options, notify)
    if columns is None:
        others = [column for column in grid.cells if column not in time_columns]
        chosen = {_distinct(grid.names, column): column for column in others}
    values = {}
    for name, column in chosen.items():
        try:
            missing, forced = options.missing or (), options.decimal is not None
            numbers = to_numbers(grid.cells[column], name, grid.decimal, missing, forced)
        except InputError as error:
            if columns is not None:
                raise
            notify(f"left out: {error}")
            continue
        values[name] = blank_codes(numbers, name, options.missing, notify)
    if not values:
        raise InputError("No column holds numbers. Check that this is the data file.")
    frame = pd.DataFrame(values, index=grid.cells.index, copy=False)
    if times is None:
        notify("no time column: each row is one step")
        return Records(frame.reset_index(drop=True).rename_axis("time"), False, None)
    source = ", ".join(repr(grid.names[column]) for column in time_columns)
    notify(f"time from {source}" + (", in UTC" if times.in_utc else ""))
    frame = _in_time_order(frame, times, grid.cells[time_columns], notify)
    return Records(merge_repeats(frame, options.duplicates, notify), True, times.day_first)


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


def _without_other_rows(grid: Grid, notify: Notify) -> Grid:
    """Drop repeated headers, and closing remarks, totals and empty rows at the end."""
    cells = grid.cells
    textual = [column for column in cells if cells[column].dtype.kind == "O"]
    repeated = np.zeros(len(cells), bool)
    for column in textual:
        name = grid.names[column]
        repeated |= cells[column].isin([name, f"#{name}"]).to_numpy()
    for row in np.flatnonzero(repeated):
        spelled = [folded(str(cell)) for cell in cells.iloc[row]]
        repeated[row] = 2 * sum(map(str.__eq__, spelled, map(folded, grid.names))) > len(spelled)
    filled = np.flatnonzero(cells.notna().any(axis=1).to_numpy())
    if not len(filled):
        raise InputError("The table has no values. Check the download.")
    # Beside other columns, empty rows at the end are a spreadsheet's leftovers.
    end = len(cells) if cells.shape[1] == 1 else filled[-1] + 1
    starts_with_value = kind_of(str(cells.iat[filled[0], 0])) != "text"
    for row in filled[::-1][:MOST_FOOTER_ROWS]:
        texts = [str(cell) for cell in cells.iloc[row].dropna()]
        labelled = starts_with_value and kind_of(str(cells.iat[row, 0])) == "text"
        remark = labelled and (TOTALS.fullmatch(texts[0]) or not texts[0][0].isdigit())
        if row == filled[0] or not (remark or all(kind_of(text) == "text" for text in texts)):
            break
        notify(f"skipped line {cells.index[row]}, which is not data: {texts[0][:40]!r}")
        end = filled[filled < row][-1] + 1
    if repeated.any():
        notify(f"skipped {repeated.sum()} repeated header line(s)")
        return Grid(grid.names, cells.iloc[:end][~repeated[:end]], grid.decimal)
    return Grid(grid.names, cells.iloc[:end], grid.decimal)


def _in_time_order(
    frame: pd.DataFrame, times: Times, cells: pd.DataFrame, notify: Notify
) -> pd.DataFrame:
    unread = pd.isna(times.values)
    lost = unread & frame.notna().any(axis=1).to_numpy()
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
