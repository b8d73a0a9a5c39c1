"""Delimited and space-aligned text to a grid of cells."""

import io
import re
from collections.abc import Sequence
from itertools import islice

import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io import layout
from torchnpsem.io.body import Body
from torchnpsem.io.encodings import as_utf8
from torchnpsem.io.json_text import table_in_json
from torchnpsem.io.wide import MOST_TITLE_LINES, line_of_times, transposed
from torchnpsem.tables.cells import matches
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.numbers import decimal_mark_shown_by
from torchnpsem.tables.options import MOST_COLUMNS, Notify, ReadOptions, check_limit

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
    contents = as_utf8(contents, notify)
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
