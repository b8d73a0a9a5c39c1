"""Delimited and space-aligned text to a grid of cells. pandas does the parsing."""

import io
import re
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io import layout
from torchnpsem.io.aligned import cut_aligned
from torchnpsem.io.encodings import as_utf8
from torchnpsem.io.json_text import table_in_json
from torchnpsem.io.wide import MOST_TITLE_LINES, line_of_times, transposed
from torchnpsem.tables.cells import matches
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.numbers import decimal_mark_shown_by
from torchnpsem.tables.options import MOST_COLUMNS, MOST_STEPS, Notify, ReadOptions, check_limit

SAMPLE_LINES, SAMPLE_BYTES = 600, 2**22
LONGEST_LEGEND_BYTES = 2**14
SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# Left to pandas, for speed. Rarer words for "missing" are found when a column is converted.
COMMON_MISSING = ["", "NA", "NaN", "nan", "MM", "N/A", "null", "NULL"]
# Before pandas 3.1 the usual parser may miss a number's last bit.
_EXACT = (
    {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}
)
_COMMENT_LINE = re.compile(
    rb"^[ \t]*(#(?!N/?[AV]|VALUE|DIV|NUM!|REF!)|%|// |[-=_+| ]*[-=_]{5}[-=_+| ]*$).*", re.M
)


def read_text(
    contents: bytes,
    wanted: Sequence[str],
    options: ReadOptions,
    notify: Notify,
    separator: str | None = None,
) -> Grid:
    contents = as_utf8(contents, notify).rstrip(b"\n")
    if re.match(rb'\s*(\[\s*)?\{\s*["}]', contents):
        notify("JSON records")
        contents, separator = table_in_json(contents).rstrip(b"\n"), "\t"
    check_limit(contents.count(b"\n") + 1, MOST_STEPS - 1, "The number of lines", "Split the file.")
    tail = contents[-LONGEST_LEGEND_BYTES:].decode(errors="ignore").split("\n")
    if (legend := layout.legend_length(tail)) > 2:
        notify(f"skipped the last {legend} lines, which are not data")
        contents = contents.rsplit(b"\n", legend)[0]
    lines = _first_lines(contents)
    if not any(line.strip() for line in lines):
        raise InputError("The file is empty. Check the download.")
    if lines[0].lstrip().startswith(("<?xml", "<!", "<html")):
        raise InputError("The file is XML or a web page, not a table. Download it as CSV.")
    separator = separator or layout.find_separator(lines)
    top = [layout.split(line, separator) for line in lines[: MOST_TITLE_LINES + 1]]
    across = line_of_times(top)
    if across is not None and not any(matches(name, top[across][1:]) for name in wanted):
        below = contents.decode().split("\n")[across:]
        check_limit(len(below), MOST_COLUMNS, "The number of series", "Keep fewer rows.")
        turned = transposed([layout.split(line, separator) for line in below], notify)
        return read_text(turned, wanted, options, notify, "\t")
    widest = max(len(line.split(None if separator == " " else separator)) for line in lines)
    check_limit(widest, MOST_COLUMNS, "The number of columns", "Put time along the rows.")
    uncommented = [_without_comment_mark(line) for line in lines]
    rows = [layout.split(line, separator) for line in uncommented]
    first = layout.find_first_row(lines, rows)
    header = layout.find_header(lines, rows, first, wanted)
    first = first if header is None else layout.first_row_under(header, lines, rows, first)
    body = contents.split(b"\n", first)[-1]
    body = re.sub(rb"(?m)^ +$", b"", body) if b" \n" in body else body
    comments = any(_holds(body, mark) for mark in (b"#", b"%", b"// ", b"-----", b"====="))
    body = _COMMENT_LINE.sub(b"#", body) if comments else body
    skipped = _lines_equal_to(body, b"#") if comments else np.zeros(0, int)
    body = re.sub(rb"(?m)^#$", b"", body) if len(skipped) else body

    sample = [
        cell for n in range(first, len(rows)) if layout.is_content(lines[n]) for cell in rows[n]
    ]
    decimal = options.decimal or decimal_mark_shown_by(sample, separator)
    notify(_description(separator, decimal, header, first))
    names = [] if header is None else rows[header]
    units = {} if header is None else layout.units_under(header, first, rows)
    if separator == " ":
        text = None if header is None else uncommented[header]
        names, body = cut_aligned(text, body.decode().split("\n"), first + 1)
        separator = "\t"
    # The spare column shows a row with too many cells.
    width = _widest(body, separator, len(names)) + 1
    parse = partial(_cells_of, body, separator, width, first)
    missing = {"keep_default_na": False, "na_values": COMMON_MISSING}
    cells = _as_wide_as(parse(decimal=decimal or ".", **missing, **_EXACT), len(names))
    cells = _without_blank_lines(cells, body, skipped)
    while len(names) == cells.shape[1] > 1 and not names[-1] and cells.iloc[:, -1].isna().all():
        names, cells = names[:-1], cells.iloc[:, :-1]  # Every line ends with a separator.
    texts = partial(parse, dtype=str, na_filter=False)
    return Grid(_complete(names, cells), cells, decimal, units, "\n".join(lines[:first]), texts)


def _holds(body: bytes, mark: bytes) -> bool:
    """A search for one byte is far quicker, and often settles it."""
    return mark[:1] in body and mark in body


def _without_comment_mark(line: str) -> str:
    """A header is often commented out. Spaces take the mark's place, to keep it aligned."""
    if not layout.COMMENT.match(line):
        return line
    return re.sub(r"^\s*[#%/!]+", lambda mark: " " * len(mark[0]), line)


def _first_lines(contents: bytes) -> list[str]:
    """Return enough lines to get well past any preamble."""
    lines = contents[:SAMPLE_BYTES].decode(errors="ignore").split("\n")
    lines = lines[:-1] if len(contents) > SAMPLE_BYTES and len(lines) > 1 else lines
    numeric = 0
    for number, line in enumerate(lines):
        numeric += layout.is_numeric(line)
        if numeric > SAMPLE_LINES // 3 or number > 10 * SAMPLE_LINES:
            return lines[: number + 1]
    return lines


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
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


def _complete(names: list[str], cells: pd.DataFrame) -> list[str]:
    names = [""] * (cells.shape[1] - len(names)) + names
    return [name.strip() or f"column{position + 1}" for position, name in enumerate(names)]


def _description(separator: str, decimal: str | None, header: int | None, first: int) -> str:
    parts = [f"cells separated by {SEPARATOR_NAMES[separator]}"]
    parts += ["decimal comma"] if decimal == "," else []
    parts += ["no header" if header is None else f"names on line {header + 1}"]
    return ", ".join([*parts, f"data from line {first + 1}"])
