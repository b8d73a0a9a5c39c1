"""The style that all figures share, and those of a model: its map, its errors, its heat maps.

They are drawn without pyplot, so they leave no global state, and can be drawn on any thread.
"""

import io
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy import ndarray as Array
from scipy.special import ndtri

OBSERVED, ESTIMATE, TRUTH, ACCENT = "#8a8a8a", "#0868ac", "#111111", "#d95f02"


MOST_COMPONENTS = 6
# With fewer, matplotlib finds no interval for some spans of time, and warns.
FEWEST_DATE_TICKS = 6


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def new_figure(width: float, height: float) -> Figure:
    figure = NotebookFigure((width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def png_bytes(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def as_text(name: str, most: int = 40) -> str:
    """Keep a user's name on one line, from being read as mathematics or crowding out the plot."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return (name if len(name) <= most else name[: most - 1] + "…").replace("$", r"\$")


def tidy(axes: Axes, dates: bool = False, ticks: int = 8) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    if dates:
        locator = AutoDateLocator(minticks=2, maxticks=ticks)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def legend_above(figure: Figure, axes: Axes, title: str | None = None) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=6,
        markerscale=2,
        frameon=False,
        title=title,
    )


def time_axis(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        times = index.tz_localize(None).to_numpy()
        years = 1970 + (times - np.datetime64(0, "s")) / np.timedelta64(31_556_952, "s")
        # Matplotlib's dates go from the year 1 to 9999, with their margins.
        return times if 500 < years.min(initial=1970) <= years.max(initial=1970) < 9500 else years
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))


# More steps than pixels would only blur, and more names would overlap.
SHOWN_STEPS, MOST_NAMES = 1000, 12


def columns_figure(
    mean: np.ndarray,
    std: np.ndarray,
    observed: np.ndarray,
    names: list[str],
    index: pd.Index | None = None,
) -> Figure:
    """Draw arrays (T, d), of a long series every so many steps."""
    unknown = (std**2).mean(0)
    centre, unit = mean.mean(0), np.sqrt(mean.var(0) + unknown) + 1e-300
    ranked = np.argsort(-np.sqrt(unknown) / unit, kind="stable")
    steps, levels = slice(None, None, 1 + (len(mean) - 1) // SHOWN_STEPS), {"vmin": -3, "vmax": 3}
    panels = {
        "observed; white is missing": ((observed - centre) / unit, levels),
        "mean": ((mean - centre) / unit, levels),
        "standard deviation of its error": (std / unit, {"cmap": "magma", "vmin": 0, "vmax": 1}),
    }
    figure = _heat_maps(
        panels, time_axis(pd.RangeIndex(len(mean)) if index is None else index), steps, ranked
    )
    rows = np.unique(np.linspace(0, len(ranked) - 1, MOST_NAMES).round().astype(int))
    for axes in figure.axes[: len(panels)]:
        axes.set_yticks(rows, [as_text(names[j]) for j in ranked[rows]], fontsize=8)
        axes.invert_yaxis()
    figure.suptitle(
        f"{len(ranked)} columns, each in its own standard deviations. The most doubtful is on top.",
        fontsize=11,
    )
    return figure


def _heat_maps(panels: dict[str, Any], times: Array, steps: slice, columns: Array) -> Figure:
    figure = new_figure(12, 9)
    for axes, (title, (values, options)) in zip(
        figure.subplots(len(panels), sharex=True), panels.items(), strict=True
    ):
        table = values[steps, columns].T
        drawn = axes.pcolormesh(
            times[steps], np.arange(len(table)), table, rasterized=True, **options
        )
        figure.colorbar(drawn, pad=0.01)
        axes.set_title(title, fontsize=10, loc="left")
        tidy(axes, times.dtype.kind == "M")
    return figure


# More steps than pixels would only blur.
SHOWN_FIELD_STEPS = 300


def field_figure(
    mean: np.ndarray,
    std: np.ndarray,
    observed: np.ndarray,
    truth: np.ndarray | None,
    first: int = 0,
) -> Figure:
    """Draw the first steps of arrays (T, d). Without a truth, the error is against `observed`."""
    error = mean - (observed if truth is None else truth)
    against = "the observations" if truth is None else "the truth"
    reach = float(np.nanquantile(abs(np.nan_to_num(error[:SHOWN_FIELD_STEPS])), 0.995)) or 1.0
    levels = {"vmin": mean[:SHOWN_FIELD_STEPS].min(), "vmax": mean[:SHOWN_FIELD_STEPS].max()}
    panels = {
        "observed; white is missing": (observed, levels),
        "mean": (mean, levels),
        f"error against {against}": (error, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
        "standard deviation": (std, {"cmap": "magma", "vmin": 0}),
    }
    figure = _heat_maps(
        panels, first + np.arange(len(mean)), slice(SHOWN_FIELD_STEPS), np.arange(mean.shape[1])
    )
    figure.supxlabel("step")
    figure.supylabel("site")
    return figure


def diagnostics_figure(
    errors: np.ndarray, correlations: np.ndarray, names: list[str], doubts: int
) -> Figure:
    shown = names[:MOST_COMPONENTS]
    figure = new_figure(12, 0.9 + 2.2 * len(shown))
    grid = figure.subplots(len(shown), 3, squeeze=False, width_ratios=[2, 1, 1])
    for (course, lags, quantiles), name, own, shares in zip(
        grid, shown, errors.T, correlations.T, strict=False
    ):
        course.plot(own, ".", color=ESTIMATE, markersize=2)
        course.axhspan(-1.96, 1.96, color=OBSERVED, alpha=0.2, lw=0)
        course.set_ylabel(f"{as_text(name)}\nstandard deviations")
        ordered = np.sort(own[~np.isnan(own)])
        chance = 1.96 / max(len(ordered), 1) ** 0.5
        lags.bar(np.arange(1, len(shares) + 1), shares, color=ESTIMATE)
        lags.axhspan(-chance, chance, color=OBSERVED, alpha=0.2, lw=0)
        lags.set_ylim(min(-0.3, 1.1 * shares.min()), max(0.3, 1.1 * shares.max()))
        quantiles.axline((0, 0), slope=1, color=OBSERVED, lw=1)
        normal = ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
        quantiles.plot(normal, ordered, ".", color=ESTIMATE, markersize=3)
    titles = ("one-step errors; 95% should be in the grey", "their correlation", "their quantiles")
    for column, title, label in zip(
        grid.T, titles, ("step", "lag", "Gaussian quantile"), strict=True
    ):
        column[0].set_title(title, fontsize=10)
        column[-1].set_xlabel(label)
        for axes in column:
            tidy(axes)
    figure.suptitle(
        f"The errors raise {doubts} doubt(s)"
        if doubts
        else "The errors show nothing against the model"
    )
    return figure


def dynamics_figure(names: list[str], lagged: bool, before: Array, **after: Array) -> Figure:
    """Arrays are (n, k). With lags, `before` is the linear prediction."""
    figure = new_figure(max(4.0 * before.shape[1], 6.0), 4.2)
    for column, axes in enumerate(figure.subplots(1, before.shape[1], squeeze=False)[0]):
        draw_map(
            axes,
            names[column],
            lagged,
            before[:, column],
            **{key: part[:, column] for key, part in after.items()},
        )
    legend_above(figure, axes)
    return figure


def draw_map(
    axes: Axes, name: str, lagged: bool, before: Array, mapped: Array, catalog: Array | None = None
) -> None:
    for values, colour, label in ((catalog, ESTIMATE, "catalog"), (mapped, ACCENT, "learned map")):
        if values is not None:
            axes.plot(before, values, "o", color=colour, markersize=2, mew=0, label=label)
    name = as_text(name, 24)
    axes.set(
        xlabel=f"linear prediction of {name}" if lagged else f"{name} at t - 1",
        ylabel=f"{name} at t",
    )
    tidy(axes)


def seasons_figure(steps: np.ndarray, swings: np.ndarray, names: list[str]) -> Figure:
    shown = names[:MOST_COMPONENTS]
    figure = new_figure(12, 1 + 1.7 * len(shown))
    grid = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, name, swing in zip(grid, shown, swings.T, strict=False):
        axes.plot(steps, swing, color=ESTIMATE, lw=1)
        axes.set_ylabel(as_text(name))
        tidy(axes)
    grid[0].set_title("what the seasons add", fontsize=10)
    grid[-1].set_xlabel("steps from the start of the data")
    return figure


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
    "npSEM": ESTIMATE,
    "linear": ACCENT,
    "seasonal AR": "#7570b3",
    "interpolation": "#1b9e77",
}
EXAMPLES = 3


def evaluation_figure(evaluation: Scored) -> Figure:
    table, every_name = evaluation.table, list(evaluation.observations)
    names = list(table.index.unique("column"))[:MOST_COMPONENTS]
    figure = new_figure(13, 1 + 2.6 * len(names))
    grid = figure.subplots(len(names), 1 + EXAMPLES, squeeze=False)
    for (bars, *examples), name in zip(grid, names, strict=True):
        errors = table.loc[name, "rmse"]
        drawn = bars.bar(errors.index, errors, color=[COLOURS[method] for method in errors.index])
        bars.tick_params("x", labelrotation=20)
        bars.bar_label(drawn, fmt="%.3g")
        bars.set_ylabel(f"{as_text(name)}\nRMSE on hidden values")
        tidy(bars)
        column = every_name.index(name)
        own = [steps for steps in evaluation.stretches if evaluation.hidden[steps, column].any()]
        # The longest stretches show the most, and their choice does not depend on who wins.
        longest = sorted(own, key=lambda steps: steps.start - steps.stop)[:EXAMPLES]
        for axes, stretch in zip(examples, longest, strict=False):
            _draw_example(axes, evaluation, column, stretch)
        for axes in examples[len(longest) :]:
            axes.set_axis_off()
    legend_above(figure, grid[0, 1])
    return figure


def _draw_example(axes: Axes, evaluation: Scored, column: int, stretch: slice) -> None:
    context = max((stretch.stop - stretch.start) // 2, 12)
    steps = slice(max(stretch.start - context, 0), stretch.stop + context)
    time = time_axis(evaluation.observations.index)[steps]
    if time.dtype.kind == "M" and np.diff(time).max() > 2 * np.diff(time).min():
        steps = slice(stretch.start - 1, stretch.stop + 1)  # Stay inside the sequence.
        time = time_axis(evaluation.observations.index)[steps]
    values = evaluation.observations.to_numpy()[steps, column]
    hidden = evaluation.hidden[steps, column]
    axes.plot(time[~hidden], values[~hidden], ".", color=OBSERVED, label="kept")
    axes.plot(time[hidden], values[hidden], "o", color=TRUTH, markersize=3, label="hidden")
    for method, estimate in evaluation.estimates.items():
        width = 2.6 if method == "npSEM" else 1.0  # It must show where the lines coincide.
        axes.plot(time, estimate[steps, column], color=COLOURS[method], lw=width, label=method)
    lower, upper = (bound[steps, column] for bound in evaluation.bands["npSEM"])
    axes.vlines(time, lower, upper, color=ESTIMATE, alpha=0.25, lw=3, label="npSEM's 95% band")
    tidy(axes, dates=time.dtype.kind == "M", ticks=FEWEST_DATE_TICKS)
