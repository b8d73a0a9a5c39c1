"""Spreadsheets and Parquet."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pandas as pd

from torchnpsem.errors import InputError, import_extra
from torchnpsem.io.text import read_text
from torchnpsem.tables.cells import matches
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.options import (
    MOST_COLUMNS,
    MOST_STEPS,
    MOST_VALUES,
    Notify,
    ReadOptions,
    check_limit,
)

# A sheet may have this many places for each filled cell, or this many in all.
SPARSEST_SHEET, MOST_SPARSE_CELLS = 20, 1_000_000
EXTRACT = "Extract the columns that you need first."


def read_spreadsheet(
    contents: bytes, wanted: Sequence[str], options: ReadOptions, notify: Notify
) -> Grid:
    import_extra("python_calamine", "excel", "Reading a spreadsheet")
    with damage_reported("spreadsheet"):
        _check_extent(contents)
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
    with damage_reported("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(contents))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_limit(columns, MOST_COLUMNS, "The number of columns", EXTRACT)
        check_limit(rows * columns, MOST_VALUES, "The number of values", EXTRACT)
        check_limit(rows, MOST_STEPS, "The number of rows", EXTRACT)
        # As floats, whole numbers with gaps would lose their last digits.
        whole = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
        frame = file.read().to_pandas(types_mapper=lambda kind: whole.get(str(kind)))
        unnamed_rows = frame.index.names == [None] and frame.index.dtype.kind in "iu"
        return Grid.of(frame.reset_index(drop=unnamed_rows, allow_duplicates=True))


def _mentions(sheet: pd.DataFrame, wanted: Sequence[str]) -> bool:
    cells = [str(cell) for cell in sheet.head(100).to_numpy().ravel()]
    return all(matches(name, cells) for name in wanted)


def _check_extent(contents: bytes) -> None:
    """A sheet is read as a full rectangle, so one cell far out costs as much as a full sheet."""
    if not contents.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                cells = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', archive.read(name))
                low = max(cells, key=lambda cell: int(cell[1]), default=(b"A", b"1"))
                far = max(cells, key=lambda cell: (len(cell[0]), cell[0]), default=low)
                width = sum((letter - 64) * 26**place for place, letter in enumerate(far[0][::-1]))
                if width * int(low[1]) > max(SPARSEST_SHEET * len(cells), MOST_SPARSE_CELLS):
                    strays = " and ".join(sorted({b"".join(cell).decode() for cell in (low, far)}))
                    raise InputError(
                        f"A sheet reaches out to {strays}, but is mostly empty. Delete the stray "
                        "cells, or export the data as CSV."
                    )


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each library has its own family of errors.
        raise InputError(
            f"This {kind} cannot be read ({error}). Download it again, or export it as CSV."
        ) from error
