"""Opening a file by what it holds, whatever its name.

That may be text, an archive, a spreadsheet, Parquet or NetCDF. Each becomes a `Grid`.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from torchnpsem.errors import InputError, import_extra
from torchnpsem.io.cells import Grid, matches
from torchnpsem.io.netcdf import read_netcdf
from torchnpsem.io.options import (
    EXTRACT,
    LARGEST_FILE_BYTES,
    LARGEST_UNPACKED_BYTES,
    MOST_COLUMNS,
    MOST_STEPS,
    MOST_VALUES,
    Notify,
    ReadOptions,
    check_limit,
    damage_reported,
)
from torchnpsem.io.text import as_utf8, read_text

# A sheet may have this many places for each filled cell, or this many in all.
SPARSEST_SHEET, MOST_SPARSE_CELLS = 20, 1_000_000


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
    text = cells.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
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


STREAMS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
SPLIT_IT = "Split the file, or keep fewer columns."


def open_source(path: Path, wanted: Sequence[str], options: ReadOptions, notify: Notify) -> Grid:
    try:
        check_limit(path.stat().st_size, LARGEST_FILE_BYTES, "The file's size in bytes", SPLIT_IT)
        with path.open("rb") as file:
            contents = file.read() if path.is_file() else _read_to_limit(file)
    except OSError as error:
        raise InputError(f"The file cannot be opened: {error.strerror}. Check the path.") from error
    try:
        contents = _unpacked(contents, wanted, notify)
    except (
        OSError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise InputError(f"The archive cannot be unpacked ({error}). Download it again.") from error
    if contents.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_spreadsheet(contents, wanted, options, notify)
    if contents.startswith(b"PAR1"):
        return read_parquet(contents)
    if contents.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return read_netcdf(contents, wanted, bool(options.every_row), notify)
    return read_text(as_utf8(contents, options.encoding, notify), wanted, options, notify)


def _unpacked(contents: bytes, wanted: Sequence[str], notify: Notify) -> bytes:
    for magic, opener in STREAMS.items():
        if contents.startswith(magic):
            with opener(io.BytesIO(contents)) as stream:
                # Measured before it is kept, since a small archive can hold more than memory does.
                stream.seek(LARGEST_UNPACKED_BYTES + 1)
                check_limit(
                    stream.tell(), LARGEST_UNPACKED_BYTES, "The unpacked size in bytes", SPLIT_IT
                )
                stream.seek(0)
                return stream.read()
    if not contents.startswith(b"PK\x03\x04"):
        return contents
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_limit(size, LARGEST_UNPACKED_BYTES, "The unpacked size in bytes", SPLIT_IT)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return contents  # a spreadsheet
        names = [
            name
            for name in archive.namelist()
            if not name.endswith("/")
            and not Path(name).name.casefold().startswith((".", "readme", "licen"))
        ]
        names = _data_members(archive, names, wanted) if len(names) > 1 else names
        if len(names) != 1:
            raise InputError(
                f"The archive holds {len(names)} data files ({', '.join(names[:5])}). Unpack it, "
                "and give the one that you want."
            )
        notify(f"unpacked {names[0]!r}")
        return archive.read(names[0])


def _data_members(archive: zipfile.ZipFile, names: list[str], wanted: Sequence[str]) -> list[str]:
    """Leave out metadata: files that do not name the columns, and those that are far shorter."""

    def lines(name: str) -> float:
        with archive.open(name) as member:
            head = member.read(2**16).decode("latin-1").casefold()
        words = (
            rf"(?<!\w){re.escape(column.casefold())}(?!\w)" for column in wanted if column.isascii()
        )
        tabular = sum(map(str.isdigit, head)) > 0.15 * len(head.replace(" ", ""))
        share = (head.count("\n") + 1) / max(len(head), 1)
        return (
            tabular
            * all(re.search(word, head) for word in words)
            * share
            * archive.getinfo(name).file_size
        )

    counts = {name: lines(name) for name in names[:1000]}
    return [name for name, count in counts.items() if count > max(counts.values()) / 8] or names


def _read_to_limit(stream: io.BufferedIOBase) -> bytes:
    parts, size = [], 0
    while part := stream.read(2**24):
        parts.append(part)
        size += len(part)
        check_limit(size, LARGEST_UNPACKED_BYTES, "The unpacked size in bytes", SPLIT_IT)
    return b"".join(parts)
