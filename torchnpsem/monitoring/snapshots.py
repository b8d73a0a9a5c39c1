"""TensorBoard's pictures. The fit stops only to copy their numbers, and they are drawn later.

Axes and their ticks cost matplotlib ten times what is drawn on them. So a fit keeps its panels, and
draws only the data anew, unless those have outgrown the axes.
"""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor

from torchnpsem.data.encoding import column_names
from torchnpsem.fitting.run import Run
from torchnpsem.model.model import Model
from torchnpsem.monitoring.bands import draw_band
from torchnpsem.monitoring.figures import (
    as_text,
    columns_figure,
    draw_map,
    field_figure,
)
from torchnpsem.runtime import host

MOST_COMPONENTS = 3
SCATTERED_STEPS, SERIES_STEPS = 1000, 150
Picture = Callable[[], Figure]  # It reads nothing of the run.


class Panels:
    def __init__(self, size: tuple[float, float], rows: int, columns: int) -> None:
        self.figure, self.background = Figure(size), None
        self.canvas: Any = FigureCanvasAgg(self.figure)
        margins = {
            "left": 0.75 / size[0],
            "right": 0.98,
            "bottom": 0.5 / size[1],
            "top": 1 - 0.35 / size[1],
        }
        self.figure.subplots(rows, columns, sharex="col", gridspec_kw=margins | {"wspace": 0.35})
        for axes in self.figure.axes:
            axes.locator_params(nbins=3)
            axes.margins(0.08)
            # Matplotlib would search for these places, which takes a third of a drawing.
            axes.set_title("", y=1)
            width, height = axes.bbox.size
            axes.xaxis.set_label_coords(0.5, -25 / height)
            axes.yaxis.set_label_coords(-45 / width, 0.5)
            axes.xaxis.set_visible(rows == 1 or axes is self.figure.axes[-1])

    def drawn(self, draw: Callable[[Axes, int], None]) -> Figure:
        marks = []
        for column, axes in enumerate(self.figure.axes):
            draw(axes, column)
            marks += [*axes.collections, *axes.lines]
            fits = all(axes.viewLim.contains(*corner) for corner in axes.dataLim.corners())
            if axes.get_autoscale_on() or not fits:
                self.background = None
                axes.autoscale()
                axes.axis(axes.axis())  # That holds the limits.
        if not self.figure.legends:
            self.figure.legend(
                *axes.get_legend_handles_labels(),
                loc="upper center",
                ncols=4,
                frameon=False,
                borderpad=0,
                markerscale=2,
            )
        if self.background is None:
            for mark in marks:
                mark.set_animated(True)
            self.canvas.draw()
            self.background = self.canvas.copy_from_bbox(self.figure.bbox)
        self.canvas.restore_region(self.background)
        for mark in marks:
            self.figure.draw_artist(mark)
            mark.remove()
        return self.figure


def pictures_of(run: Run, kept: list[Panels]) -> dict[str, Picture]:
    """`kept` holds the panels from one call to the next."""
    series, state, parameters = run.problem.series, run.state, run.parameters
    every_name = column_names(run.problem.config, parameters.encoder)[0]
    names, lead = every_name[:MOST_COMPONENTS], parameters.transition.lead
    # Begin where the data do, not in a leading gap.
    first = max(min(int(series.observed.any(1).byte().argmax()), len(series) - SERIES_STEPS), lead)
    steps = slice(first, first + SCATTERED_STEPS)

    def shown(states: Tensor) -> np.ndarray:
        return host(parameters.encoder.states.restore(states))

    def mapped(model: Model) -> np.ndarray:
        path = state.reference_path[first - lead : steps.stop]
        errors = model.bind(series, 1, leave_out=True).one_step_errors(path, first - lead)
        return shown((path - errors)[lead:])

    known = {}
    if run.problem.config.direct:
        known["observed"] = shown(series.gappy[steps])
    if (truth := parameters.observation.on_own_axes(run.problem.truth)) is not None:
        known["truth"] = shown(truth[steps])
    # Paths from the first half of the fit would widen the band with its early errors.
    paths = shown(state.pool[-max(state.iteration // 2, 1) :, steps])
    mean, spread, paired = paths.mean(0), paths.std(0), ~series.unpaired[steps][1:].cpu().numpy()
    # With lags the last value says little, so the linear prediction takes its place.
    before = mapped(parameters.linear_part())[1:] if lead else paths[-1, :-1]
    before, catalog, learned = (
        part[paired].T for part in (before, paths[-1, 1:], mapped(parameters)[1:])
    )
    curves = known | {"mean": mean, "lower": mean - 1.96 * spread, "upper": mean + 1.96 * spread}

    def scatter(axes: Axes, j: int) -> None:
        if "observed" in known:
            values = known["observed"][:, j]
            last = before[j] if lead else values[:-1][paired]
            axes.plot(
                last, values[1:][paired], "o", color="0.72", markersize=2.5, mew=0, label="observed"
            )
        draw_map(axes, names[j], lead > 0, before[j], learned[j], catalog[j])

    def band(axes: Axes, j: int) -> None:
        own = {key: curve[:SERIES_STEPS, j] for key, curve in curves.items()}
        draw_band(axes, first - lead + np.arange(len(own["mean"])), 0.95, **own)
        axes.set(xlabel="step", ylabel=as_text(names[j], 14))

    count = len(names)
    kept[:] = kept or [
        Panels((max(3.1 * count, 5.6), 3.4), 1, count),
        Panels((8, 1 + 1.3 * count), count, 1),
    ]
    found: dict[str, Picture] = {
        "catalog/scatter": partial(kept[0].drawn, scatter),
        "state/series": partial(kept[1].drawn, band),
    }
    mode = shown(state.following[steps])
    if parameters.transition.column_figures(parameters.Q):
        found["state/columns"] = partial(
            columns_figure, mode, abs(paths[-1] - mode), known["observed"], every_name
        )
    elif parameters.transition.locality:
        found["state/field"] = partial(
            field_figure, mode, spread, known["observed"], known.get("truth"), first
        )
    return found


def image_of(picture: Picture) -> Summary.Image:
    canvas: Any = picture().canvas
    if heat_map := canvas.figure.get_constrained_layout():  # Panels come drawn.
        canvas.draw()
    image, buffer = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"), io.BytesIO()
    # TensorBoard checksums events in pure Python, so a small file matters.
    image.quantize(256 if heat_map else 32, Image.Quantize.FASTOCTREE).save(buffer, "png")
    return Summary.Image(
        width=image.width, height=image.height, colorspace=3, encoded_image_string=buffer.getvalue()
    )
