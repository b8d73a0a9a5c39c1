"""A table with years down and months across, as one column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchnpsem.tables.cells import matches, month_of
from torchnpsem.tables.grid import Grid
from torchnpsem.tables.options import Notify

VALUE = "value"


def months_down(grid: Grid, wanted: Sequence[str], notify: Notify) -> Grid:
    """Return any other table as it is; also this one, if single months are asked for."""
    worded = [month_of(name) if name.strip(" .").isalpha() else None for name in grid.names]
    numbered = [int(name) if name.isdecimal() else None for name in grid.names]
    months = worded if any(worded) else numbered
    if sorted(filter(None, months)) != list(range(1, 13)) or any(
        matches(w, grid.names) for w in wanted
    ):
        return grid
    columns = [months.index(month) for month in range(1, 13)]
    before = grid.cells.iloc[:, : min(columns)]
    years = [
        c
        for c in before
        if pd.to_numeric(before[c], errors="coerce").between(1000, 3000).mean() > 0.9
    ]
    if not years:
        return grid
    notify(f"years run down and months across; they are read as one column, {VALUE!r}")
    labels = [column for column in before if column != years[-1]]
    cells = before[[years[-1], *labels]].iloc[np.arange(len(before)).repeat(12)]
    cells.insert(1, "month", np.tile(np.arange(1, 13), len(before)))
    cells[VALUE] = grid.cells[columns].to_numpy().ravel()
    names = ["year", "month", *(grid.names[column] for column in labels), VALUE]
    return Grid(names, cells.set_axis(range(len(names)), axis=1), grid.decimal)
