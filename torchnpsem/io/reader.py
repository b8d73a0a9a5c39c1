"""The one reader behind every command."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torchnpsem.core.files import PathLike
from torchnpsem.errors import InputError
from torchnpsem.io.other_rows import with_year, without_other_rows
from torchnpsem.io.sources import open_source
from torchnpsem.io.table import Table, table_in
from torchnpsem.io.wide import time_down
from torchnpsem.tables.cells import find_column, rejoined
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.options import Notify, ReadOptions, as_conditions, as_names
from torchnpsem.tables.records import Records, records_in, roles_in
from torchnpsem.tables.stations import selected

__all__ = ["Table", "print_notice", "read_table", "read_with", "spelled_as"]


def read_table(
    path: PathLike,
    columns: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    covariates_file: PathLike | None = None,
    *,
    time: str | Sequence[str] | None = None,
    every: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    duplicates: str | None = None,
    sheet: str | None = None,
    where: str | Sequence[str] | Mapping[str, Any] | None = None,
    by: str | None = None,
    below_limit: str | None = None,
    log: str | Sequence[str] = (),
    log1p: str | Sequence[str] = (),
    angles: str | Sequence[str] = (),
    timezone: str | None = None,
    how: str | Mapping[str, str] | None = None,
    quiet: bool = False,
) -> Table:
    """Read text (zipped too), a spreadsheet, Parquet or NetCDF, and say what was inferred.

    Args:
        path: the file.
        covariates_file: another file with the covariates, at any step.
        columns: the columns to read, in any letter case. None reads all that hold numbers.
        covariates: columns of this file or of `covariates_file`, joined on time, holes filled.
        time: the column or columns with the time, or "none" to take the rows as steps.
        every: the step, such as "1h". A coarser one takes the values from its time up to the next.
        missing: the codes for "missing". An empty list says that there are none.
        day_first: whether 01/02/2024 is in February.
        decimal: "." or ",".
        duplicates: "first", "last" or "mean", for different values at one time.
        sheet: of a workbook.
        where: "site=north", or several such, or a dict: the rows to keep of a long table.
        by: the column whose labels each get sequences of their own.
        below_limit: what "<0.5" stands for: "censored", which is what it says; or "half",
            "limit" or "missing".
        log: columns to take the logarithm of. `table.units.restored(posterior)` undoes it.
        log1p: the same, for log(1 + value).
        angles: columns of degrees, which become their sine and cosine.
        timezone: the zone of times that name none, such as "Europe/Paris". Results are in it.
        how: "mean", "sum" or "last", or a dict by column: how values and covariates are taken to
            a coarser step.
        quiet: keep the notices in `Table.notices` only, off standard error.

    Returns:
        A `Table`, whose `sequences` and `covariates` are lists of frames, (T, p) and (T, c).
    """
    options = ReadOptions(
        as_names(time),
        every,
        as_names(missing),
        day_first,
        decimal,
        duplicates,
        sheet,
        where=as_conditions(where),
        by=by,
        below_limit=below_limit,
        timezone=timezone,
        how=as_conditions(how),
        angles=as_names(angles),
    )
    notify = (lambda _: None) if quiet else print_notice
    table = read_with(
        path, as_names(columns), as_names(covariates), covariates_file, options, notify
    )
    table = replace(table, source=None)  # It holds all the file's cells.
    if not (log or log1p or angles):
        return table
    from torchnpsem.data.units import Units

    known = [*table.sequences[0], *(table.covariates[0] if table.covariates else ())]
    units = Units(*(spelled_as(as_names(names) or (), known) for names in (log, log1p, angles)))
    inputs = table.covariates and [units.modelled(part) for part in table.covariates]
    return replace(
        table,
        sequences=[units.modelled(part) for part in table.sequences],
        covariates=inputs,
        units=units,
    )


def read_with(
    path: PathLike,
    columns: Sequence[str] | None,
    covariates: Sequence[str] | None,
    covariates_file: PathLike | None,
    options: ReadOptions,
    notify: Notify,
) -> Table:
    if covariates_file is not None and not covariates:
        raise InputError(
            "--covariates-file needs --covariates, to name the columns to take from it."
        )
    notices: list[str] = []
    inline = list(covariates or ()) if covariates_file is None else []
    about = partial(_about, path, notices, notify)
    about_covariates = partial(_about, covariates_file or path, notices, notify)
    with about() as say:
        wanted = columns and [*columns, *inline]
        grid = _grid_in(Path(path), wanted, options, say)
        roles = roles_in(grid, wanted, options, say)

    def second(timed: bool) -> pd.DataFrame:
        with about_covariates() as say:
            return _second_file(Path(covariates_file or ""), covariates or (), timed, options, say)

    shared = None if covariates_file is None else second
    table = table_in(grid, roles, inline, shared, options, about, about_covariates)
    return replace(table, notices=notices)


def _grid_in(
    path: Path, columns: Sequence[str] | None, options: ReadOptions, notify: Notify
) -> Grid:
    grid = without_other_rows(open_source(path, columns or (), options, notify), notify)
    grid = with_year(time_down(grid, columns or (), notify), options, notify)
    return selected(grid, options.where or (), notify)


def _second_file(
    path: Path, covariates: Sequence[str], timed: bool, options: ReadOptions, notify: Notify
) -> pd.DataFrame:
    """It has its own time columns, sheets and stations, so few options carry over."""
    order = options.usually_day_first if options.day_first is None else options.day_first
    shared = ReadOptions(
        duplicates=options.duplicates,
        usually_day_first=order,
        below_limit=options.below_limit,
        timezone=options.timezone,
        angles=options.angles,
    )

    def read(options: ReadOptions) -> Records:
        grid = _grid_in(path, covariates, options, notify)
        roles = roles_in(grid, covariates, options, notify)
        return records_in(grid, roles, options, notify, covariates)[None]

    try:
        records = read(shared)
    except InputError as error:
        # The flags that such an error names must work here too.
        try:
            records = read(replace(options, by=None))
        except InputError:
            raise error from None
    if records.timed != timed:
        raise InputError("Only one of the two files has a time column. Give both one.")
    return records.values


def spelled_as(names: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    known = list(dict.fromkeys(known))  # A covariate from another file may be named as a column is.
    try:
        return tuple(known[find_column(name, known)] for name in rejoined(names, known))
    except InputError as error:
        raise InputError(
            f"--log, --log1p and --angles take names from --columns and --covariates. {error}"
        ) from error


def print_notice(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _about(path: PathLike, notices: list[str], notify: Notify) -> Iterator[Notify]:
    """Put the file's name before each notice and error."""

    def say(message: str) -> None:
        notices.append(f"{Path(path).name}: {message}")
        notify(notices[-1])

    try:
        yield say
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
