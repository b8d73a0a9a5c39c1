"""A frame to a `Table`, by the code that reads files."""

import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import Grid, find_column, kind_of, matches
from torchnpsem.io.containers import (
    aligned,
    as_array,
    as_numbers,
    censored,
    censored_in,
    comparable,
    stamps_of,
)
from torchnpsem.io.options import Caution, Notify, ReadOptions
from torchnpsem.io.records import Roles, roles_in
from torchnpsem.io.stations import SeveralSeries
from torchnpsem.io.table import Table, table_in

UNTIMED = ("none",)
# Ends a covariate's name while it stands among y's columns. Names match whatever their spaces.
APART = " "


def table_of(
    frame: pd.DataFrame,
    columns: Sequence[str] | None,
    covariates: Any,
    options: ReadOptions,
    notify: Notify,
) -> Table:
    """Read `columns`, or all that hold numbers.

    `covariates` are names of its columns, or values. Times that were not asked for and fit no grid
    are given up with a caution, and each row is then a step.
    """
    said: list[str] = []
    read = partial(_read, frame, _grid_of(frame), columns, covariates, said.append)
    try:
        table = read(options)
    except InputError as error:
        if isinstance(error, SeveralSeries) or options.time or options.every or options.timezone:
            raise
        said.clear()
        table = read(replace(options, time=UNTIMED))
        if len(frame) > 2:
            lead = "The times of y are not evenly spaced, or not clear, so each row is one step."
            said.append(Caution(f"{lead} {error}"))
        if options.by is None:
            table = _under(table, frame.index)
    else:
        if not table.timed and options.by is None and not options.time:
            table = _under(table, frame.index)
    for notice in said:
        notify(notice)
    return table


def in_python_words(message: str) -> str:
    """Name arguments where a message names flags."""
    for flag, argument in (
        (r"Choose one with --where .*?, or take", "Take"),
        (r"--day-first( or|,) --month-first", "day_first="),
        (r"--(by|every|time|timezone) (?!overrules)'?((?<=')[^']*|[^\s,']*[^\s,.'])'?", r"\1='\2'"),
        (r"--([a-z]+)-([a-z]+)", r"\1_\2="),
        (r"--([a-z]\w*)=?", r"\1="),
    ):
        message = re.sub(flag, argument, message)
    return message


def _read(
    frame: pd.DataFrame,
    grid: Grid,
    columns: Sequence[str] | None,
    covariates: Any,
    notify: Notify,
    options: ReadOptions,
) -> Table:
    width = frame.shape[1]
    if lacking := [name for name in columns or () if not matches(name, grid.names)]:
        raise InputError(
            f"y lacks the columns {lacking}; it has {grid.names[:width]}. Use the column names of "
            "the data fitted on, or pass a plain array."
        )
    numeric = [c for c in range(width) if grid.cells[c].dtype.kind in "iuf"]
    inline = list(covariates) if _are_names(covariates) else []
    named = {name: find_column(name, grid.names) for name in (*(columns or ()), *inline)}
    if (
        options.time is None
        and len(grid.names) == width + 1
        and grid.cells[width].dtype.kind == "M"
    ):
        options = replace(options, time=(grid.names[width],))
    # A column with gaps is one to fill, whatever its name.
    gappy = [column for column in numeric if grid.cells[column].hasnans]
    roles = roles_in(grid, None, options, notify, [*gappy, *named.values()])
    free = [c for c in roles.values.values() if c < width and c not in named.values()]
    values = named | {grid.names[c]: c for c in free if columns is None and c in numeric}
    for column in (c for c in free if columns is None and c not in numeric):
        _notice_numbers_as_text(grid.cells[column], grid.names[column], notify)
    if len(values) == len(inline):
        raise InputError(
            f"Of {grid.names[:width]}, no column of y holds numbers to fill. If they are text, "
            "convert them with pandas.to_numeric."
        )
    for name, column in values.items():
        endless = grid.cells[column].isin([np.inf, -np.inf])
        if endless.any() and "inf" not in (options.missing or ()):
            raise InputError(
                f"y has an infinite value at row {endless.argmax()}, column {name!r}. Replace it "
                "with NaN to mark it as missing."
            )
    zones = [getattr(grid.cells[column].dtype, "tz", None) for column in roles.time_columns]
    options = replace(options, timezone=options.timezone or next(filter(None, zones), None))
    roles, shared = replace(roles, values=values, asked=columns is not None), None
    if covariates is not None and not inline:
        grid, roles, inline, shared = _with_covariates(frame, grid, roles, covariates)
    table = table_in(grid, roles, inline, shared, options, *[lambda: nullcontext(notify)] * 2)
    if table.covariates:
        parts = [part.rename(columns=lambda x: x.removesuffix(APART)) for part in table.covariates]
        table = replace(table, covariates=parts)
    return _with_marks(table, frame, [name for name in values if name not in inline])


