"""The two TensorBoard images. Axes are drawn once; each frame only repaints the data on them."""

import io

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from PIL import Image
from torch import Tensor

from torchnpsem.data.decoding import column_names
from torchnpsem.fitting.run import Run
from torchnpsem.inference.chain import linear_part, one_step_errors
from torchnpsem.plots import style
from torchnpsem.plots.field import field_figure

MOST_COMPONENTS = 3
SCATTERED_STEPS, SERIES_STEPS = 1000, 150
DOTS = {"linestyle": "", "marker": ".", "markeredgewidth": 0}


class Animation:
    def __init__(self, figure: Figure, moving: list[Artist]) -> None:
        self.figure, self.moving = figure, moving
        self.caption = figure.text(0.99, 0.95, "", ha="right", va="center", animated=True)
        for artist in moving:
            artist.set_animated(True)
        for axes in figure.axes:
            style.tidy(axes)
            axes.autoscale_view()
            axes.set_autoscale_on(False)
            axes.xaxis.set_major_locator(MaxNLocator(4))
            axes.yaxis.set_major_locator(MaxNLocator(3))
        self.canvas = FigureCanvasAgg(figure)
        self.canvas.draw()
        self.background = self.canvas.copy_from_bbox(figure.bbox)

    def frame(self, iteration: int) -> tuple[bytes, int, int]:
        """Return a PNG, with its width and height."""
        self.canvas.restore_region(self.background)
        self.caption.set_text(f"iteration {iteration}")
        for artist in (*self.moving, self.caption):
            self.figure.draw_artist(artist)
        image, buffer = Image.fromarray(np.asarray(self.canvas.buffer_rgba())), io.BytesIO()
        # TensorBoard checksums events in pure Python, so a small file matters most.
        image.convert("RGB").quantize(48, Image.Quantize.FASTOCTREE).save(
            buffer, "png", compress_level=3
        )
        return buffer.getvalue(), *image.size


