"""Delimited and space-aligned text to a grid of cells.

The bytes become UTF-8, the layout is found from the first lines, and pandas parses the rest.
"""

import codecs
import io
import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from torchnpsem.errors import InputError
from torchnpsem.io import layout
from torchnpsem.io.cells import Grid, matches
from torchnpsem.io.layout import cut_aligned
from torchnpsem.io.numbers import decimal_mark_shown_by
from torchnpsem.io.options import MOST_COLUMNS, MOST_STEPS, Notify, ReadOptions, check_limit
from torchnpsem.io.shapes import MOST_TITLE_LINES, line_of_times, table_in_json, transposed

# A few letters among numbers cannot tell all code pages apart: in most, "°C" is a valid letter.
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252"]


def as_utf8(contents: bytes, encoding: str | None, notify: Notify) -> bytes:
    sample = contents[:65536] if contents.isascii() else contents  # It would decode them all.
    text = from_bytes(
        sample, threshold=1, cp_isolation=[encoding] if encoding else ENCODINGS
    ).best()
    if text is not None and text.encoding not in ("ascii", "utf_8"):
        notify(f"encoding {text.encoding} (--encoding overrules)")
        contents = contents.decode(text.encoding, "replace").encode()
    contents = contents.removeprefix(codecs.BOM_UTF8).rstrip(b"\x00\x1a")
    if text is None or b"\x00" in contents:
        raise InputError(
            "The file is not text, a spreadsheet, Parquet or NetCDF, or it is damaged. Export "
            "the data as CSV in UTF-8, or name its code page with --encoding."
        )
    if b"\r" in contents:
        contents = re.sub(rb"\r+\n", b"\n", contents) if b"\r\r\n" in contents else contents
        contents = contents.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return contents


# A long text is parsed in pieces that stay in the processor's cache.
PIECE_BYTES, MOST_THREADS = 2**21, 8
_PLAIN_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?")
COMMENT_MARKS = (b"#", b"%", b"// ", b"-----", b"=====")
# Left to pandas, for speed. Rarer words for "missing" are found when a column is converted.
COMMON_MISSING = ["", "NA", "NaN", "nan", "MM", "N/A", "null", "NULL"]
# Before pandas 3.1 the usual parser may miss a number's last bit.
_EXACT = (
    {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}
)
_COMMENT_LINE = re.compile(
    rb"^[ \t]*(#(?!N/?[AV]|VALUE|DIV|NUM!|REF!)|%|// |[-=_+| ]*[-=_]{5}[-=_+| ]*$).*", re.M
)


