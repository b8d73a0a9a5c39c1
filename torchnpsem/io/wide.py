"""Tables in which time runs across the top, turned so that it runs down."""

import csv
import io
import re
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from torchnpsem.tables.cells import is_date, kind_of, matches, month_of
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.options import Notify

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
    csv.writer(text, delimiter="\t").writerows([["year" if yearly else "time", *names], *lines])
    return text.getvalue().encode()
