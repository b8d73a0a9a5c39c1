"""A posterior's components, one above the other."""

from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchnpsem.core.runtime import host
from torchnpsem.plots import style

# A tide has dozens of seasons, and the weakest are drawn as one.
MOST_COLUMNS, MOST_SEASONS = 3, 4
# A longer series is drawn by the extremes of so many stretches.
MOST_POINTS = 4000


def components_figure(
    posterior: Any, level: float = 0.95, columns: list[int] | None = None
) -> Figure:
    """Draw the first columns, or the first of those given."""
    columns = (columns or [*range(len(posterior.names))])[:MOST_COLUMNS]
    names, times = [posterior.names[j] for j in columns], style.time_axis(posterior.index)
    parts = {
        name: (host(mean), host(posterior.component_stds[name]) ** 2)
        for name, mean in posterior.components.items()
    }
    weakest = [name for name in parts if name.startswith("season")][MOST_SEASONS:]
    if weakest:
        parts["other seasons"] = tuple(np.sum([parts.pop(name) for name in weakest], 0))
        parts["dynamics"] = parts.pop("dynamics")
    reach, rows = NormalDist().inv_cdf(0.5 + level / 2), {}
    rows["state"] = [*map(host, (posterior.mean, *posterior.interval(level)))]
    for name, (mean, variance) in parts.items():
        rows[name] = [mean, mean - reach * np.sqrt(variance), mean + reach * np.sqrt(variance)]
    figure = style.new_figure(12, 0.6 + 1.6 * len(rows))
    grid = figure.subplots(len(rows), len(names), sharex=True, squeeze=False)
    firsts = np.arange(0, len(times), 1 + len(times) // MOST_POINTS)
    for line, (name, (mean, lower, upper)) in zip(grid, rows.items(), strict=True):
        line[0].set_ylabel(name)
        for column, axes in zip(columns, line, strict=True):
            ends = (
                np.minimum.reduceat(lower[:, column], firsts),
                np.maximum.reduceat(upper[:, column], firsts),
            )
            axes.fill_between(times[firsts], *ends, color=style.ESTIMATE, alpha=0.25, lw=0)
            axes.plot(times, mean[:, column], color=style.ESTIMATE, lw=0.8)
            style.tidy(axes, times.dtype.kind == "M", max(8 // len(names), style.FEWEST_DATE_TICKS))
    for axes, name in zip(grid[0], names, strict=True):
        axes.set_title(style.as_text(name), fontsize=10)
    figure.align_ylabels(grid[:, 0])
    return figure