@dataclass(frozen=True)
class Body:
    contents: bytes
    start: int
    end: int
    first: int  # the number of lines before it
    separator: str
    decimal: str

    def cells(
        self, names: list[str], header: str | None
    ) -> tuple[list[str], pd.DataFrame, Callable[[], pd.DataFrame]]:
        """Return the names, the cells, and a function that reads those again as spelled."""
        how = {
            "decimal": self.decimal,
            "keep_default_na": False,
            "na_values": COMMON_MISSING,
        } | _EXACT
        rows = self.contents[self.start : min(self.start + 65536, self.end)]
        # The spare column shows a row with too many cells.
        width, first = _widest(rows, self.separator, len(names)) + 1, self.first
        if (cells := self._in_pieces(width, how)) is not None:
            return names, _as_wide_as(cells, len(names)), partial(self._as_spelled, width)
        rows, separator = self.contents[self.start : self.end], self.separator
        _check_length(rows.count(b"\n") + first + 1)
        rows = re.sub(rb"(?m)^ +$", b"", rows) if b" \n" in rows else rows
        comments = any(_holds(rows, mark) for mark in COMMENT_MARKS)
        rows = _COMMENT_LINE.sub(b"#", rows) if comments else rows
        skipped = _lines_equal_to(rows, b"#") if comments else np.zeros(0, int)
        rows = re.sub(rb"(?m)^#$", b"", rows) if len(skipped) else rows
        if separator == " ":
            names, rows = cut_aligned(header, rows.decode().split("\n"), first + 1)
            separator = "\t"
        parse = partial(_cells_of, rows, separator, _widest(rows, separator, len(names)) + 1, first)
        cells = _without_blank_lines(_as_wide_as(parse(**how), len(names)), rows, skipped)
        return names, cells, partial(parse, dtype=str, na_filter=False)

    def _as_spelled(self, width: int) -> pd.DataFrame:
        rows = self.contents[self.start : self.end]
        return _cells_of(rows, self.separator, width, self.first, dtype=str, na_filter=False)

    def _in_pieces(self, width: int, how: dict[str, Any]) -> pd.DataFrame | None:
        """Parse a long text of nothing but rows side by side. Any other gives None."""
        if self.separator == " " or self.end - self.start < 2 * PIECE_BYTES:
            return None
        line = self.contents[self.start : self.start + 4096].decode(errors="ignore").split("\n")[0]
        dated = [
            c
            for c, cell in enumerate(layout.split(line, self.separator))
            if _PLAIN_TIME.fullmatch(cell)
        ]
        how = how | ({"parse_dates": dated, "date_format": "ISO8601"} if dated else {})
        places = range(self.start + PIECE_BYTES, self.end - PIECE_BYTES // 2, PIECE_BYTES)
        cuts = {self.contents.find(b"\n", place, self.end) + 1 or self.end for place in places}

        def parsed(span: tuple[int, int]) -> pd.DataFrame | None:
            rows = self.contents[slice(*span)]
            if b'"' in rows and rows.count(b'"') % 2:  # The cut may lie within a cell.
                return None
            try:
                cells = _cells_of(rows, self.separator, width, 0, **how)
            except InputError:
                return None
            # A comment makes the first column one of text, and a blank line leaves it empty.
            marked = cells[0].dtype.kind == "O" and any(_holds(rows, m) for m in COMMENT_MARKS)
            return None if marked or cells[0].hasnans else cells

        with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
            found = list(pool.map(parsed, pairwise(sorted({self.start, *cuts, self.end}))))
        parts = [part for part in found if part is not None]
        kinds = {tuple(str(kind).replace("int", "float") for kind in part.dtypes) for part in parts}
        if len(parts) < len(found) or len(kinds) > 1:
            return None
        _check_length(count := self.first + sum(map(len, parts)))
        return pd.concat(parts, ignore_index=True).set_axis(
            pd.RangeIndex(self.first + 1, count + 1)
        )


def _check_length(lines: int) -> None:
    check_limit(lines, MOST_STEPS - 1, "The number of lines", "Split the file.")


def _holds(body: bytes, mark: bytes) -> bool:
    """A search for one byte is far quicker, and often settles it."""
    return mark[:1] in body and mark in body


def _widest(body: bytes, separator: str, named: int) -> int:
    head = body[:65536].decode(errors="ignore").split("\n")[:200]
    return max(named, *(len(layout.split(line, separator)) for line in head), 1)


def _as_wide_as(cells: pd.DataFrame, named: int) -> pd.DataFrame:
    filled = [column for column in cells if column >= named and cells[column].notna().any()]
    if named and filled and not (filled == [named] and _has_row_labels(cells, named)):
        line = cells[filled[0]].first_valid_index()
        raise InputError(
            f"Line {line} has more cells than the header's {named}. A decimal comma or a stray "
            "separator may have split a value: put quotation marks around it, or name the column."
        )
    return cells.iloc[:, : max(named, *(column + 1 for column in filled), 1)]


def _cells_of(body: bytes, separator: str, width: int, first: int, **how: Any) -> pd.DataFrame:
    try:
        cells = pd.read_csv(
            io.BytesIO(body),
            sep=separator,
            header=None,
            names=range(width),
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **how,
        )
    except pd.errors.ParserError as error:
        cause = re.sub(r"(line|row) (\d+)", lambda m: f"line {int(m[2]) + first}", str(error))
        raise InputError(
            f"The rows do not form a table: {cause.split('error: ')[-1].strip()}. Look there for "
            "a stray separator or quotation mark."
        ) from error
    return cells.set_axis(pd.RangeIndex(first + 1, first + 1 + len(cells)))


def _has_row_labels(cells: pd.DataFrame, named: int) -> bool:
    """R writes row numbers, with no name above them."""
    labels = pd.to_numeric(cells[0], errors="coerce").to_numpy()
    return len(labels) > 2 and bool((labels == np.arange(1, len(labels) + 1)).all())


def _lines_equal_to(body: bytes, text: bytes) -> np.ndarray:
    """Return the numbers, from 0, of the lines that are just `text`: one byte, or none."""
    data = np.frombuffer(body + b"\n", np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    found = np.diff(ends, prepend=-1) == len(text) + 1
    return np.flatnonzero(found & (data[ends - 1] == text[0]) if text else found)


def _without_blank_lines(cells: pd.DataFrame, body: bytes, comments: np.ndarray) -> pd.DataFrame:
    if cells[0].notna().all() or (b"\n\n" not in body and not len(comments)):
        return cells
    blank = _lines_equal_to(body, b"")
    # In a single column a blank line is how a missing value is written, unless all are spaced so.
    double_spaced = len(blank) > 1 and np.isin(np.arange(1, len(cells), 2), blank).all()
    if cells.shape[1] == 1 and not double_spaced:
        blank = comments
    return cells[~(np.isin(np.arange(len(cells)), blank) & cells.isna().all(axis=1))]


SAMPLE_LINES, SAMPLE_BYTES = 600, 2**22
LONGEST_LEGEND_BYTES = 2**14
SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def read_text(
    contents: bytes,
    wanted: Sequence[str],
    options: ReadOptions,
    notify: Notify,
    separator: str | None = None,
) -> Grid:
    if re.match(rb'\s*((\[\s*)?\{\s*["}]|\[\s*\[)', contents):
        notify("JSON records")
        contents, separator = table_in_json(contents), "\t"
    # Offsets stand in for slices, each of which would copy a large file.
    tail = contents[-LONGEST_LEGEND_BYTES:]
    end = whole = len(contents) - len(tail) + len(tail := tail.rstrip(b"\n"))
    last_lines = tail.decode(errors="ignore").split("\n")
    if (legend := layout.legend_length(last_lines)) > 2:
        notify(f"skipped the last {legend} lines, which are not data")
        end -= len(tail) - len(tail.rsplit(b"\n", legend)[0])
    lines = _first_lines(contents, end)
    if not any(line.strip() for line in lines):
        raise InputError("The file is empty. Check the download.")
    if lines[0].lstrip().startswith(("<?xml", "<!", "<html")):
        raise InputError("The file is XML or a web page, not a table. Download it as CSV.")
    separator = separator or layout.find_separator(lines)
    top = [layout.split(line, separator) for line in lines[: MOST_TITLE_LINES + 1]]
    across = line_of_times(top)
    if across is not None and not any(matches(name, top[across][1:]) for name in wanted):
        below = contents[:end].decode().split("\n")[across:]
        check_limit(len(below), MOST_COLUMNS, "The number of series", "Keep fewer rows.")
        turned = transposed([layout.split(line, separator) for line in below], notify)
        return read_text(turned, wanted, options, notify, "\t")
    widest = max(len(line.split(None if separator == " " else separator)) for line in lines)
    check_limit(widest, MOST_COLUMNS, "The number of columns", "Put time along the rows.")
    if separator == " " and (notes := layout.notes_length(last_lines)) > legend:
        notify(f"skipped the last {notes} lines, which are not data")
        end = whole - len(tail) + len(tail.rsplit(b"\n", notes)[0])
        lines = _first_lines(contents, end)
    uncommented = [_without_comment_mark(line) for line in lines]
    rows = [layout.split(line, separator) for line in uncommented]
    first = layout.find_first_row(lines, rows)
    header = layout.find_header(lines, rows, first, wanted)
    first = first if header is None else layout.first_row_under(header, lines, rows, first)
    sample = [
        cell for n in range(first, len(rows)) if layout.is_content(lines[n]) for cell in rows[n]
    ]
    decimal = options.decimal or decimal_mark_shown_by(sample, separator)
    notify(_description(separator, decimal, header, first))
    names = [] if header is None else rows[header]
    units = {} if header is None else layout.units_under(header, first, rows)
    start = sum(map(len, islice(io.BytesIO(contents), first)))
    body = Body(contents, start, end, first, separator, decimal or ".")
    names, cells, texts = body.cells(names, None if header is None else uncommented[header])
    while len(names) == cells.shape[1] > 1 and not names[-1] and cells.iloc[:, -1].isna().all():
        names, cells = names[:-1], cells.iloc[:, :-1]  # Every line ends with a separator.
    return Grid(_complete(names, cells), cells, decimal, units, "\n".join(lines[:first]), texts)


def _without_comment_mark(line: str) -> str:
    """A header is often commented out. Spaces take the mark's place, to keep it aligned."""
    if not layout.COMMENT.match(line):
        return line
    return re.sub(r"^\s*[#%/!]+", lambda mark: " " * len(mark[0]), line)


def _first_lines(contents: bytes, end: int) -> list[str]:
    """Return enough lines to get well past any preamble."""
    stream, lines, numeric = io.BytesIO(contents), list[str](), 0
    while (left := min(end, SAMPLE_BYTES) - stream.tell()) > 0:
        line = stream.readline(left)
        if lines and end > SAMPLE_BYTES and not line.endswith(b"\n"):
            break
        lines.append(line.decode(errors="ignore").removesuffix("\n"))
        numeric += layout.is_numeric(lines[-1])
        if numeric > SAMPLE_LINES // 3 or len(lines) > 10 * SAMPLE_LINES + 1:
            break
    return lines


def _complete(names: list[str], cells: pd.DataFrame) -> list[str]:
    names = [""] * (cells.shape[1] - len(names)) + names
    return [name.strip(" ,") or f"column{position + 1}" for position, name in enumerate(names)]


def _description(separator: str, decimal: str | None, header: int | None, first: int) -> str:
    parts = [f"cells separated by {SEPARATOR_NAMES[separator]}"]
    parts += ["decimal comma"] if decimal == "," else []
    parts += ["no header" if header is None else f"names on line {header + 1}"]
    return ", ".join([*parts, f"data from line {first + 1}"])
