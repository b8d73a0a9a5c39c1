"""The TensorBoard callback."""

import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import HParam, Metric, hparams_config_pb, hparams_pb
from torch.utils.tensorboard.summary import custom_scalars, text
from torch.utils.tensorboard.writer import FileWriter

from torchnpsem.core.files import PathLike
from torchnpsem.data.decoding import column_names
from torchnpsem.errors import WriteError
from torchnpsem.fitting.callbacks import Callback
from torchnpsem.fitting.run import Run
from torchnpsem.monitoring.snapshots import Snapshots
from torchnpsem.results.history import History, Report
from torchnpsem.ssm.words import structure_in_words

FLUSH_SECONDS = 1
# A field has too many sites for a curve each.
MOST_TAGS = 100
# TensorBoard opens its first two groups: in its order, this one and the catalog.
OVERVIEW = {
    "Q": "theta/Q",
    "R": "theta/R",
    "error of a step": "rmse/one_step",
    "error of the state": "rmse/state",
}
METRICS = ("theta/Q", "theta/R", "rmse/one_step", "rmse/state", "rmse/validation")
LAYOUT = {
    "Noise levels": {
        "Q (process noise)": ["Multiline", ["theta/Q$", "true/Q$"]],
        "R (observation noise)": ["Multiline", ["theta/R$", "true/R$"]],
        "Errors": ["Multiline", ["rmse/.*"]],
    },
    "Health": {
        "Log-likelihood per value": ["Multiline", ["fit/log_likelihood"]],
        "Share of the path replaced": ["Multiline", ["sampler/replaced"]],
        "Seconds per phase": ["Multiline", ["time/.*"]],
    },
}


