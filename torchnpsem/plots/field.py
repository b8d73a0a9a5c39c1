"""A field as heat maps, with time along and the sites up."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchnpsem.plots import style

# More steps than pixels would only blur.
SHOWN_STEPS = 300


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
    reach = float(np.nanquantile(abs(np.nan_to_num(error[:SHOWN_STEPS])), 0.995)) or 1.0
    levels = {"vmin": mean[:SHOWN_STEPS].min(), "vmax": mean[:SHOWN_STEPS].max()}
    panels: list[tuple[str, np.ndarray, dict[str, Any]]] = [
        ("observed; white is missing", observed, levels),
        ("mean", mean, levels),
        (f"error against {against}", error, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
        ("standard deviation", std, {"cmap": "magma", "vmin": 0}),
    ]
    figure = style.new_figure(11, 8)
    extent = (first - 0.5, first + min(len(mean), SHOWN_STEPS) - 0.5, -0.5, mean.shape[1] - 0.5)
    for axes, (title, values, options) in zip(figure.subplots(4, sharex=True), panels, strict=True):
        shape = {"aspect": "auto", "origin": "lower", "interpolation": "nearest", "extent": extent}
        figure.colorbar(axes.imshow(values[:SHOWN_STEPS].T, **shape, **options), pad=0.01)
        axes.set_title(title, fontsize=10, loc="left")
        axes.set_ylabel("site")
    axes.set_xlabel("step")
    return figure
