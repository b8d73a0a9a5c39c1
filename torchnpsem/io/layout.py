"""Where the table lies in the first lines of a text: its separator, its header and its units.

Columns that are set off by spaces alone are found by where the cells stand.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchnpsem.errors import InputError
from torchnpsem.io.cells import kind_of, matches

BODY_LINES, LAST_ROWS = 60, 9
# Beside rows of so many cells, a line of one or two is no row.
WIDE = 10
COMMENT = re.compile(r"\s*\"?(#(?!N/?[AV]|VALUE|DIV|NUM!|REF!)|%|//(?!/)|!)")
RULE = re.compile(r"[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*")
UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%\u00b0\u00b2\u00b3\u00b5^].*|(deg|yyyy|hh:|unit).*|-*|[kcmn]?[msgvw]|[hk]?pa|mbar|mb"
    r"|[cfk]|sec(ond)?s?|met(er|re)s?|utc|yr|mo|dy|hr|mn|ft|kn|kts?|knots|nmi|pp[mbt]|psu|hz"
    r"|celsius|volts?|amp(ere)?s?|sequence|ts|rn|avg|smp|tot|min|max|\d+[sdn]",
    re.IGNORECASE,
)
Rows = list[list[str]]


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"A line is no table row ({error}). Export the data as CSV.") from error
    return [cell.strip() for cell in cells]


def is_content(line: str) -> bool:
    return bool(line.strip(" \t,;|")) and not COMMENT.match(line) and not RULE.fullmatch(line)


def is_numeric(line: str) -> bool:
    head = line[:200]
    return is_content(line) and 3 * sum(map(str.isdigit, head)) > len(head.replace(" ", ""))


def legend_length(lines: list[str]) -> int:
    """Return how many of these last lines are prose, set off from the table by an empty line."""
    last = max(
        (number for number, line in enumerate(lines) if is_numeric(line)), default=len(lines)
    )
    blank = next(
        (number for number in range(last, len(lines)) if not lines[number].strip(" \t,;")), None
    )
    if blank is None:
        return 0
    # Rows with long names in them are not numeric either, but they have the table's kinds of cell.
    kinds = [
        [kind_of(cell) for cell in re.split("[,;\t|]", line)]
        for line in (lines[last], *lines[blank:])
    ]
    return 0 if kinds[0] in kinds[1:] and set(kinds[0]) != {"text"} else len(lines) - blank


def notes_length(lines: list[str]) -> int:
    """Return how many last lines are notes under a wide table of spaced numbers."""
    counts = [
        sum(kind_of(cell) == "number" for cell in line.split()) for line in lines[-BODY_LINES:]
    ]
    widest = max(counts)
    notes = next(back for back, count in enumerate(counts[::-1]) if 2 * count >= widest)
    worded = any(re.search(r"[^\W\d]{3}", line) for line in lines[len(lines) - notes :])
    unfinished = notes and counts[-notes] > 1  # It may be a row whose cells are blank.
    return notes if widest >= WIDE and worded and not unfinished else 0


def find_separator(lines: list[str]) -> str:
    """Return the mark that cuts most rows into equally many cells; " " for any run of spaces."""
    content = [line for line in lines if is_content(line)]
    body = [line for line in content if re.search(r"\d", line)][-BODY_LINES:]
    for separator in "\t;|,":
        widths = Counter(len(split(line, separator)) for line in body)
        if widths[1] > 0.4 * len(body):
            continue
        if separator != "," or not _commas_are_decimal(content):
            return separator
    return " "


def _commas_are_decimal(content: list[str]) -> bool:
    """They are where all stand between digits, under a header that has none."""
    inner = [bool(re.fullmatch(r"[^,]*(?:(?<=\d),\d[^,]*)+", line)) for line in content]
    first = inner.index(True) if any(inner) else 0
    rows = "\n".join(content[first : first + BODY_LINES])
    return (
        first > 0
        and "," not in content[first - 1]
        and not re.search(r"\D,|,\D|\.\d+,|,\d+\.", rows)
    )


def find_first_row(lines: list[str], rows: Rows) -> int:
    """Return the first line that looks like the rows further down."""
    content = [number for number, line in enumerate(lines) if is_content(line)]
    kinds = _column_kinds([rows[number] for number in content[len(content) // 3 :][-BODY_LINES:]])

    def agreement(number: int) -> tuple[int, int]:
        pairs = [(kind, kind_of(cell)) for kind, cell in zip(kinds, rows[number], strict=False)]
        pairs = [pair for pair in pairs if pair[0] != "text" and "empty" not in pair]
        if "date" in kinds:
            pairs = [pair for pair in pairs if pair[0] == "date"]
        same = sum(kind == found for kind, found in pairs)
        return same, len(pairs) - same

    for position, number in enumerate(content):
        same, different = agreement(number)
        if not same and not different and position and "date" not in kinds:
            dashes = set(rows[number]) == {"-"} and len(kinds) > 1  # "no unit"
            same = not dashes and all(kind_of(cell) == "empty" for cell in rows[number])
        numbering = rows[number] == [str(column) for column in range(len(kinds))] and len(kinds) > 1
        worded = any(
            (kind_of(cell) == "text" or cell == "m") and kind != "text"
            for kind, cell in zip(kinds, rows[number], strict=False)
        )
        # A title, a legend or a line of settings may hold numbers, but not as many as a row.
        if (
            "date" not in kinds
            and len(rows[number]) != len(kinds)
            and (
                worded or (re.search(r"\s\s|[a-z]{2}", rows[number][0]) and len(rows[number]) == 1)
            )
        ):
            continue
        short = "date" not in kinds and len(rows[number]) <= 2 and len(kinds) >= WIDE
        if same <= different or (position == 0 and (different or numbering or short)):
            continue
        # Numbers in a block of facts above the table have the table's header still to come.
        reach = position + (BODY_LINES if worded else 4)
        ahead = [n for n in content[position + 1 : reach] if rows[n] not in rows[:number]]
        headers = [n for n in ahead if agreement(n)[0] == 0 and len(rows[n]) >= len(kinds)]
        if not any(sum(kind_of(cell) == "text" for cell in rows[n]) > 1 for n in headers):
            return number
    raise InputError(
        "No rows of numbers were found. Give a table with one row per time, and a column for "
        "each quantity."
    )


def find_header(lines: list[str], rows: Rows, first: int, wanted: Sequence[str]) -> int | None:
    """Return the line of column names: of those above the first row, the nearest but for units."""
    above = [n for n in range(first - 1, -1, -1) if any(rows[n]) and not RULE.fullmatch(lines[n])]
    # A unit may be spelled like a name, so the closest spelling decides.
    for number in sorted(above if wanted else (), key=lambda n: not set(wanted) <= set(rows[n])):
        named = all(matches(name, rows[number]) for name in wanted)
        if named and len(rows[number]) > (len(rows[first]) > 2):
            return number
    filled = max(sum(map(bool, row)) for row in rows[first : first + 5])
    # A header may be a name short: over an index, or over a date and a clock.
    needed = max(filled - 1, min(filled, 2))
    full = [n for n in above[:30] if sum(map(bool, rows[n])) >= needed or rows[n][:1] == [""]]
    full = [n for n in full if not _is_remark(rows[n], len(rows[first]))]
    # A word that begins line after line is a comment mark.
    marks = Counter(lines[n].split()[0] for n in above)
    full = [n for n in full if marks[word := lines[n].split()[0]] < 3 or not word.isalpha()]
    exact = [n for n in full if is_content(lines[n])] or full
    # Names behind a comment mark come before a line that lies apart, among others of any width.
    if exact != full and full[0] not in exact and len(rows[full[0]]) == len(rows[first]):
        exact = exact if set(range(exact[0], full[0])) <= set(full) else full
    names = [number for number in exact if not is_units(rows[number])]
    return names[0] if names else exact[-1] if exact else None


def _is_remark(row: list[str], width: int) -> bool:
    """Whether a line as wide as the table gives facts or explains, and names nothing."""
    kinds = [kind_of(cell) for cell in row]
    labelled = any(
        cell.endswith((":", "=")) and kind in ("number", "date")
        for cell, kind in zip(row, kinds[1:], strict=False)
    )
    figures = 2 * (kinds.count("number") + kinds.count("date")) > len(row)
    explains = bool(re.match(r"\w+\s+[=:]\s+\S+\s+\S", row[0]))
    return (
        labelled or explains or (figures and len(row) != width and sum(map(bool, row)) != width + 1)
    )


def units_under(header: int, first: int, rows: Rows) -> dict[int, str]:
    for row in rows[header + 1 : first]:
        if 0 <= len(rows[header]) - len(row) <= (not rows[header][-1]) and is_units(row):
            return {
                column: cell.strip("()[]") for column, cell in enumerate(row) if cell.strip("-")
            }
    return {}


def first_row_under(header: int, lines: list[str], rows: Rows, first: int) -> int:
    """Take in the rows above `first` that are data too: empty ones, and damaged ones."""
    for number in range(first - 1, header, -1):
        empty = not any(rows[number]) and bool(lines[number].strip())
        numbers = any(re.fullmatch(r"[-+]?\d*[.,]?\d+", cell) for cell in rows[number])
        numbers = numbers and 2 * sum(kind_of(cell) == "text" for cell in rows[number]) <= len(
            rows[number]
        )
        if (empty and number == first - 1) or (
            numbers and is_content(lines[number]) and not is_units(rows[number])
        ):
            first = number
    return first


def is_units(row: list[str]) -> bool:
    # An oscilloscope ends the line with its start and its step.
    cells = [cell for place, cell in enumerate(row) if cell and not _is_figure(row[place:], place)]
    units = [cell for cell in cells if len(cell.split()) < 3 and UNIT.fullmatch(cell)]
    # "Speed (m/s)" and "Date/Time" hold a slash, but are names.
    units = [cell for cell in units if not re.match(r"\w+\s*[(\[]|[^\W\d]{4,}/[^\W\d]{4,}", cell)]
    return len(units) > len(cells) / 2 or (len(units) == len(cells) / 2 and not row[0])


def _is_figure(rest: list[str], place: int) -> bool:
    return place > 0 and all(re.fullmatch(r"([-+]?[\d.]+e[-+]?\d+)?", cell, re.I) for cell in rest)


def _column_kinds(body: Rows) -> list[str]:
    # Over a short table, lines of settings may outnumber the rows. They begin with a word.
    worded = [kind_of(row[0]) == "text" for row in body]
    if 2 * sum(worded[-LAST_ROWS:]) < len(worded[-LAST_ROWS:]):
        body = [row for row, word in zip(body, worded, strict=True) if not word]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    kinds = []
    for column in range(width):
        counts = Counter(kind_of(row[column]) for row in body if column < len(row))
        del counts["empty"]
        # Between equals, text loses: in a very short file it is the header.
        kinds.append(max(counts, key=lambda kind: (counts[kind], kind != "text"), default="empty"))
    return kinds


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
