"""The picture of an evaluation: each method's error, and what it made of a few hidden stretches."""

from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchnpsem.plots import style


class Scored(Protocol):
    """What is drawn of an `Evaluation`."""

    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def observations(self) -> pd.DataFrame: ...
    @property
    def hidden(self) -> np.ndarray: ...
    @property
    def stretches(self) -> list[slice]: ...
    @property
    def estimates(self) -> dict[str, np.ndarray]: ...
    @property
    def bands(self) -> dict[str, tuple[np.ndarray, np.ndarray]]: ...


COLOURS = {
    "npSEM": style.ESTIMATE,
    "linear": style.ACCENT,
    "seasonal AR": "#7570b3",
    "interpolation": "#1b9e77",
}
EXAMPLES = 3


def evaluation_figure(evaluation: Scored) -> Figure:
    table, every_name = evaluation.table, list(evaluation.observations)
    names = list(table.index.unique("column"))[: style.MOST_COMPONENTS]
    figure = style.new_figure(13, 1 + 2.6 * len(names))
    grid = figure.subplots(len(names), 1 + EXAMPLES, squeeze=False)
    for (bars, *examples), name in zip(grid, names, strict=True):
        errors = table.loc[name, "rmse"]
        drawn = bars.bar(errors.index, errors, color=[COLOURS[method] for method in errors.index])
        bars.tick_params("x", labelrotation=20)
        bars.bar_label(drawn, fmt="%.3g")
        bars.set_ylabel(f"{style.as_text(name)}\nRMSE on hidden values")
        style.tidy(bars)
        column = every_name.index(name)
        own = [steps for steps in evaluation.stretches if evaluation.hidden[steps, column].any()]
        # The longest stretches show the most, and their choice does not depend on who wins.
        longest = sorted(own, key=lambda steps: steps.start - steps.stop)[:EXAMPLES]
        for axes, stretch in zip(examples, longest, strict=False):
            _draw_example(axes, evaluation, column, stretch)
        for axes in examples[len(longest) :]:
            axes.set_axis_off()
    style.legend_above(figure, grid[0, 1])
    return figure


def _draw_example(axes: Axes, evaluation: Scored, column: int, stretch: slice) -> None:
    context = max((stretch.stop - stretch.start) // 2, 12)
    steps = slice(max(stretch.start - context, 0), stretch.stop + context)
    time = style.time_axis(evaluation.observations.index)[steps]
    if time.dtype.kind == "M" and np.diff(time).max() > 2 * np.diff(time).min():
        steps = slice(stretch.start - 1, stretch.stop + 1)  # Stay inside the sequence.
        time = style.time_axis(evaluation.observations.index)[steps]
    values, hidden = (
        evaluation.observations.to_numpy()[steps, column],
        evaluation.hidden[steps, column],
    )
    axes.plot(time[~hidden], values[~hidden], ".", color=style.OBSERVED, label="kept")
    axes.plot(time[hidden], values[hidden], "o", color=style.TRUTH, markersize=3, label="hidden")
    for method, estimate in evaluation.estimates.items():
        width = 2.6 if method == "npSEM" else 1.0  # It must show where the lines coincide.
        axes.plot(time, estimate[steps, column], color=COLOURS[method], lw=width, label=method)
    lower, upper = (bound[steps, column] for bound in evaluation.bands["npSEM"])
    axes.vlines(
        time, lower, upper, color=style.ESTIMATE, alpha=0.25, lw=3, label="npSEM's 95% band"
    )
    style.tidy(axes, dates=time.dtype.kind == "M", ticks=style.FEWEST_DATE_TICKS)
