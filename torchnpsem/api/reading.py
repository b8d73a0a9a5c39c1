"""`read_table`: the reader that the commands use, with the transforms that a user can ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from torchnpsem.io.files import PathLike
from torchnpsem.io.options import ReadOptions, as_names
from torchnpsem.io.reader import print_notice, read_with
from torchnpsem.io.table import Table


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
    month_first: bool | None = None,
    encoding: str | None = None,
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
        month_first: whether it is in January.
        decimal: "." or ",".
        duplicates: "first", "last" or "mean", for different values at one time.
        sheet: of a workbook.
        encoding: the code page of a text, such as "cp1250" or "gbk".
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
    options = ReadOptions.of(
        month_first,
        time=time,
        every=every,
        missing=missing,
        day_first=day_first,
        decimal=decimal,
        duplicates=duplicates,
        sheet=sheet,
        where=where,
        by=by,
        below_limit=below_limit,
        timezone=timezone,
        how=how,
        angles=angles,
        encoding=encoding,
    )
    notify = (lambda _: None) if quiet else print_notice
    table = read_with(
        path, as_names(columns), as_names(covariates), covariates_file, options, notify
    )
    table = replace(table, source=None)  # It holds all the file's cells.
    if not (log or log1p or angles):
        return table
    from torchnpsem.api.units import Units
    from torchnpsem.data.inputs import read_sequences

    known = [*table.sequences[0], *(table.covariates[0] if table.covariates else ())]
    units = Units.named(known, *map(as_names, (log, log1p, angles)))

    def modelled(part: pd.DataFrame) -> pd.DataFrame:
        found = units.on(read_sequences(part, "y"))
        frame = pd.DataFrame(found.values.numpy(), part.index, found.names)
        frame.attrs = part.attrs
        return frame

    inputs = table.covariates and [*map(modelled, table.covariates)]
    return replace(
        table, sequences=[*map(modelled, table.sequences)], covariates=inputs, units=units
    )
