"""A table's rows as numbers and times, in time order, before they are put on a grid."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import Grid, find_column, matches, rejoined
from torchnpsem.io.dates import Times, in_zone
from torchnpsem.io.merging import merge_repeats
from torchnpsem.io.numbers import BELOW, below_a_limit, blank_codes, indicators, to_numbers
from torchnpsem.io.options import NONE, Notify, ReadOptions
from torchnpsem.io.stations import check_one_station, labels_as_spelled
from torchnpsem.io.ticks import unrounded
from torchnpsem.io.time_columns import find_times


@dataclass(frozen=True)
class Roles:
    """What the columns of a grid are."""

    values: dict[str, int]  # by the name that each is given
    times: Times | None
    time_columns: list[int]
    by: list[int]
    asked: bool  # whether the values were named, or are all that may hold numbers
    width: int = 0  # of a frame: its own columns, which its index and its covariates follow
    any_order: bool = (
        False  # whether sites go by their labels, so that the rows' order is no matter
    )


@dataclass(frozen=True)
class Records:
    values: pd.DataFrame  # float64; the index is the time, or the row's number
    timed: bool
    day_first: bool | None
    rows: np.ndarray  # the grid's rows that they come from, in time order
    places: np.ndarray  # of each of those among the values


def roles_in(
    grid: Grid,
    columns: Sequence[str] | None,
    options: ReadOptions,
    notify: Notify,
    not_times: Collection[int] = (),
) -> Roles:
    """Find `columns`, under the spelling asked for. None are all but the times and the labels."""
    columns = columns and rejoined(columns, grid.names)
    chosen = {name: find_column(name, grid.names) for name in columns or ()}
    if len(set(chosen.values())) < len(columns or ()):
        raise InputError(f"A column is named twice in {list(columns or ())}. Name each once.")
    by = []
    if options.by not in (None, NONE):
        names = [options.by] if matches(options.by, grid.names) else options.by.split(",")
        by = [find_column(name.strip(), grid.names) for name in names]
    times, time_columns = find_times(grid, [*chosen.values(), *by, *not_times], options, notify)
    if options.timezone is not None and (times is None or times.values.dtype.kind != "M"):
        raise InputError("--timezone is for dates, and none were found. Name them with --time.")
    if columns is None:
        others = [column for column in grid.cells if column not in (*time_columns, *by)]
        chosen = {distinct_name(grid.names, column): column for column in others}
    return Roles(chosen, times, time_columns, by, columns is not None)


def records_in(
    grid: Grid, roles: Roles, options: ReadOptions, notify: Notify, worded: Collection[str] = ()
) -> dict[str | None, Records]:
    """Return records for each label under `options.by`, or else one set.

    Columns among `worded` may hold words, and then become a column of ones and zeros for each word.
    """
    frame, times = _numbers(grid, roles.values, roles.asked, worded, options, notify), roles.times
    groups: dict[Any, np.ndarray] = {None: np.arange(len(frame))}
    if roles.by:
        labels = labels_as_spelled(grid, roles.by[0])
        for column in roles.by[1:]:
            labels = labels + ", " + labels_as_spelled(grid, column)
        groups, seen = labels.groupby(labels.to_numpy()).indices, frame.notna().to_numpy().any(1)
        order = sorted(groups) if roles.any_order else labels.unique()
        groups = {label: groups[label] for label in order if seen[groups[label]].any()}
        if not groups:
            raise InputError(f"{list(frame)} have no values. Choose other columns.")
    elif not (options.duplicates or options.by) and (times is not None or options.time is None):
        taken = [*roles.time_columns, *(roles.values.values() if roles.asked else ())]
        others = [column for column in grid.cells if column not in taken]
        order = groups[None] if times is None else times.values
        check_one_station(grid, others, order, frame)
    if times is None:
        notify("no time column: each row is one step")
        return {
            label: Records(
                frame.iloc[rows].reset_index(drop=True).rename_axis("time"),
                False,
                None,
                rows,
                np.arange(len(rows)),
            )
            for label, rows in groups.items()
        }
    source = ", ".join(repr(grid.names[column]) for column in roles.time_columns)
    zone = options.timezone or ("UTC" if times.in_utc else None)
    notify(f"time from {source}" + (f", in {zone}" if zone else ""))
    _check_read(frame, times, grid.cells[roles.time_columns])
    return {
        label: _in_time_order(frame, times, rows, options, notify) for label, rows in groups.items()
    }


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


def distinct_name(names: list[str], column: int) -> str:
    return names[column] if names.count(names[column]) == 1 else f"{names[column]} ({column + 1})"


def _check_read(frame: pd.DataFrame, times: Times, cells: pd.DataFrame) -> None:
    unread = pd.isna(times.values)
    lost = unread & frame.notna().to_numpy().any(1) if unread.any() else unread
    if lost.any() or unread.all():
        row = int(lost.argmax())
        written = " ".join(str(cell) for cell in cells.iloc[row].dropna())
        raise InputError(
            f"Line {frame.index[row]} has values, but its time {written[:60]!r} cannot be read. "
            "Correct or remove the line; or check --day-first, --month-first and --time."
        )


def _in_time_order(
    frame: pd.DataFrame, times: Times, rows: np.ndarray, options: ReadOptions, notify: Notify
) -> Records:
    unread = pd.isna(times.values)
    rows = rows[~unread[rows]] if unread.any() else rows
    whole = len(rows) == len(frame)
    index = pd.Index(times.values if whole else times.values[rows], name="time")
    if times.in_utc:
        index = index.tz_localize("UTC").tz_convert(options.timezone or "UTC")
    elif options.timezone is not None:
        index = in_zone(index, options.timezone, notify)
    frame = (frame if whole else frame.iloc[rows]).set_axis(index)
    if not index.is_monotonic_increasing:
        newest_first = index.is_monotonic_decreasing
        notify(
            "rows are newest first" if newest_first else "rows are out of order, and were sorted"
        )
        order = index.argsort(kind="stable")
        frame, rows = frame.iloc[order], rows[order]
    if (even := unrounded(frame.index, options.every)) is not frame.index:
        notify("the times are rounded, and are read as the even ones that they come from")
        frame = frame.set_axis(even)
    values = merge_repeats(frame, options, notify)
    places = np.arange(len(rows)) if values is frame else pd.factorize(frame.index)[0]
    return Records(values, True, times.day_first, rows, places)
