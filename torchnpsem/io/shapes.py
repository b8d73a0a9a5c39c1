"""Tables that are not one row for each time: time across the top, JSON, and lines that are no data.

Each is turned into plain rows, so that the rest of the reader knows one shape.
"""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import Grid, bare, folded, is_date, kind_of, matches, month_of
from torchnpsem.io.options import MOST_COLUMNS, Notify, ReadOptions, check_limit
from torchnpsem.io.time_columns import PART_NAMES

VALUE = "value"
FEWEST_TIMES_ACROSS, MOST_TITLE_LINES = 6, 30
_YEAR = re.compile(r"(1[6-9]\d\d|2[01]\d\d)(?: \[\w+\])?")
_HOUR = re.compile(r"(?:h|he|hr|hour)[\W_]?(\d\d?)|(\d\d?)(?::00(?::00)?|h)", re.IGNORECASE)
_DAY = re.compile(r"(?:d|day)?[\W_]?(\d\d?)", re.IGNORECASE)
_FLAG = re.compile(r"(?<=[\d:]) [a-z]{1,3}$")


def time_down(grid: Grid, wanted: Sequence[str], notify: Notify) -> Grid:
    """Make one column of the months of each year, the days of each month or the hours of each day.

    Any other table stays as it is; also such a one, if single columns of it are asked for.
    """
    if len(grid.names) <= 12 or any(matches(name, grid.names) for name in wanted):
        return grid
    months = [month_of(name) if name.strip(" .").isalpha() else None for name in grid.names]
    days, hours = ([_number(form, name) for name in grid.names] for form in (_DAY, _HOUR))
    unnamed = grid.names == [f"column{number}" for number in range(1, 14)]
    if unnamed and (pd.to_numeric(grid.cells[0], errors="coerce").diff().iloc[1:] == 1).all():
        months = [None, *range(1, 13)]
    for part, numbers, full in (
        ("month", months if any(months) else days, range(1, 13)),
        ("day", days, range(1, 32)),
        ("hour", hours, range(24) if 0 in hours else range(1, 25)),
    ):
        if sorted(number for number in numbers if number is not None) == list(full):
            columns = [numbers.index(number) for number in full]
            return _stacked(grid, part, columns, full, notify) or grid
    return grid


def _number(form: re.Pattern[str], name: str) -> int | None:
    found = form.fullmatch(name.strip())
    return int(found[found.lastindex or 0]) if found else None


def _stacked(grid: Grid, part: str, columns: list[int], full: range, notify: Notify) -> Grid | None:
    before = grid.cells.iloc[:, : min(columns)]
    numbers, names = before.apply(pd.to_numeric, errors="coerce"), grid.names[: min(columns)]
    years = [c for c in before if numbers[c].between(1000, 3000).mean() > 0.9][-1:]
    months = [c for c in before if c - 1 in years and numbers[c].between(1, 12).all()]
    dated = any(is_date(str(cell)) for cell in before.iloc[0])
    if not {"month": years, "day": months, "hour": dated or months}[part]:
        return None
    notify(f"{part}s run across; they are read as one column, {VALUE!r}")
    names = [
        "year" if c in years else "month" if c in months and part != "month" else names[c]
        for c in before
    ]
    cells = before.iloc[np.arange(len(before)).repeat(len(full))].copy()
    cells[part], cells[VALUE] = np.tile(full, len(before)), grid.cells[columns].to_numpy().ravel()
    if part == "day":  # Every row has 31 cells, whatever its month.
        firsts = pd.to_datetime({"year": numbers[years[0]], "month": numbers[months[0]], "day": 1})
        cells = cells[cells[part].to_numpy() <= firsts.dt.days_in_month.to_numpy().repeat(31)]
    return Grid([*names, part, VALUE], cells.set_axis(range(len(names) + 2), axis=1), grid.decimal)


def line_of_times(rows: list[list[str]]) -> int | None:
    """Return the line that gives a time for each column, if there is one."""
    for number, row in enumerate(rows[:MOST_TITLE_LINES]):
        below = next((row for row in rows[number + 1 :] if any(row)), None)
        if below and _times_in(row) and not _times_in(below):
            return number
    return None


