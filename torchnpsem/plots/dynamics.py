"""What a model has learned: its map over the catalog, and its seasons."""

import numpy as np
from matplotlib.figure import Figure

from torchnpsem.plots import style


def dynamics_figure(
    before: np.ndarray, after: np.ndarray | None, mapped: np.ndarray, names: list[str], lagged: bool
) -> Figure:
    """Arrays are (n, k). With memory, `before` is the linear prediction."""
    count = before.shape[1]
    figure = style.new_figure(max(4.0 * count, 6.0), 4.2)
    for column, axes in enumerate(figure.subplots(1, count, squeeze=False)[0]):
        name = style.as_text(names[column])
        if after is not None:
            axes.plot(
                before[:, column],
                after[:, column],
                ".",
                color=style.ESTIMATE,
                alpha=0.5,
                markersize=4,
                label="catalog",
            )
        axes.plot(
            before[:, column],
            mapped[:, column],
            ".",
            color=style.ACCENT,
            markersize=3,
            label="learned map",
        )
        axes.set(
            xlabel=f"linear prediction of {name}" if lagged else f"{name} at t - 1",
            ylabel=f"{name} at t",
        )
        style.tidy(axes)
    style.legend_above(figure, figure.axes[0])
    return figure


def seasons_figure(steps: np.ndarray, swings: np.ndarray, names: list[str]) -> Figure:
    shown = names[: style.MOST_COMPONENTS]
    figure = style.new_figure(12, 1 + 1.7 * len(shown))
    grid = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, name, swing in zip(grid, shown, swings.T, strict=False):
        axes.plot(steps, swing, color=style.ESTIMATE, lw=1)
        axes.set_ylabel(style.as_text(name))
        style.tidy(axes)
    grid[0].set_title("what the seasons add", fontsize=10)
    grid[-1].set_xlabel("steps from the start of the data")
    return figure
