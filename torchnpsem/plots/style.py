"""Colours, labels and axes that all figures share."""

import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from torchnpsem.plots.colours import ACCENT, ESTIMATE, OBSERVED, TRUTH, shortened

__all__ = ["ACCENT", "ESTIMATE", "OBSERVED", "TRUTH"]
MOST_COMPONENTS = 6
# With fewer, matplotlib finds no interval for some spans of time, and warns.
FEWEST_DATE_TICKS = 6


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def new_figure(width: float, height: float, layout: Any = "constrained") -> Figure:
    figure = NotebookFigure((width, height), layout=layout)
    FigureCanvasAgg(figure)
    return figure


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def as_text(name: str) -> str:
    """Keep a user's name from being read as mathematics, or from crowding out the plot."""
    return shortened(name).replace("$", r"\$")


def tidy(axes: Axes, dates: bool = False, ticks: int = 8) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    if dates:
        locator = AutoDateLocator(minticks=2, maxticks=ticks)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def legend_above(figure: Figure, axes: Axes, title: str | None = None) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=6, frameon=False, title=title)


def time_axis(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))
