"""The one reader behind every command."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchnpsem.core.files import PathLike
from torchnpsem.errors import InputError
from torchnpsem.io.other_rows import without_other_rows
from torchnpsem.io.sources import open_source
from torchnpsem.io.wide import months_down
from torchnpsem.tables.cells import find_column, rejoined
from torchnpsem.tables.clock import Clock
from torchnpsem.tables.covariates import join_covariates
from torchnpsem.tables.numbers import BELOW
from torchnpsem.tables.options import Notify, ReadOptions
from torchnpsem.tables.records import Records, records_in
from torchnpsem.tables.repeats import without_repeats
from torchnpsem.tables.time_grid import TimeGrid, on_grid

if TYPE_CHECKING:
    from torchnpsem.data.units import Units


@dataclass(frozen=True, repr=False)
class Table:
    """A file on an even time grid, ready for `model.fit(table.sequences, table.covariates)`."""

    sequences: list[pd.DataFrame]
    covariates: list[pd.DataFrame] | None
    covariate_records: pd.DataFrame | None  # at their own times, which may reach further
    grid: TimeGrid
    timed: bool
    day_first: bool | None
    notices: list[str]
    labels: list[str] | None = None  # under `by`, each sequence's own
    units: "Units | None" = None  # the transforms that were asked for; they can restore a posterior

    def __repr__(self) -> str:
        return (
            f"Table({list(self.sequences[0])}, {len(self.sequences)} sequence(s), step {self.step})"
        )

    @property
    def frame(self) -> pd.DataFrame:
        """All sequences, one after another."""
        return pd.concat(self.sequences)

    @property
    def step(self) -> str | None:
        return self.grid.clock.describe(self.grid.step) if self.timed else None

    def summary(self) -> dict[str, Any]:
        frame = self.frame
        return {
            "step_seconds": self.grid.clock.seconds(self.grid.step),
            "step": self.step,
            "steps": len(frame),
            "sequences": len(self.sequences),
            "time_zone": "UTC" if getattr(frame.index, "tz", None) else None,
            "columns": {name: self._column_summary(frame[name]) for name in frame},
        }

    def _column_summary(self, column: pd.Series) -> dict[str, Any]:
        values = column.dropna()
        counts = {"observed": len(values), "missing": len(column) - len(values)}
        if values.empty:
            return counts | dict.fromkeys(("mean", "min", "max", "first", "last"))
        first, last = (
            time.tz_localize(None).isoformat() if isinstance(time, pd.Timestamp) else time
            for time in values.index[[0, -1]].tolist()
        )
        figures = {name: float(values.agg(name)) for name in ("mean", "min", "max")}
        return counts | figures | {"first": first, "last": last}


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
    quiet: bool = False,
) -> Table:
    """Read text (zipped too), a spreadsheet, Parquet or NetCDF, and say what was inferred.

    Args:
        path: the file.
        covariates_file: another file with the covariates, at any step.
        columns: the columns to read, in any letter case. None reads all that hold numbers.
        covariates: columns of this file or of `covariates_file`, joined on time, holes filled.
        time: the column or columns with the time, or "none" to take the rows as steps.
        every: the step, such as "1h". Values within one step are averaged.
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
    )
    notify = (lambda _: None) if quiet else print_notice
    table = read_with(
        path, as_names(columns), as_names(covariates), covariates_file, options, notify
    )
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
    inline, shared = list(covariates or ()) if covariates_file is None else [], None
    with _about(path, notices, notify) as say:
        stations = read_records(Path(path), columns and [*columns, *inline], options, say, inline)
    first = next(iter(stations.values()))
    if covariates_file is not None:
        with _about(covariates_file, notices, notify) as say:
            shared = _second_file(
                Path(covariates_file), covariates or (), first.timed, options, say
            )
    sequences: list[pd.DataFrame] = []
    joined: list[pd.DataFrame] = []
    labels: list[str] = []
    step = ""
    for label, records in stations.items():
        with _about(path, notices, notify) as say:
            own = [
                name
                for wanted in rejoined(inline, list(records.values))
                for name in _columns_of(wanted, records.values)
            ]
            values = without_repeats(records.values.drop(columns=own), options.drop_repeats, say)
            parts, grid = (
                on_grid(values, options, say)
                if records.timed
                else ([values], TimeGrid(Clock("numbers", values.index), 1))
            )
            if sequences and records.timed and grid.clock.describe(grid.step) != step:
                raise InputError(
                    f"{label!r} has another step than {step}. Choose one, as --every {step}."
                )
        step, extra = grid.clock.describe(grid.step), records.values[own] if own else shared
        sequences, labels = (
            [*sequences, *map(_with_marks, parts)],
            labels + [str(label)] * len(parts),
        )
        if extra is not None:
            with _about(covariates_file or path, notices, notify) as say:
                whole = join_covariates(extra, pd.concat(parts).index, say)
            joined += [whole.iloc[a:b] for a, b in pairwise(np.cumsum([0, *map(len, parts)]))]
    named = labels if options.by else None
    return Table(
        sequences, joined or None, extra, grid, first.timed, first.day_first, notices, named
    )


def read_records(
    path: Path,
    columns: Sequence[str] | None,
    options: ReadOptions,
    notify: Notify,
    worded: Sequence[str] = (),
) -> dict[str | None, Records]:
    grid = without_other_rows(open_source(path, columns or (), options, notify), notify)
    return records_in(months_down(grid, columns or (), notify), columns, options, notify, worded)


def _with_marks(frame: pd.DataFrame) -> pd.DataFrame:
    """A step that averages several values is below a limit only if they all are."""
    names = [name for name in frame if not name.endswith(BELOW)]
    if len(names) == frame.shape[1]:
        return frame
    from torchnpsem.data.censoring import censored

    return censored(frame[names], frame.reindex(columns=[name + BELOW for name in names]) == 1)


def _columns_of(covariate: str, frame: pd.DataFrame) -> list[str]:
    names = (
        [covariate] if covariate in frame else [n for n in frame if n.startswith(f"{covariate}=")]
    )
    if not names:
        raise InputError(f"There is no column {covariate!r}. Check --covariates.")
    return names


def _second_file(
    path: Path, covariates: Sequence[str], timed: bool, options: ReadOptions, notify: Notify
) -> pd.DataFrame:
    """It has its own time columns, sheets and stations, so few options carry over."""
    order = options.usually_day_first if options.day_first is None else options.day_first
    shared = ReadOptions(
        duplicates=options.duplicates, usually_day_first=order, below_limit=options.below_limit
    )
    try:
        (records,) = read_records(path, covariates, shared, notify, covariates).values()
    except InputError as error:
        # The flags that such an error names must work here too.
        try:
            (records,) = read_records(
                path, covariates, replace(options, by=None), notify, covariates
            ).values()
        except InputError:
            raise error from None
    if records.timed != timed:
        raise InputError("Only one of the two files has a time column. Give both one.")
    return records.values


def spelled_as(names: Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    try:
        return tuple(known[find_column(name, known)] for name in rejoined(names, known))
    except InputError as error:
        raise InputError(
            f"--log, --log1p and --angles take names from --columns and --covariates. {error}"
        ) from error


def as_conditions(given: Any) -> tuple[str, ...] | None:
    pairs = isinstance(given, Mapping)
    return as_names([f"{name}={value}" for name, value in given.items()] if pairs else given)


def as_names(given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    return (str(given),) if isinstance(given, str | int | float) else tuple(map(str, given))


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
