"""Spreadsheets, Parquet and NetCDF."""

import io
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError, import_extra
from torchnpsem.io.cells import matches
from torchnpsem.io.options import MOST_COLUMNS, MOST_VALUES, Notify, ReadOptions, check_limit
from torchnpsem.io.text import Grid, read_text

MOST_LEVELS = 200
EXTRACT = "Extract the columns that you need first."


def read_spreadsheet(
    contents: bytes, wanted: Sequence[str], options: ReadOptions, notify: Notify
) -> Grid:
    import_extra("python_calamine", "excel", "Reading a spreadsheet")
    with _damage_reported("spreadsheet"):
        sheets = pd.read_excel(
            io.BytesIO(contents),
            None,
            header=None,
            dtype=object,
            na_filter=False,
            engine="calamine",
        )
    names = [name for name, sheet in sheets.items() if sheet.size]
    if options.sheet is not None:
        fitting = [names[position] for position in matches(options.sheet, names)]
    else:
        fitting = [name for name in names if _mentions(sheets[name], wanted)] or names
        # Sheets of notes are short.
        longest = max((len(sheets[name]) for name in fitting), default=0)
        fitting = [name for name in fitting if len(sheets[name]) > longest / 4]
    if len(fitting) != 1:
        raise InputError(f"The workbook's filled sheets are {names}. Choose one with --sheet.")
    notify(f"sheet {fitting[0]!r}")
    # As text, the sheet's titles, units and cells typed as text get the same care as a CSV's.
    cells = sheets[fitting[0]].map(lambda cell: " ".join(str(cell).split()))
    text = cells.to_csv(sep="\t", header=False, index=False)
    return read_text(text.encode(), wanted, options, notify, separator="\t")


def read_parquet(contents: bytes) -> Grid:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    with _damage_reported("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(contents))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_limit(columns, MOST_COLUMNS, "The number of columns", EXTRACT)
        check_limit(rows * columns, MOST_VALUES, "The number of values", EXTRACT)
        frame = file.read().to_pandas()
        unnamed_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
        return Grid.of(frame.reset_index(drop=unnamed_rows, allow_duplicates=True))


def read_netcdf(contents: bytes, wanted: Sequence[str], notify: Notify) -> Grid:
    xarray = import_extra("xarray", "netcdf", "Reading NetCDF")
    netcdf = import_extra("netCDF4", "netcdf", "Reading NetCDF")
    with _damage_reported("NetCDF file"):
        store = xarray.backends.NetCDF4DataStore(netcdf.Dataset("in memory", memory=contents))
        with xarray.open_dataset(store, decode_timedelta=False) as dataset:
            time = _time_variable(dataset)
            dimension = max(time.dims, key=time.sizes.get)
            along = {str(name): v for name, v in dataset.variables.items() if dimension in v.dims}
            names = [
                name for name in along if name != time.name and along[name].dtype.kind in "fiub"
            ]
            asked = [names[i] for name in wanted for i in matches(name.split("[")[0], names)]
            columns = {str(time.name): _times(time, dimension)}
            for name in asked if wanted and len(asked) >= len(wanted) else names:
                columns |= _levels(name, along[name], dimension, name in asked, notify)
    return Grid.of(pd.DataFrame(columns))


def _mentions(sheet: pd.DataFrame, wanted: Sequence[str]) -> bool:
    cells = [str(cell) for cell in sheet.head(100).to_numpy().ravel()]
    return all(matches(name, cells) for name in wanted)


def _time_variable(dataset: Any) -> Any:
    variables = [dataset[name] for name in dataset.variables]
    series = [variable for variable in variables if variable.squeeze().ndim == 1]
    dated = [v for v in series if v.dtype.kind == "M" or "calendar" in v.encoding]
    found = dated or [v for v in series if str(v.name).casefold() in ("time", "t", "step")]
    if not found:
        raise InputError("The NetCDF file has no time coordinate. Add one, or export it as CSV.")
    time = max(found, key=lambda variable: variable.size)
    check_limit(time.size, MOST_VALUES, "The number of times", EXTRACT)
    return time


def _times(time: Any, dimension: str) -> Any:
    values = time.values.reshape(time.sizes[dimension])
    if values.dtype.kind == "O":  # a model calendar
        return [value.isoformat() for value in values]
    # Times stored as fractions of a day come back a few microseconds off.
    return pd.DatetimeIndex(values).round("ms") if values.dtype.kind == "M" else values


def _levels(
    name: str, variable: Any, dimension: str, asked: bool, notify: Notify
) -> dict[str, Any]:
    """Return a variable as one column, or as name[0], name[1], ... if it has several levels."""
    levels = math.prod(size for other, size in variable.sizes.items() if other != dimension)
    if levels > MOST_LEVELS and not asked:
        return {}
    check_limit(levels, MOST_LEVELS, f"The points per time of {name!r}", "Extract one point first.")
    check_limit(variable.size, MOST_VALUES, f"The number of values of {name!r}", EXTRACT)
    values = variable.transpose(dimension, ...).values.reshape(variable.sizes[dimension], levels)
    filled = np.flatnonzero(~np.isnan(values).all(0))
    if len(filled) > 1:
        return {f"{name}[{level}]": values[:, level] for level in filled}
    if levels > 1 and asked:
        notify(f"{name!r} has values at one of its {levels} levels, which is the one read")
    return {name: values[:, filled[0] if len(filled) else 0]}


@contextmanager
def _damage_reported(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each library has its own family of errors.
        raise InputError(
            f"This {kind} cannot be read ({error}). Download it again, or export it as CSV."
        ) from error
