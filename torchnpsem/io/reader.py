"""The one reader behind every command."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.core.files import PathLike
from torchnpsem.errors import InputError
from torchnpsem.io.clock import Clock
from torchnpsem.io.covariates import join_covariates
from torchnpsem.io.options import Notify, ReadOptions
from torchnpsem.io.records import read_records
from torchnpsem.io.time_grid import TimeGrid, on_grid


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
        quiet: keep the notices in `Table.notices` only, off standard error.

    Returns:
        A `Table`, whose `sequences` and `covariates` are lists of frames, (T, p) and (T, c).
    """
    options = ReadOptions(
        as_names(time), every, as_names(missing), day_first, decimal, duplicates, sheet
    )
    notify = (lambda _: None) if quiet else print_notice
    return read_with(
        path, as_names(columns), as_names(covariates), covariates_file, options, notify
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
    with _about(path, notices, notify) as say:
        records = read_records(Path(path), columns and [*columns, *inline], options, say)
        if absent := [name for name in inline if name not in records.values]:
            raise InputError(f"There are no columns {absent}. Check --covariates.")
        values, extra = (
            records.values.drop(columns=inline),
            records.values[inline] if inline else None,
        )
        if records.timed:
            sequences, grid = on_grid(values, options, say)
        else:
            sequences, grid = [values], TimeGrid(Clock("numbers", values.index), 1)
    joined = None
    with _about(covariates_file or path, notices, notify) as say:
        if covariates_file is not None:
            # The other file has its own time columns and sheets.
            shared = ReadOptions(
                duplicates=options.duplicates,
                usually_day_first=options.usually_day_first
                if options.day_first is None
                else options.day_first,
            )
            other = read_records(Path(covariates_file), covariates, shared, say)
            if other.timed != records.timed:
                raise InputError("Only one of the two files has a time column. Give both one.")
            extra = other.values
        if extra is not None:
            whole = join_covariates(extra, pd.concat(sequences).index, say)
            ends = np.cumsum([len(part) for part in sequences])
            joined = [
                whole.iloc[end - len(part) : end] for part, end in zip(sequences, ends, strict=True)
            ]
    return Table(sequences, joined, extra, grid, records.timed, records.day_first, notices)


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
