"""The figures of a posterior: observations, mean and band over time, and its components."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchnpsem.monitoring.figures import (
    ACCENT,
    ESTIMATE,
    FEWEST_DATE_TICKS,
    MOST_COMPONENTS,
    OBSERVED,
    TRUTH,
    as_text,
    columns_figure,
    field_figure,
    legend_above,
    new_figure,
    tidy,
    time_axis,
)
from torchnpsem.runtime import host

MOST_SEQUENCES = 6
# So many columns are drawn as heat maps.
FEWEST_SITES = 20
# A longer series gets a second panel, which shows a stretch of DETAIL_STEPS steps.
LEGIBLE_STEPS, DETAIL_STEPS = 800, 150
MOST_DRAWN_STEPS = 20_000


class Banded(Protocol):
    """What is drawn of a `Posterior`."""

    @property
    def mean(self) -> Tensor: ...
    @property
    def std(self) -> Tensor: ...
    @property
    def observations(self) -> Tensor: ...
    @property
    def names(self) -> list[str]: ...
    @property
    def observation_names(self) -> list[str]: ...
    @property
    def index(self) -> pd.Index: ...
    @property
    def past(self) -> pd.DataFrame | None: ...
    def interval(self, level: float) -> tuple[Tensor, Tensor]: ...


def posterior_figure(
    posteriors: Sequence[Banded], level: float = 0.95, truth: Any = None
) -> Figure:
    """Draw a row for each component: of the longest sequences, if there are many."""
    first = posteriors[0]
    if len(first.names) >= FEWEST_SITES and first.names == first.observation_names:
        mean, std, seen = (x.cpu().numpy() for x in (first.mean, first.std, first.observations))
        if truth is None:
            return columns_figure(mean, std, seen, first.names, first.index)
        return field_figure(mean, std, seen, _curves(first, level, truth)["truth"])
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
        for column, name in enumerate(posterior.names[: len(names)]):
            whole, *zoomed = next(panels)
            curves = {key: part[:, column] for key, part in parts.items()}
            thinned = _thinned(curves["mean"])
            for axes, steps in zip((whole, *zoomed), (thinned, detail), strict=False):
                draw_band(axes, time[steps], level, **{k: c[steps] for k, c in curves.items()})
            if zoomed:
                whole.axvspan(time[detail][0], time[detail][-1], color=ACCENT, alpha=0.15, lw=0)
            _draw_past(whole, posterior, column, time)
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
    remarks = [f"Showing {' and '.join(omitted)}."] if omitted else []
    if all(part.std.max() < 1e-3 * (part.mean.max() - part.mean.min()) for part in shown):
        remarks.append("The band is thinner than the line: the data show next to no noise.")
    title = " ".join(remarks) or None
    legend_above(figure, grid[0, 0], title)
    return figure


def chosen_figure(posterior: Banded, columns: list[int], level: float = 0.95) -> Figure:
    """Draw a row for each of some columns."""
    figure = new_figure(12, 0.6 + 1.6 * len(columns))
    draw_on(figure.subplots(len(columns), sharex=True), posterior, level, None, columns)
    legend_above(figure, figure.axes[0])
    return figure


def draw_on(
    given: Any, posterior: Banded, level: float, truth: Any, columns: Sequence[int] = ()
) -> Figure:
    time, parts = time_axis(posterior.index), _curves(posterior, level, truth)
    for axes, j in zip(np.ravel(given), columns or range(len(posterior.names)), strict=False):
        steps = _thinned(parts["mean"][:, j])
        draw_band(axes, time[steps], level, **{key: part[steps, j] for key, part in parts.items()})
        _draw_past(axes, posterior, j, time)
        axes.set_ylabel(as_text(posterior.names[j]))
    return axes.figure


def _draw_past(axes: Axes, posterior: Banded, column: int, time: np.ndarray) -> None:
    past = posterior.past
    if past is not None and posterior.names == posterior.observation_names:
        before = time_axis(past.index)
        if before.dtype.kind == time.dtype.kind:
            axes.plot(
                before,
                past.iloc[:, column],
                ".-",
                color=OBSERVED,
                markersize=3,
                lw=0.5,
                label="observed",
            )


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
    dense = len(time) > 2 * LEGIBLE_STEPS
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


def _curves(posterior: Banded, level: float, truth: Any) -> dict[str, np.ndarray]:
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


def _thinned(values: np.ndarray) -> Any:
    """Of a long series keep each stretch's lowest and highest step, so that no peak is lost."""
    if len(values) <= MOST_DRAWN_STEPS:
        return slice(None)
    groups = pd.Series(values).groupby(
        np.arange(len(values)) * MOST_DRAWN_STEPS // (2 * len(values))
    )
    return np.union1d(groups.idxmin(), groups.idxmax())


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


# A tide has dozens of seasons, and the weakest are drawn as one.
MOST_COLUMNS, MOST_SEASONS = 3, 4
# A longer series is drawn by the extremes of so many stretches.
MOST_POINTS = 4000


def components_figure(
    posterior: Any, level: float = 0.95, columns: list[int] | None = None
) -> Figure:
    """Draw the first columns, or the first of those given."""
    columns = (columns or [*range(len(posterior.names))])[:MOST_COLUMNS]
    names, times = [posterior.names[j] for j in columns], time_axis(posterior.index)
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
    figure = new_figure(12, 0.6 + 1.6 * len(rows))
    grid = figure.subplots(len(rows), len(names), sharex=True, squeeze=False)
    firsts = np.arange(0, len(times), 1 + len(times) // MOST_POINTS)
    for line, (name, (mean, lower, upper)) in zip(grid, rows.items(), strict=True):
        line[0].set_ylabel(name)
        for column, axes in zip(columns, line, strict=True):
            ends = (
                np.minimum.reduceat(lower[:, column], firsts),
                np.maximum.reduceat(upper[:, column], firsts),
            )
            axes.fill_between(times[firsts], *ends, color=ESTIMATE, alpha=0.25, lw=0)
            axes.plot(times, mean[:, column], color=ESTIMATE, lw=0.8)
            tidy(axes, times.dtype.kind == "M", max(8 // len(names), FEWEST_DATE_TICKS))
    for axes, name in zip(grid[0], names, strict=True):
        axes.set_title(as_text(name), fontsize=10)
    figure.align_ylabels(grid[:, 0])
    return figure
