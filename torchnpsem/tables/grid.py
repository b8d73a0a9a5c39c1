"""Cells in rows and columns, as a file or a frame has them."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Grid:
    """Columns are numbered; the index counts lines, for messages."""

    names: list[str]
    cells: pd.DataFrame
    decimal: str | None = None  # None where the file does not show it

    @staticmethod
    def of(frame: pd.DataFrame) -> "Grid":
        cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
        return Grid([str(name) for name in frame.columns], cells)
