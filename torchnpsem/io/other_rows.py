"""Lines among a file's rows that are not data."""

import re

import numpy as np

from torchnpsem.errors import InputError
from torchnpsem.tables.cells import folded, kind_of
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.options import Notify

MOST_FOOTER_ROWS = 30
TOTALS = re.compile(r"(sum|total|mean|average|avg|min|max|std|count|end)\w*\b.*", re.IGNORECASE)


def without_other_rows(grid: Grid, notify: Notify) -> Grid:
    """Drop repeated headers, and closing remarks, totals and empty rows at the end."""
    cells = grid.cells
    textual = [column for column in cells if cells[column].dtype.kind == "O"]
    repeated = np.zeros(len(cells), bool)
    for column in textual:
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
        return Grid(grid.names, cells.iloc[:end][~repeated[:end]], grid.decimal)
    return Grid(grid.names, cells.iloc[:end], grid.decimal)
