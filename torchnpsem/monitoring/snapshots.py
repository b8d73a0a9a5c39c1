"""TensorBoard's pictures. The fit stops only to copy their numbers, and they are drawn later."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.encoding import column_names
from torchnpsem.fitting.run import Run
from torchnpsem.inference.chain import linear_part, one_step_errors
from torchnpsem.monitoring.figures import ACCENT, ESTIMATE, OBSERVED, TRUTH, shortened
from torchnpsem.monitoring.sketch import Marks, Panel, png_of, sketch
from torchnpsem.ssm.parameters import Parameters

MOST_COMPONENTS = 3
SCATTERED_STEPS, SERIES_STEPS = 1000, 150
FAINT, BAND = "#b8b8b8", "#b5d2e6"
Picture = Callable[[], bytes]  # draws a PNG, and reads nothing of the run


class Snapshot:
    def __init__(self, run: Run) -> None:
        self.run, series = run, run.problem.series
        self.all_names = column_names(run.problem.config, run.parameters.encoder)[0]
        self.names = [shortened(name, 18) for name in self.all_names[:MOST_COMPONENTS]]
        self.caption = f"iteration {run.earlier + run.state.iteration}"
        # Begin where the data do, not in a leading gap.
        first = min(int(series.observed.any(1).byte().argmax()), max(len(series) - SERIES_STEPS, 0))
        self.lead = 0 if run.parameters.layout is None else run.parameters.order
        first = max(first, self.lead)
        self.steps = slice(first, min(first + SCATTERED_STEPS, len(series)))
        values = series.values[self.steps].where(series.observed[self.steps], torch.nan)
        self.observed = self._numbers(values) if run.problem.config.direct else None
        truth = run.problem.truth
        unaligned = truth is None or run.parameters.decoder is not None
        self.truth = None if unaligned or truth is None else self._numbers(truth[self.steps])

    def pictures(self) -> dict[str, Picture]:
        count = len(self.names)
        found = {
            "catalog/scatter": self._picture([self._scatter()], (max(310 * count, 560), 340)),
            "state/series": self._picture([[p] for p in self._series()], (800, 100 + 130 * count)),
        }
        wide = self.run.parameters.locality is not None or self.run.parameters.shares
        if not wide or self.observed is None:
            return found
        state = self.run.state
        mean, paths = (self._numbers(x[..., self.steps, :]) for x in (state.following, state.pool))
        parts = mean, paths[-8:].std(0), self.observed, self.truth, self.steps.start
        if self.run.parameters.shares:
            return found | {
                "state/columns": partial(
                    _columns, mean, abs(paths[-1] - mean), self.observed, self.all_names
                )
            }
        return found | {"state/field": partial(_field, *parts)}

    def _picture(self, rows: list[list[Panel]], size: tuple[int, int]) -> Picture:
        caption = self.caption
        return lambda: png_of(sketch(rows, size, caption))

    def _scatter(self) -> list[Panel]:
        run, panels = self.run, []
        paired = (~run.problem.series.unpaired[self.steps][1:]).cpu().numpy()
        states = self._numbers(run.state.reference_path[self.steps])
        # With memory the last value says little, so the linear prediction takes its place.
        linear = self._mapped(linear_part(run.parameters))[1:] if self.lead else None
        shown = [
            ("observed", FAINT, self.observed, self.observed, 3),
            ("catalog", ESTIMATE, states, states, 2),
            ("learned map", ACCENT, states, self._mapped(run.parameters), 2),
        ]
        for column, name in enumerate(self.names):
            marks = []
            for label, colour, before, after, size in shown:
                if before is not None and after is not None:
                    x, y = before[:-1] if linear is None else linear, after[1:]
                    pairs = x[paired, column], y[paired, column]
                    marks.append(Marks("dots", label, colour, *pairs, size))
            source = f"linear prediction of {name}" if self.lead else f"{name} at t - 1"
            panels.append(Panel(source, f"{name} at t", marks))
        return panels

    def _series(self) -> list[Panel]:
        state, panels = self.run.state, []
        # Paths from the first half of the fit would widen the band with its early errors.
        recent = state.pool[-max(state.iteration // 2, 1) :, self.steps][:, :SERIES_STEPS]
        paths = self._numbers(recent)
        time = self.steps.start - self.lead + np.arange(paths.shape[1])
        for column, name in enumerate(self.names):
            mean, reach = paths[..., column].mean(0), 1.96 * paths[..., column].std(0)
            outline = np.r_[time, time[::-1]], np.r_[mean - reach, (mean + reach)[::-1]]
            marks = [Marks("area", "95% band", BAND, *outline)]
            if self.observed is not None:
                values = self.observed[:SERIES_STEPS, column]
                marks.append(Marks("dots", "observed", OBSERVED, time, values, 3))
            marks.append(Marks("line", "mean", ESTIMATE, time, mean))
            if self.truth is not None:
                marks.append(
                    Marks("line", "truth", TRUTH, time, self.truth[:SERIES_STEPS, column], 1)
                )
            panels.append(Panel("step" * (column == len(self.names) - 1), name, marks))
        return panels

    def _mapped(self, parameters: Parameters) -> np.ndarray:
        space = parameters.bind(self.run.problem.series, 1, leave_out=True)
        first = self.steps.start - self.lead
        path = self.run.state.reference_path[first : self.steps.stop]
        return self._numbers((path - one_step_errors(space, path, first))[self.lead :])

    def _numbers(self, states: Tensor) -> np.ndarray:
        return self.run.parameters.encoder.states.restore(states).cpu().numpy()


def _field(
    mean: np.ndarray, spread: np.ndarray, values: np.ndarray, truth: np.ndarray | None, first: int
) -> bytes:
    from torchnpsem.monitoring.figures import field_figure, png_bytes

    return png_bytes(field_figure(mean, spread, values, truth, first))


def _columns(mean: np.ndarray, spread: np.ndarray, values: np.ndarray, names: list[str]) -> bytes:
    from torchnpsem.monitoring.figures import columns_figure, png_bytes

    return png_bytes(columns_figure(mean, spread, values, names))
