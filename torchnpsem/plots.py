"""Figures, shared by TensorBoard, the commands and the experiments. They never touch pyplot."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from torchnpsem.core.posterior import Posterior

OBSERVED, ESTIMATE, TRUTH, ACCENT = "#8a8a8a", "#0868ac", "#111111", "#d95f02"
MOST_COMPONENTS, MOST_SEQUENCES = 6, 6
# A longer series gets a second panel, which shows a stretch of DETAIL_STEPS steps.
LEGIBLE_STEPS, DETAIL_STEPS = 1200, 300
MOST_DRAWN_STEPS = 20_000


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
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return (name if len(name) <= 40 else name[:39] + "…").replace("$", r"\$")


def posterior_figure(
    posteriors: Sequence["Posterior"], level: float = 0.95, truth: Any = None
) -> Figure:
    """Draw a row for each component: of the longest sequences, if there are many."""
    names = posteriors[0].names[:MOST_COMPONENTS]
    room = max(MOST_SEQUENCES // len(names), 1)
    longest = sorted(range(len(posteriors)), key=lambda position: -len(posteriors[position].mean))
    shown = [posteriors[position] for position in sorted(longest[:room])]
    rows = len(shown) * len(names)
    detailed = any(len(posterior.mean) > LEGIBLE_STEPS for posterior in shown)
    figure = new_figure(12, max(3.6, 0.6 + 1.8 * rows))
    grid = figure.subplots(rows, 1 + detailed, squeeze=False, width_ratios=[3, 2][: 1 + detailed])
    panels = iter(grid)
    for posterior in shown:
        time, parts = time_axis(posterior.index), _curves(posterior, level, truth)
        detail = _detail(posterior.observations.isnan().any(1).cpu().numpy())
        for column, name in enumerate(names):
            whole, *zoomed = next(panels)
            curves = {key: part[:, column] for key, part in parts.items()}
            thinned = slice(None, None, 1 + len(time) // MOST_DRAWN_STEPS)
            for axes, steps in zip((whole, *zoomed), (thinned, detail), strict=False):
                draw_band(axes, time[steps], level, **{k: c[steps] for k, c in curves.items()})
            if zoomed:
                whole.axvspan(time[detail][0], time[detail][-1], color=ACCENT, alpha=0.15, lw=0)
            whole.set_ylabel(as_text(name))
    if detailed:
        grid[0, 1].set_title("the shaded stretch", fontsize=10, color=ACCENT)
    for axes in grid[-1] if time.dtype.kind != "M" else ():
        axes.set_xlabel(as_text(str(shown[0].index.name or "step")))
    omitted = [
        f"{count} of {total} {kind}"
        for count, total, kind in (
            (len(shown), len(posteriors), "sequences"),
            (len(names), len(posteriors[0].names), "columns"),
        )
        if count < total
    ]
    title = f"showing {' and '.join(omitted)}" if omitted else None
    legend_above(figure, grid[0, 0], title)
    return figure


def draw_band(
    axes: Axes,
    time: np.ndarray,
    level: float,
    mean: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    observed: np.ndarray | None = None,
    truth: np.ndarray | None = None,
) -> None:
    dense = len(time) > LEGIBLE_STEPS
    if observed is not None and np.isfinite(observed).any():
        size = 1.2 if dense else 3
        axes.plot(
            time, observed, ".", color=OBSERVED, markersize=size, label="observed", zorder=1.5
        )
    marker = "o" if len(time) == 1 else None
    axes.plot(time, mean, color=ESTIMATE, lw=0.5 if dense else 1.1, marker=marker, label="mean")
    band = f"{100 * level:g}% band"
    axes.fill_between(time, lower, upper, color=ESTIMATE, alpha=0.25, lw=0, label=band)
    if truth is not None:
        axes.plot(time, truth, "--", color=TRUTH, lw=0.8, label="truth")
    tidy(axes, dates=time.dtype.kind == "M")
    axes.margins(x=0.005)


def tidy(axes: Axes, dates: bool = False) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    if dates:
        locator = AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def legend_above(figure: Figure, axes: Axes, title: str | None = None) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False, title=title)


def time_axis(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else np.arange(len(index))


def _curves(posterior: "Posterior", level: float, truth: Any) -> dict[str, np.ndarray]:
    lower, upper = posterior.interval(level)
    parts = {"mean": posterior.mean, "lower": lower, "upper": upper}
    if posterior.names == posterior.observation_names:
        parts["observed"] = posterior.observations
    if truth is not None:
        parts["truth"] = truth
    return {
        key: np.asarray(part.cpu() if hasattr(part, "cpu") else part).reshape(posterior.mean.shape)
        for key, part in parts.items()
    }


def _detail(missing: np.ndarray) -> slice:
    """Choose a stretch with a gap in its middle, and observations on both sides."""
    count = len(missing) // DETAIL_STEPS
    if count < 2:
        return slice(None)
    gaps = np.convolve(missing, np.ones(DETAIL_STEPS // 3), "same")
    around = np.convolve(missing, np.ones(DETAIL_STEPS), "same") - gaps
    inner = slice(DETAIL_STEPS // 2, len(missing) - DETAIL_STEPS // 2)
    merit = (np.minimum(gaps, 30) - around)[inner]
    best = np.flatnonzero(merit == merit.max())
    first = int(best[len(best) // 2])
    return slice(first, first + DETAIL_STEPS)