class Snapshots:
    def __init__(self, run: Run) -> None:
        self.run, series = run, run.problem.series
        self.names = [
            style.as_text(name)
            for name in column_names(run.problem.config, run.parameters.encoder)[0][
                :MOST_COMPONENTS
            ]
        ]
        # Begin where the data do, not in a leading gap.
        first = min(int(series.observed.any(1).byte().argmax()), max(len(series) - SERIES_STEPS, 0))
        self.lead = 0 if run.parameters.layout is None else run.parameters.order
        first = max(first, self.lead)
        self.steps = slice(first, min(first + SCATTERED_STEPS, len(series)))
        self.paired = (~series.unpaired[self.steps][1:]).cpu().numpy()
        values = series.values[self.steps].where(series.observed[self.steps], torch.nan)
        self.observed = self._numbers(values) if run.problem.config.H is None else None
        self.scatter, self.series = self._scatter_axes(), self._series_axes()

    def frames(self) -> dict[str, tuple[bytes, int, int]]:
        run = self.run
        space = run.parameters.bind(run.problem.series, 1, leave_out=True)
        path = run.state.reference_path[self.steps]
        first = self.steps.start - self.lead
        errors = one_step_errors(space, run.state.reference_path[first : self.steps.stop], first)
        mapped = self._numbers(path - errors[self.lead :])
        states = self._numbers(path)
        # Paths from the first half of the fit would widen the band with its early errors.
        recent = run.state.pool[-max(run.state.iteration // 2, 1) :, self.steps][:, :SERIES_STEPS]
        paths = self._numbers(recent)
        mean, reach = paths.mean(0), 1.96 * paths.std(0)
        time = first + np.arange(len(mean))
        for column in range(len(self.names)):
            before = self._abscissa(states)[:, column]
            self.catalog[column].set_data(before, states[1:, column][self.paired])
            self.map[column].set_data(before, mapped[1:, column][self.paired])
            self.mean[column].set_data(time, mean[:, column])
            outline = np.r_[(mean - reach)[:, column], (mean + reach)[::-1, column]]
            self.band[column].set_xy(np.c_[np.r_[time, time[::-1]], outline])
        animations = {"catalog/scatter": self.scatter, "state/series": self.series}
        return {
            tag: item.frame(run.state.iteration) for tag, item in animations.items()
        } | self._field()

    def _field(self) -> dict[str, tuple[bytes, int, int]]:
        run, steps = self.run, self.steps
        if run.parameters.locality is None or self.observed is None:
            return {}
        paths, truth = self._numbers(run.state.pool[-8:, steps]), run.problem.truth
        known = None if truth is None else self._numbers(truth[steps])
        figure = field_figure(
            self._numbers(run.state.following[steps]),
            paths.std(0),
            self.observed,
            known,
            steps.start,
        )
        png = style.png_bytes(figure)
        return {"state/field": (png, *Image.open(io.BytesIO(png)).size)}

    def _abscissa(self, states: np.ndarray) -> np.ndarray:
        """With memory the last value says little, so the linear prediction takes its place."""
        if not self.lead:
            return states[:-1][self.paired]
        space = linear_part(self.run.parameters).bind(self.run.problem.series, 1)
        first = self.steps.start - self.lead
        path = self.run.state.reference_path[first : self.steps.stop]
        predicted = path - one_step_errors(space, path, first)
        return self._numbers(predicted[self.lead + 1 :])[self.paired]

    def _numbers(self, states: Tensor) -> np.ndarray:
        return self.run.parameters.encoder.states.restore(states).cpu().numpy()

    def _scatter_axes(self) -> Animation:
        count, path = len(self.names), self._numbers(self.run.state.reference_path[self.steps])
        figure = style.new_figure(max(3.1 * count, 5.6), 3.4, layout=None)
        margins = {"left": 0.12 if count == 1 else 0.08, "right": 0.98, "bottom": 0.15, "top": 0.88}
        grid = figure.subplots(1, count, squeeze=False, gridspec_kw=margins | {"wspace": 0.33})
        self.catalog, self.map = [], []
        for column, (axes, name) in enumerate(zip(grid[0], self.names, strict=True)):
            if self.observed is not None:
                values = self.observed[:, column]
                pairs = self._abscissa(self.observed)[:, column], values[1:][self.paired]
                axes.plot(*pairs, color="#b8b8b8", markersize=5, label="observed", **DOTS)
            states = path[:, column]
            self.catalog += axes.plot(
                states, states, color=style.ESTIMATE, markersize=4, label="catalog", **DOTS
            )
            self.map += axes.plot(
                [], [], color=style.ACCENT, markersize=3, label="learned map", **DOTS
            )
            source = f"linear prediction of {name}" if self.lead else f"{name} at t - 1"
            axes.set(xlabel=source, ylabel=f"{name} at t")
        _legend(figure)
        return Animation(figure, [*self.catalog, *self.map])

    def _series_axes(self) -> Animation:
        count, truth = len(self.names), self.run.problem.truth
        path = self._numbers(self.run.state.reference_path[self.steps][:SERIES_STEPS])
        time, height = self.steps.start - self.lead + np.arange(len(path)), 1.8 + 0.9 * count
        figure = style.new_figure(8, height, layout=None)
        margins = {"left": 0.1, "right": 0.98, "bottom": 0.5 / height, "top": 0.89}
        grid = figure.subplots(count, 1, sharex=True, squeeze=False, gridspec_kw=margins)
        self.mean, self.band = [], []
        for column, (axes, name) in enumerate(zip(grid[:, 0], self.names, strict=True)):
            if self.observed is not None:
                values = self.observed[:SERIES_STEPS, column]
                axes.plot(
                    time, values, color=style.OBSERVED, markersize=6, label="observed", **DOTS
                )
            self.mean += axes.plot(time, path[:, column], color=style.ESTIMATE, lw=1, label="mean")
            corner = [[time[0], path[0, column]]]
            self.band.append(
                Polygon(corner, color=style.ESTIMATE, alpha=0.25, lw=0, label="95% band")
            )
            axes.add_patch(self.band[-1])
            if truth is not None:
                states = self._numbers(truth[self.steps][:SERIES_STEPS])[:, column]
                axes.plot(time, states, "--", color=style.TRUTH, lw=0.8, label="truth")
            axes.margins(0.005, 0.12)
            axes.set_ylabel(name)
        grid[-1, 0].set_xlabel("step")
        _legend(figure)
        return Animation(figure, [*self.band, *self.mean])


def _legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    options = {"handlelength": 1.2, "columnspacing": 1.0, "handletextpad": 0.4, "markerscale": 2}
    figure.legend(handles, labels, loc="upper left", ncols=4, frameon=False, **options)
