"""One-step errors over time, their correlation, and their quantiles."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from torchnpsem.plots import style


def diagnostics_figure(
    errors: np.ndarray, correlations: np.ndarray, names: list[str], doubts: int
) -> Figure:
    shown = names[: style.MOST_COMPONENTS]
    figure = style.new_figure(12, 0.9 + 2.2 * len(shown))
    grid = figure.subplots(len(shown), 3, squeeze=False, width_ratios=[2, 1, 1])
    for (course, lags, quantiles), name, own, shares in zip(
        grid, shown, errors.T, correlations.T, strict=False
    ):
        course.plot(own, ".", color=style.ESTIMATE, markersize=2)
        course.axhspan(-1.96, 1.96, color=style.OBSERVED, alpha=0.2, lw=0)
        course.set_ylabel(f"{style.as_text(name)}\nstandard deviations")
        ordered = np.sort(own[~np.isnan(own)])
        chance = 1.96 / max(len(ordered), 1) ** 0.5
        lags.bar(np.arange(1, len(shares) + 1), shares, color=style.ESTIMATE)
        lags.axhspan(-chance, chance, color=style.OBSERVED, alpha=0.2, lw=0)
        lags.set_ylim(min(-0.3, 1.1 * shares.min()), max(0.3, 1.1 * shares.max()))
        quantiles.axline((0, 0), slope=1, color=style.OBSERVED, lw=1)
        normal = ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
        quantiles.plot(normal, ordered, ".", color=style.ESTIMATE, markersize=3)
    titles = ("one-step errors; 95% should be in the grey", "their correlation", "their quantiles")
    for column, title, label in zip(
        grid.T, titles, ("step", "lag", "Gaussian quantile"), strict=True
    ):
        column[0].set_title(title, fontsize=10)
        column[-1].set_xlabel(label)
        for axes in column:
            style.tidy(axes)
    figure.suptitle(
        f"The errors raise {doubts} doubt(s)"
        if doubts
        else "The errors show nothing against the model"
    )
    return figure
