"""The one reader behind every command.

A file becomes a `Grid` of cells, that becomes `Records` in time order, and those a `Table`.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import Grid, find_column, rejoined
from torchnpsem.io.files import PathLike
from torchnpsem.io.options import Notify, ReadOptions
from torchnpsem.io.records import Records, records_in, roles_in
from torchnpsem.io.shapes import time_down, with_year, without_other_rows
from torchnpsem.io.sources import open_source
from torchnpsem.io.stations import selected
from torchnpsem.io.table import Table, table_in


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
