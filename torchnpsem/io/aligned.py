"""Tables whose columns are set off by spaces."""

import re

import numpy as np

from torchnpsem.errors import InputError
from torchnpsem.io.layout import is_content, split
from torchnpsem.tables.cells import kind_of


def cut_aligned(header: str | None, lines: list[str], first_line: int) -> tuple[list[str], bytes]:
    """Return the names, and the rows with tabs between their cells."""
    names = split(header or "", " ")
    rows = [line.split() if '"' not in line else split(line, " ") for line in lines]
    # Repeated headers and closing remarks are set aside later; they say nothing of the columns.
    data = [number for number, row in enumerate(rows) if row and _has_values(row)]
    widths = {len(rows[number]) for number in data}
    if len(widths) == 1:
        names = _named(header, names, rows[data[0]])
        row_labels = len(names) + 1 in widths and rows[data[0]][0] == "1"
        if header is None or len(names) in widths or row_labels:
            width = len(rows[data[0]])
            return names, "\n".join("\t".join(row[:width]) for row in rows).encode()
    # Blank cells, or names with spaces: only the positions of the characters can tell.
    spans = _spans([lines[number].expandtabs() for number in data])
    rows = [_cut(line, spans) for line in lines]
    for number in data:
        if any(" " in cell and kind_of(cell) == "number" for cell in rows[number]):
            raise InputError(
                f"The rows have {sorted(widths)} cells that do not line up (see line "
                f"{first_line + number}), so a value's column is unclear. Write NaN in blank cells."
            )
    if header is not None and len(spans) < len(_widely_spaced(header)) == len(names):
        return _by_header(header, lines)
    return _names_over(header or "", spans), "\n".join(map("\t".join, rows)).encode()


def _has_values(row: list[str]) -> bool:
    return row[0][-1:].isdigit() or (
        is_content(row[0]) and 2 * sum(kind_of(cell) != "text" for cell in row) >= len(row)
    )


def _named(header: str | None, names: list[str], row: list[str]) -> list[str]:
    """Where one name stands over a date and a clock, give the clock a column of its own."""
    kinds = [kind_of(cell) for cell in row]
    for candidate in (names, _widely_spaced(header or "")):
        if len(candidate) == len(row):
            return candidate
        if len(candidate) == len(row) - 1 and "clock" in kinds[1:]:
            position = kinds.index("clock", 1)
            return [*candidate[:position], "", *candidate[position:]]
    return names


def _widely_spaced(header: str) -> list[str]:
    return re.split(r"\s{2,}|\t", header.strip())


def _cut(line: str, spans: list[tuple[int, int]]) -> list[str]:
    line = line.expandtabs()
    return [line[start:end].strip() for start, end in spans]


def _spans(lines: list[str]) -> list[tuple[int, int]]:
    used = np.zeros(max(map(len, lines), default=0) + 2, bool)
    for pattern in {re.sub(r"\S", "x", line) for line in lines}:
        used[1 : len(pattern) + 1] |= np.array(list(pattern)) == "x"
    edges = np.flatnonzero(used[1:] != used[:-1]).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _names_over(header: str, spans: list[tuple[int, int]]) -> list[str]:
    """Give each word of the header to the column that it overlaps most, or lies nearest to."""
    names = [""] * len(spans)
    for word in re.finditer(r"\S+", header.expandtabs()):
        overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in spans]
        column = overlaps.index(max(overlaps))
        names[column] = f"{names[column]} {word.group()}".strip()
    return names


def _by_header(header: str, lines: list[str]) -> tuple[list[str], bytes]:
    """Some column is blank throughout, so the header has to show where it lies."""
    spans = _spans([line.expandtabs() for line in (header, *lines)])
    rows = ("\t".join(_cut(line, spans)) for line in lines)
    return _names_over(header, spans), "\n".join(rows).encode()