def _grid_of(frame: pd.DataFrame) -> Grid:
    """The index follows the columns, unless it only numbers the rows."""
    grid, index = Grid.of(frame), frame.index
    if len(set(grid.names)) < len(grid.names):
        raise InputError(f"y has two columns of the same name in {grid.names}. Rename one.")
    cells, names = {c: as_numbers(cells) for c, cells in grid.cells.items()}, list(grid.names)
    for level in range(index.nlevels):
        labels = index.get_level_values(level)
        if labels.name is None and index.nlevels == 1 and labels.dtype.kind in "iuf":
            continue
        stamps = None if labels.inferred_type == "string" else stamps_of(labels)
        cells[len(names)] = pd.Series(labels if stamps is None else stamps, grid.cells.index)
        name = f"level_{level}" if index.nlevels > 1 else "index"
        name = name if labels.name is None else str(labels.name)
        names.append(f"{name} (index)" if name in names else name)
    return Grid(names, pd.DataFrame(cells, grid.cells.index))


def _are_names(covariates: Any) -> bool:
    return isinstance(covariates, list | tuple) and all(isinstance(x, str) for x in covariates)


def _notice_numbers_as_text(cells: pd.Series, name: str, notify: Notify) -> None:
    kinds = {
        "empty" if pd.isna(cell) else kind_of(str(cell)) for cell in cells.head(10_000).unique()
    }
    if kinds == {"number", "empty"}:
        notify(Caution(f"{name!r} holds numbers as text, and is not filled. Use pandas.to_numeric"))


def _with_covariates(
    frame: pd.DataFrame, grid: Grid, roles: Roles, given: Any
) -> tuple[Grid, Roles, list[str], Any]:
    """Those with dates of their own are joined on time. Any others belong to the frame's rows."""
    if isinstance(given, pd.DataFrame):
        given = _under_its_keys(given, frame, grid, roles)
    labelled = isinstance(given, pd.Series | pd.DataFrame)
    own = comparable(given.index) if labelled else None
    dated = roles.times is not None and roles.times.values.dtype.kind == "M"
    if dated and isinstance(own, pd.DatetimeIndex) and own.is_unique and _meet(own, roles):
        records = _as_frame(given).set_axis(own).sort_index()
        return grid, roles, [], lambda _: records
    table = _as_frame(aligned(given, [frame.index], "covariates"))
    if len(table) != len(frame):
        raise InputError(
            f"covariates have length {len(table)}, but {len(frame)} steps need them. Give one row "
            "of covariates per step, or an index of dates."
        )
    # A covariate may be named as a column of y is.
    names, first = [f"{name}{APART}" for name in table], len(grid.names)
    cells = pd.concat([grid.cells, table.set_axis(grid.cells.index)], axis=1, ignore_index=True)
    values = roles.values | {name: first + place for place, name in enumerate(names)}
    return Grid([*grid.names, *names], cells), replace(roles, values=values), names, None


def _under_its_keys(
    given: pd.DataFrame, frame: pd.DataFrame, grid: Grid, roles: Roles
) -> pd.DataFrame:
    """Where covariates have y's columns of time and site, those are their labels."""
    keys = [column for column in (*roles.time_columns, *roles.by) if grid.names[column] in given]
    names, dated = [grid.names[c] for c in keys], [c for c in given if given[c].dtype.kind == "M"]
    if len(dated) == 1 and set(names) <= set(dated):
        return given.set_index(dated[0])
    if not keys or not set(roles.time_columns) <= set(keys):
        return given
    if given.duplicated(names).any():
        raise InputError(f"covariates have several rows for one {names}. Keep one of each.")
    own = grid.cells[keys].set_axis(names, axis=1)
    return own.merge(given, "left", names).drop(columns=names).set_axis(frame.index)


def _meet(own: pd.DatetimeIndex, roles: Roles) -> bool:
    assert roles.times is not None
    times, ends = pd.Index(roles.times.values), own.tz_localize(None)
    return bool(ends.min() <= times.max() and ends.max() >= times.min())


def _as_frame(covariates: Any) -> pd.DataFrame:
    values = as_array(covariates, "covariates")
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"covariates must have shape (T,) or (T, c), not {values.shape}.")
    named = isinstance(covariates, pd.Series | pd.DataFrame)
    names = pd.DataFrame(covariates[:0]).columns if named else None
    return pd.DataFrame(values, columns=names, dtype=np.float64).rename(columns=str)


def _with_marks(table: Table, frame: pd.DataFrame, names: list[str]) -> Table:
    """Carry the marks of `censored` from the rows to the steps."""
    marks = censored_in([frame], names)
    if marks is None or table.source is None:
        return table
    steps, sides = table.source.steps, np.zeros(table.frame.shape)
    sides[steps[steps >= 0]] = marks.numpy()[steps >= 0]
    parts = zip(
        table.sequences, np.split(sides, np.cumsum([*map(len, table.sequences)])), strict=False
    )
    return replace(table, sequences=[censored(y, side < 0, side > 0) for y, side in parts])


def _under(table: Table, index: pd.Index) -> Table:
    """Leave what the index may mean to the model, which warns if it is uneven."""
    if isinstance(index, pd.MultiIndex) or not index.is_unique:
        return table
    (rows,), marks = table.sequences, censored_in(table.sequences, None)
    rows = rows.set_axis(index)
    rows = rows if marks is None else censored(rows, marks.numpy() < 0, marks.numpy() > 0)
    covariates = table.covariates and [table.covariates[0].set_axis(index)]
    return replace(table, sequences=[rows], covariates=covariates)