def _times_in(row: list[str]) -> list[int]:
    if len(row) <= FEWEST_TIMES_ACROSS:
        return []
    places = [place for place, cell in enumerate(row) if is_date(cell)]
    if not places:
        years = {p: int(found[1]) for p, cell in enumerate(row) if (found := _YEAR.fullmatch(cell))}
        rises = np.diff(list(years.values()))
        steady = len(rises) and abs(np.median(rises)) in (1, 5, 10) and not np.ptp(np.sign(rises))
        places = list(years) if steady and 0 not in years else []
    distinct = len({row[place] for place in places}) == len(places)
    enough = len(places) >= max(FEWEST_TIMES_ACROSS, sum(map(bool, row)) / 2)
    return places if distinct and enough else []


def transposed(rows: list[list[str]], notify: Notify) -> bytes:
    """Return cells between tabs, with a column for each row under the line of times."""
    places = _times_in(rows[0])
    series = [row for row in rows[1:] if len(row) > places[0]]
    labels = [[row[place] for row in series] for place in range(places[0])]
    worded = [cells for cells in labels if "text" in map(kind_of, cells)] or labels
    unique = [cells for cells in worded if len(set(cells)) == len(cells) and all(cells)]
    telling = unique[:1] or [cells for cells in worded if len(set(cells)) > 1]
    names = [" ".join(filter(None, parts)) for parts in zip(*telling, strict=True)]
    names = names or [f"row{number}" for number in range(1, len(series) + 1)]
    columns = list(zip_longest(rows[0], *series, fillvalue=""))
    lines = [[_FLAG.sub("", cell) for cell in columns[place]] for place in places]
    flagged = any(line != list(columns[place]) for line, place in zip(lines, places, strict=True))
    notify(
        "times run across the top, so each row becomes a column"
        + "; the letters after some values are ignored" * flagged
    )
    yearly = bool(_YEAR.fullmatch(lines[0][0]))
    lines = [[line[0][:4], *line[1:]] for line in lines] if yearly else lines
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [["year" if yearly else "time", *names], *lines]
    )
    return text.getvalue().encode()


FEWEST_RECORDS = 2


