"""Many columns as heat maps, each in its own standard deviations, the most doubtful on top."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchnpsem.plots import style

# More steps than pixels would only blur, and more names would overlap.
SHOWN_STEPS, MOST_NAMES = 1000, 12


def _by_doubt(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Rank the columns of arrays (T, d) by the share of their variance that is unknown."""
    unknown = (std**2).mean(0)
    return np.argsort(-unknown / (mean.var(0) + unknown + 1e-300), kind="stable")


def columns_figure(
    mean: np.ndarray,
    std: np.ndarray,
    observed: np.ndarray,
    names: list[str],
    index: pd.Index | None = None,
) -> Figure:
    """Draw arrays (T, d), of a long series every so many steps."""
    ranked, steps = _by_doubt(mean, std), slice(None, None, 1 + (len(mean) - 1) // SHOWN_STEPS)
    centre, unit = mean.mean(0), np.sqrt(mean.var(0) + (std**2).mean(0)) + 1e-300
    levels = {"cmap": "viridis", "vmin": -3, "vmax": 3}
    panels: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        ("observed; white is missing", (observed - centre) / unit, levels),
        ("mean", (mean - centre) / unit, levels),
        ("standard deviation of its error", std / unit, {"cmap": "magma", "vmin": 0, "vmax": 1}),
    ]
    figure = style.new_figure(12, 9)
    times = style.time_axis(pd.RangeIndex(len(mean)) if index is None else index)[steps]
    rows = np.unique(np.linspace(0, len(ranked) - 1, MOST_NAMES).round().astype(int))
    for axes, (title, values, options) in zip(figure.subplots(3, sharex=True), panels, strict=True):
        table = values[steps, ranked].T
        drawn = axes.pcolormesh(times, np.arange(len(ranked)), table, rasterized=True, **options)
        figure.colorbar(drawn, pad=0.01)
        labels = [style.as_text(names[j]) for j in ranked[rows]]
        axes.set_yticks(rows, labels, fontsize=8)
        axes.invert_yaxis()
        axes.set_title(title, fontsize=10, loc="left")
        style.tidy(axes, times.dtype.kind == "M")
        axes.grid(False)
    figure.suptitle(
        f"{len(ranked)} columns, each in its own standard deviations. The most doubtful is on top.",
        fontsize=11,
    )
    return figure
