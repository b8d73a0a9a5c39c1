"""Results in the format that a file's suffix names."""

import gzip
import io
import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from torchnpsem.environment import VERSION
from torchnpsem.errors import InputError, import_extra
from torchnpsem.io.cells import Result
from torchnpsem.io.netcdf import netcdf_contents
from torchnpsem.io.options import check_limit

# A spreadsheet runs a cell that begins with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_HARMLESS = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?|-+")
MOST_SHEET_ROWS, MOST_SHEET_COLUMNS = 1_048_575, 16_384
# CSV under one of these would be a lie. Any other suffix is taken for text.
OTHER_FORMATS = (
    ".xls .xlsm .xlsb .ods .json .jsonl .xml .html .h5 .hdf .hdf5 .zarr .feather .arrow .mat .npy "
    ".npz .pkl .pickle .pt .zip .bz2 .xz .grib .grb .sqlite .db .png .pdf"
)


def writer_for(path: Path | None) -> Callable[[Result], bytes]:
    """Choose by the suffix. This fails at once where the format cannot be written."""
    suffix = "" if path is None else path.suffix.casefold()
    if suffix in (".parquet", ".pq"):
        import_extra("pyarrow", "parquet", "Writing Parquet")
        return _parquet
    if suffix == ".xlsx":
        import_extra("openpyxl", "excel", "Writing a spreadsheet")
        return _spreadsheet
    if suffix in (".nc", ".nc4", ".cdf", ".netcdf"):
        for module in ("netCDF4", "xarray"):
            import_extra(module, "netcdf", "Writing NetCDF")
        return netcdf_contents
    if path is not None and suffix == ".gz":
        inner = writer_for(path.with_suffix(""))
        return lambda result: gzip.compress(inner(result), mtime=0)
    if suffix in OTHER_FORMATS.split():
        raise InputError(
            f"{path}: results cannot be written as {suffix}. End --out in .csv, .tsv, .parquet, "
            ".xlsx or .nc."
        )
    return partial(csv_contents, separator="\t" if suffix in (".tsv", ".tab") else ",")


def csv_contents(result: Result, separator: str = ",") -> bytes:
    table = result.flat()
    first = 1 + (result.labels is not None)
    for place, name in enumerate(result.frame, first):
        if name in result.written:
            cells, texts = table.iloc[:, place], result.written[name].reset_index(drop=True)
            rest = cells[texts.isna()].dropna().map(_digits)
            table.isetitem(place, texts.astype(object).fillna(rest))
    for place, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            cells = table.iloc[:, place]
            risky = cells.astype(str).str.lstrip(" ").str.startswith(FORMULA_STARTS, na=False)
            table.isetitem(
                place, cells.astype(object).mask(risky, cells[risky].astype(str).map(as_cell))
            )
    table = table.set_index(table.columns[0])
    header = [as_cell(str(name)) for name in table]
    return table.to_csv(
        sep=separator, header=header, float_format=_digits, lineterminator="\n"
    ).encode()


def json_contents(contents: dict[str, Any]) -> bytes:
    return (json.dumps(contents, indent=2, default=repr) + "\n").encode()


def as_cell(text: str) -> str:
    runs = text.lstrip(" ").startswith(FORMULA_STARTS) and not _HARMLESS.fullmatch(text.strip(" "))
    return f"'{text}" if runs else text


def _digits(value: Any) -> str:
    """The fewest that give back the same number."""
    return str(value).removesuffix(".0")


def _parquet(result: Result) -> bytes:
    table, buffer = result.flat(), io.BytesIO()
    units = {name: about["units"] for name, about in result.about.items() if "units" in about}
    table.attrs = {"source": f"torchnpsem {VERSION}", "history": result.command, "units": units}
    table.to_parquet(buffer, index=False)
    return buffer.getvalue()


def _spreadsheet(result: Result) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    table, remedy = result.flat(), "Write .csv, .parquet or .nc instead."
    check_limit(len(table), MOST_SHEET_ROWS, "The rows of a sheet", remedy)
    check_limit(table.shape[1], MOST_SHEET_COLUMNS, "The columns of a sheet", remedy)
    book, buffer = Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("results")
    book.properties.creator, sheet.freeze_panes = f"torchnpsem {VERSION}", "B2"
    sheet.column_dimensions["A"].width = 26

    def cell_of(value: Any) -> Any:
        if pd.isna(value) or isinstance(value, bool):
            return None if pd.isna(value) else value
        # A sheet's dates have no zone, and begin in 1900.
        if isinstance(value, pd.Timestamp) and value.tz is None and value.year > 1900:
            return value.to_pydatetime()
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(value)))
        # Set by hand, text is never a formula, and a number keeps its seventeenth digit.
        exact = isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15)
        cell.data_type = "n" if exact else "s"
        return cell

    for row in (list(table), *zip(*(cells.tolist() for _, cells in table.items()), strict=True)):
        sheet.append([*map(cell_of, row)])
    book.save(buffer)
    return buffer.getvalue()
