"""Cells in rows and columns, as a file or a frame has them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True)
class Grid:
    """Columns are numbered; the index counts lines, for messages."""

    names: list[str]
    cells: pd.DataFrame
    decimal: str | None = None  # None where the file does not show it
    units: dict[int, str] = field(default_factory=dict)  # by column, where the file states them
    above: str = ""  # the lines before the table
    texts: Callable[[], pd.DataFrame] | None = None  # reads the cells again, letter for letter

    def unit_of(self, column: int) -> str | None:
        bracketed = re.search(
            r"\S\s*[(\[]([^()\[\]]*[^\d()\[\]][^()\[\]]*)[)\]]$", self.names[column]
        )
        return self.units.get(column) or (bracketed[1].strip() if bracketed else None)

    @staticmethod
    def of(frame: pd.DataFrame) -> "Grid":
        cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
        return Grid([str(name) for name in frame.columns], cells)