class TensorBoardLogger(Callback):
    def __init__(self, log_dir: PathLike, settings: dict[str, Any] | None = None) -> None:
        """`settings` are the hyperparameters to show. None shows the model's."""
        self.log_dir, self.settings = log_dir, settings
        self.writer: FileWriter | None = None

    def on_start(self, run: Run) -> None:
        self.run, self.last_snapshot = run, -1
        try:
            if not run.state.iteration:
                _remove_earlier_fits(Path(self.log_dir))
            self.writer = FileWriter(str(self.log_dir), max_queue=100, flush_secs=FLUSH_SECONDS)
        except OSError as error:
            raise WriteError(
                f"Cannot write TensorBoard events to {self.log_dir}: {error.strerror}. Choose "
                "another log_dir (--log-dir)."
            ) from error
        # TensorBoard drops what was logged before from this step on, so the curve never doubles.
        restart = Event(session_log=SessionLog(status=SessionLog.START))
        resumed = run.state.iteration
        self.writer.add_event(restart, resumed + 1 if resumed else 0)
        self._write(0, custom_scalars(LAYOUT))
        settings = dict(_flattened(self.settings or run.model.settings)) | {
            "seed": run.problem.seed
        }
        # Without this list, TensorBoard finds the metrics only from the folder above.
        self._write(0, hparams_config_pb([*map(HParam, settings)], [*map(Metric, METRICS)]))
        self._write(0, hparams_pb(settings, trial_id=Path(self.log_dir).resolve().name))
        state_names, observed_names = column_names(run.problem.config, run.parameters.encoder)
        self.tags = {"Q": _tag_names(state_names), "R": _tag_names(observed_names)}
        self.true_levels = run.true_noise_levels()
        self.snapshots = Snapshots(run)
        self._write_structure()
        for trial, reports in run.problem.trials.items():
            for step, report in enumerate(reports, 1):
                self._write_values(
                    step, {f"start/{trial}/{n}": v for n, v in report.scalars().items()}
                )
        # A killed fit may have lost its last events, and the directory may be a new one.
        for report in run.history[_last_logged_step(self.log_dir, resumed) :]:
            self._write_scalars(report)

    def on_iteration(self, report: Report) -> None:
        self._write_scalars(report)
        if _snapshot_due(report.iteration):
            self._write_snapshot()

    def on_end(self, history: History) -> None:
        self._write_structure()
        if self.last_snapshot != self.run.state.iteration:
            self._write_snapshot()

    def close(self) -> None:
        if self.writer is not None:
            self.writer.close()

    def _write_scalars(self, report: Report) -> None:
        layout = self.run.parameters.layout
        periods = [] if layout is None else layout.seasons
        scalars = {
            "rmse/one_step": report.rmse_one_step,
            "rmse/state": report.rmse_state,
            "rmse/validation": report.rmse_validation,
            "sampler/replaced": report.replaced,
            "structure/order": self.run.parameters.order,
            **{f"structure/period_{rank}": steps for rank, steps in enumerate(periods[:3], 1)},
            **{
                name if "/" in name else f"catalog/{name}": value
                for name, value in report.diagnostics.items()
            },
            **{f"time/{phase}": value for phase, value in report.seconds.items()},
            **{f"true/{name}": value for name, value in self.true_levels.items()},
        }
        for symbol, matrix in (("Q", report.Q), ("R", report.R)):
            variances = matrix.diagonal().tolist()
            scalars[f"theta/{symbol}"] = sum(variances) / len(variances)
            for name, variance in zip(self.tags[symbol][:MOST_TAGS], variances, strict=False):
                scalars[f"theta/{symbol}_{name}"] = variance
        scalars |= {f"Overview/{name}": scalars[tag] for name, tag in OVERVIEW.items()}
        self._write_values(report.iteration, scalars)

    def _write_values(self, step: int, scalars: dict[str, Any]) -> None:
        known = [Summary.Value(tag=t, simple_value=v) for t, v in scalars.items() if v is not None]
        self._write(step, Summary(value=known))

    def _write_structure(self) -> None:
        words = structure_in_words(self.run.parameters)
        self._write(self.run.state.iteration, text("structure", words))

    def _write_snapshot(self) -> None:
        self.last_snapshot = self.run.state.iteration
        values = [Summary.Value(tag="fit/log_likelihood", simple_value=self.run.log_likelihood())]
        for tag, (png, width, height) in self.snapshots.frames().items():
            image = Summary.Image(
                width=width, height=height, colorspace=3, encoded_image_string=png
            )
            values.append(Summary.Value(tag=tag, image=image))
        self._write(self.last_snapshot, Summary(value=values))

    def _write(self, step: int, summary: Summary) -> None:
        assert self.writer is not None
        self.writer.add_summary(summary, step, time.time())


def _remove_earlier_fits(folder: Path) -> None:
    """TensorBoard would go on showing their tags and settings. Others' events are left alone."""
    for path in folder.glob("events.out.tfevents.*"):
        with path.open("rb") as file:
            ours = b"Q (process noise)" in file.read(4096)
        if ours:
            path.unlink()


def _snapshot_due(iteration: int) -> bool:
    """Often at first, when the catalog changes most."""
    return iteration in (1, 6, 30) or iteration % 150 == 0


def _last_logged_step(log_dir: PathLike, most: int) -> int:
    if most == 0:
        return 0
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(log_dir)).Reload()
    logged = events.Scalars("theta/Q") if "theta/Q" in events.Tags()["scalars"] else []
    return min(max((event.step for event in logged), default=0), most)


def _tag_names(names: list[str]) -> list[str]:
    """A slash would open a new group of tags, and control characters break the page."""
    cleaned = [re.sub(r"[/\\\x00-\x1f]", "_", name) for name in names]
    clash = len(set(cleaned)) < len(cleaned)
    return [f"{name}_{position}" for position, name in enumerate(cleaned)] if clash else cleaned


def _flattened(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, dict):
            yield name, value["kind"]
            yield from ((f"{name}.{key}", item) for key, item in _flattened(value["settings"]))
        elif value is not None:
            yield name, value if isinstance(value, bool | int | float | str) else str(value)
