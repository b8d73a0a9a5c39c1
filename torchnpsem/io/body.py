"""The rows of a text, once its layout is known. pandas does the parsing."""

import io
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io import layout
from torchnpsem.io.aligned import cut_aligned
from torchnpsem.tables.options import MOST_STEPS, check_limit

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
