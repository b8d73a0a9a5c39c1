"""Lines in and above a file's rows that are not data."""

import re
from dataclasses import replace

import numpy as np

from torchnpsem.errors import InputError
from torchnpsem.tables.cells import bare, folded, kind_of
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.options import Notify, ReadOptions
from torchnpsem.tables.time_columns import PART_NAMES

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
