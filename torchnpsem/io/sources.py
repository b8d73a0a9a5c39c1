"""Opening a file by what it holds, whatever its name: text, an archive, or a binary table."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

from torchnpsem.errors import InputError
from torchnpsem.io import binary
from torchnpsem.io.netcdf import read_netcdf
from torchnpsem.io.text import read_text
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.options import (
    LARGEST_FILE_BYTES,
    LARGEST_UNPACKED_BYTES,
    Notify,
    ReadOptions,
    check_limit,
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
        return binary.read_spreadsheet(contents, wanted, options, notify)
    if contents.startswith(b"PAR1"):
        return binary.read_parquet(contents)
    if contents.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return read_netcdf(contents, wanted, bool(options.every_row), notify)
    return read_text(contents, wanted, options, notify)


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