def table_in_json(contents: bytes) -> bytes:
    """Return the longest table, as cells between tabs. Numbers keep their digits."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    try:
        try:
            whole = decoder.decode(contents.decode())
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            whole = [decoder.decode(line) for line in contents.decode().split("\n") if line.strip()]
        records = max(_tables({"rows": whole}), key=len, default=[])
        names = {name for record in records for name in record}
        check_limit(len(names), MOST_COLUMNS, "The number of columns", "Download it as CSV.")
        table = pd.json_normalize(records)
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"This JSON is damaged ({error}). Download it again, as CSV.") from error
    if len(records) < FEWEST_RECORDS:
        raise InputError("The file is JSON, with no list of records in it. Download it as CSV.")
    cells = table.map(
        lambda x: None if isinstance(x, list) else " ".join(str(x).split()), na_action="ignore"
    )
    return cells.to_csv(sep="\t", index=False, lineterminator="\n").encode()


def _tables(node: Any) -> Iterator[list[dict[str, Any]]]:
    if isinstance(node, list) and all(isinstance(item, dict) for item in node):
        yield node
    if isinstance(node, dict):
        yield from _by_date(node)
        yield from _rows_with_names(node)
        columns = {
            name: cells
            for name, cells in node.items()
            if isinstance(cells, list) and not any(isinstance(c, dict | list) for c in cells)
        }
        for length, _ in Counter(map(len, columns.values())).most_common(1):
            alike = {name: cells for name, cells in columns.items() if len(cells) == length}
            yield [dict(zip(alike, row, strict=True)) for row in zip(*alike.values(), strict=True)]
    for child in (
        node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    ):
        if isinstance(child, dict | list):
            yield from _tables(child)


def _by_date(node: dict[str, Any]) -> Iterator[list[dict[str, Any]]]:
    """Dates are the keys: of the node, or of each of its columns."""

    def dated(cells: Any) -> bool:
        return isinstance(cells, dict) and all(map(is_date, cells))

    columns = {name: cells for name, cells in node.items() if cells and dated(cells)}
    if not any(isinstance(cell, dict) for cells in columns.values() for cell in cells.values()):
        times = dict.fromkeys(time for cells in columns.values() for time in cells)
        yield [{"time": t} | {name: own.get(t) for name, own in columns.items()} for t in times]
    if dated(node):
        yield [{"time": t} | (x if isinstance(x, dict) else {"value": x}) for t, x in node.items()]


def _rows_with_names(node: dict[str, Any]) -> Iterator[list[dict[str, Any]]]:
    """Rows are lists. Lists beside them may give a name to each cell, and a label to each row."""
    lists = {key: cells for key, cells in node.items() if isinstance(cells, list) and cells}
    for rows in lists.values():
        if all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows):
            words = {key: x for key, x in lists.items() if all(isinstance(c, str) for c in x)}
            plain = [f"column{number + 1}" for number in range(len(rows[0]))]
            names = next((cells for cells in words.values() if len(cells) == len(plain)), plain)
            labels = {key: cells for key, cells in words.items() if len(cells) == len(rows)}
            yield [
                {key: cells[place] for key, cells in labels.items()}
                | dict(zip(names, row, strict=True))
                for place, row in enumerate(rows)
            ]


MOST_FOOTER_ROWS = 30
TOTALS = re.compile(r"(sum|total|mean|average|avg|min|max|std|count|end)\w*\b.*", re.IGNORECASE)


def without_other_rows(grid: Grid, notify: Notify) -> Grid:
    """Drop repeated headers, and closing remarks, totals and empty rows at the end."""
    cells = grid.cells
    textual = [column for column in cells if cells[column].dtype.kind == "O"]
    repeated = np.zeros(len(cells), bool)
    # A repeated header would have made its columns ones of text.
    for column in textual if 2 * len(textual) > cells.shape[1] else ():
        name = grid.names[column]
        repeated |= cells[column].isin([name, f"#{name}"]).to_numpy()
    for row in np.flatnonzero(repeated):
        spelled = [folded(str(cell)) for cell in cells.iloc[row]]
        repeated[row] = 2 * sum(map(str.__eq__, spelled, map(folded, grid.names))) > len(spelled)
    filled = np.flatnonzero(cells.notna().to_numpy().any(1))
    if not len(filled):
        raise InputError("The table has no values. Check the download.")
    # Beside other columns, empty rows at the end are a spreadsheet's leftovers.
    end = len(cells) if cells.shape[1] == 1 else filled[-1] + 1
    starts_with_value = kind_of(str(cells.iat[filled[0], 0])) != "text"
    for row in filled[::-1][:MOST_FOOTER_ROWS]:
        texts = [str(cell) for cell in cells.iloc[row].dropna()]
        labelled = starts_with_value and kind_of(str(cells.iat[row, 0])) == "text"
        remark = labelled and (TOTALS.fullmatch(texts[0]) or not texts[0][0].isdigit())
        if row == filled[0] or not (remark or all(kind_of(text) == "text" for text in texts)):
            break
        notify(f"skipped line {cells.index[row]}, which is not data: {texts[0][:40]!r}")
        end = filled[filled < row][-1] + 1
    if repeated.any():
        notify(f"skipped {repeated.sum()} repeated header line(s)")
        return replace(grid, cells=cells.iloc[:end][~repeated[:end]])
    return replace(grid, cells=cells.iloc[:end])


def with_year(grid: Grid, options: ReadOptions, notify: Notify) -> Grid:
    """Where rows begin with the day of the year, and the year stands above them, add it to each."""
    cells, above = grid.cells, grid.above
    plain = [re.sub(r"[\W_]", "", bare(name)) for name in grid.names]
    named = plain[0] in PART_NAMES["day of year"].split()
    if options.time or not (named or plain[0] == "column1") or cells.shape[1] < 2 or len(cells) < 9:
        return grid
    if cells[0].dtype.kind not in "fiu" or set(plain) & set(PART_NAMES["year"].split()):
        return grid
    if not named and not 1 <= cells.iat[0, 0] <= 366:  # a line of codes, as wide as the rows
        cells, above = cells.iloc[1:], " ".join(f"{cell}" for cell in cells.iloc[0])
    days, year = cells[0], re.search(r"(?<![\d.])(19\d\d|20\d\d)(?!\d|\.0*[1-9])", above)
    rises = np.diff(days)
    if year is None or not days.between(1, 366).all() or (days % 1).any():
        return grid
    # Without a name, a count of rows would look the same, unless days repeat.
    if ((rises < 0) & (rises > -300)).any() or not (named or (rises == 0).mean() > 0.7):
        return grid
    notify(f"rows begin with the day of the year; the year, {year[0]}, is taken from above them")
    cells = cells.copy()
    cells[len(grid.names)] = int(year[0]) + np.r_[0, np.cumsum(rises < 0)]
    names = [grid.names[0] if named else "day of year", *grid.names[1:], "year"]
    return replace(grid, names=names, cells=cells)
