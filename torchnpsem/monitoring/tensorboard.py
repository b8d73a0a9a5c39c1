"""The TensorBoard callback: curves at each iteration, pictures now and then, and the settings.

A resumed fit goes on in the same curves. A full disk ends the logging, and not the fit.
"""

import errno
import os
import re
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import HParam, Metric, hparams_config_pb, hparams_pb
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import custom_scalars, histogram, text

from torchnpsem.data.encoding import column_names
from torchnpsem.dynamics.ode import ODEDynamics
from torchnpsem.errors import InputError, WriteError, warn
from torchnpsem.fitting.account import structure_in_words
from torchnpsem.fitting.iterations import Trial
from torchnpsem.fitting.problem import History, Report
from torchnpsem.fitting.run import Callback, Run
from torchnpsem.io.files import PathLike
from torchnpsem.monitoring.snapshots import Panels, Picture, image_of, pictures_of
from torchnpsem.runtime import host

OPTIMIZER_SETTINGS = ("weight_decay", "momentum")


def hyperparameters(run: Run) -> dict[str, Any]:
    """What was left to the data is shown as it came out, and what has no effect is left out."""
    parameters, settings = run.parameters, run.model.settings
    dynamics = parameters.dynamics
    unused, own = ["learning_rate"], settings["dynamics"]["settings"]
    if dynamics.users_module is not None:
        unused += ["hidden", "folds", "lag"] if run.problem.unseen else ["hidden"]
    if isinstance(dynamics, ODEDynamics) and not dynamics.has_grid:
        unused.append("steps")
    if not parameters.strength and dynamics.history != "own":
        settings["dynamics"], own = "LinearDynamics", {}
    for name in unused:
        own.pop(name, None)
    for optimizer in dynamics.optimizers()[-1:]:
        group = optimizer.param_groups[0]
        own |= {"optimizer": type(optimizer).__name__, "learning_rate": float(group["lr"])}
        own |= {name: group[name] for name in OPTIMIZER_SETTINGS if group.get(name)}
    if weights := sum(part.numel() for part in named_weights(run).values()):
        own["weights"] = weights
    del settings["left_out"]
    if not parameters.encoder.covariate_count:
        del settings["covariate_lags"]
    if "Q" in run.problem.config.left_out:
        settings["Q"] = parameters.forms.Q.kind
    seasons = ", ".join(f"{period:.4g}" for period in parameters.trend.baseline.seasons)
    return settings | {"order": parameters.order, "seasons": seasons or "none"} | run.options


def named_weights(run: Run) -> dict[str, Any]:
    """Return those that are trained. A user's go by the names that they have in their module."""
    dynamics = run.parameters.dynamics
    module = dynamics.given if dynamics.users_module is None else dynamics.users_module
    named = [*module.named_parameters()]
    for prefix, part in run.parameters.observation.modules.items():
        named += part.named_parameters(prefix)
    return {name: part for name, part in named if part.requires_grad}


def flattened(settings: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, dict) and name not in ("observation", "bounds"):
            yield name, value["kind"]
            yield from ((f"{name}.{key}", item) for key, item in flattened(value["settings"]))
        elif value is not None:
            yield name, value if isinstance(value, bool | int | float | str) else str(value)


FLUSH_SECONDS = 1
# Ends the names of the event files that a fit has opened itself.
OURS = ".torchnpsem"
# Drawing then takes a few percent of a fit.
SECONDS_BETWEEN_PICTURES = 10
# So many variances get a histogram in the place of a curve each.
FEWEST_BINNED = 20
MOST_TAGS = 100
HISTOGRAM_BINS = 30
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
    def __init__(
        self,
        log_dir: Any,
        settings: dict[str, Any] | None = None,
        *,
        pictures_every: int | None = None,
    ) -> None:
        """`log_dir` may be a `SummaryWriter`. `settings` replace the hyperparameters shown."""
        self.given = log_dir
        self.borrowed = isinstance(log_dir, SummaryWriter)
        if not (self.borrowed or isinstance(self.given, str | os.PathLike)):
            raise InputError(f"log_dir must be a folder or a SummaryWriter, not {log_dir!r}.")
        self.log_dir = log_dir.get_logdir() if self.borrowed else log_dir
        self.settings, self.pictures_every = settings, pictures_every
        self.writer: Any = None
        self.drawing: Future[None] | None = None
        self.failure: OSError | None = None
        self.said, self.next_pictures = False, 0.0
        self.panels: list[Panels] = []
        self.painter = ThreadPoolExecutor(1)

    def on_trial(self, trial: Trial) -> None:
        self._open(0)
        self._write_values(
            trial.iteration, {f"start/{trial.name}/{name}": x for name, x in trial.scalars.items()}
        )

    def on_start(self, run: Run) -> None:
        self.run, self.last_snapshot, resumed = run, -1, run.state.iteration
        begun = self.writer is not None
        self._open(run.earlier + resumed)
        run.writer = self.writer
        self._write(0, custom_scalars(LAYOUT))
        settings = dict(flattened(self.settings or hyperparameters(run)))
        settings["seed"] = run.problem.seed
        # Without this list, TensorBoard finds the metrics only from the folder above.
        self._write(0, hparams_config_pb([*map(HParam, settings)], [*map(Metric, METRICS)]))
        self._write(0, hparams_pb(settings, trial_id=Path(self.log_dir).resolve().name))
        state_names, observed_names = column_names(run.problem.config, run.parameters.encoder)
        self.tags = {"Q": _tag_names(state_names), "R": _tag_names(observed_names)}
        self.true_levels = run.true_noise_levels()
        self._write_structure()
        # A killed fit may have lost its last events, and the directory may be a new one.
        logged = _last_logged_step(self.log_dir) - run.earlier if resumed else 0
        for trial in () if begun else run.trials:
            if trial.iteration > min(logged, resumed):
                self.on_trial(trial)
        for report in run.history[max(logged, 0) :]:
            self._write_scalars(report)

    def on_iteration(self, report: Report) -> None:
        self._write_scalars(report)
        if self._snapshot_due(report.iteration):
            self._write_snapshot()
        self._say_failure()

    def on_end(self, history: History) -> None:
        self._write_structure()
        if self.last_snapshot != self.run.state.iteration and self.pictures_every != 0:
            self._write_snapshot()

    def close(self) -> None:
        if self.writer is None:
            return self._say_failure()
        try:
            self._wait_for_pictures()
        finally:
            self.painter.shutdown()
            try:
                (self.writer.flush if self.borrowed else self.writer.close)()
            except OSError as error:
                self.failure = error
        return self._say_failure()

    def _say_failure(self) -> None:
        if self.failure is not None and not self.said:
            self.said = True
            warn(
                f"TensorBoard's events cannot be written to {self.log_dir}: "
                f"{self.failure.strerror}. The fit goes on without its curves. Free some disk "
                "space, or choose another log_dir."
            )

    def _open(self, done: int) -> None:
        if self.writer is None and self.failure is None:
            self.writer = self.given if self.borrowed else self._opened(done)

    def _opened(self, done: int) -> SummaryWriter | None:
        try:
            if not done:
                # TensorBoard would go on showing their tags. Others' events are left alone.
                for path in Path(self.log_dir).glob(f"events.out.tfevents.*{OURS}"):
                    path.unlink()
            # TensorBoard drops what was logged before from this step on, so no curve doubles.
            first = done + 1 if done else 0
            return SummaryWriter(str(self.log_dir), "", first, 100, FLUSH_SECONDS, OURS)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                self.failure = error
                return None
            raise WriteError(
                f"Cannot write TensorBoard events to {self.log_dir}: {error.strerror}. Choose "
                "another log_dir (--log-dir)."
            ) from error

    def _snapshot_due(self, iteration: int) -> bool:
        if self.pictures_every is None:
            return time.monotonic() > self.next_pictures
        return self.pictures_every > 0 and iteration % self.pictures_every == 0

    def _write_scalars(self, report: Report) -> None:
        periods = self.run.parameters.trend.baseline.seasons
        scalars = {
            "rmse/one_step": report.rmse_one_step,
            "rmse/state": report.rmse_state,
            "rmse/validation": report.rmse_validation,
            "sampler/replaced": report.replaced,
            "train/loss": report.rmse_one_step**2,  # unless a network has its own
            "speed/steps_per_second": report.steps / sum(report.seconds.values()) or None,
            "train/epoch": report.epoch,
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
            if len(variances) >= FEWEST_BINNED:
                binned = histogram(f"theta/log10_{symbol}", np.log10(variances), HISTOGRAM_BINS)
                self._write(self.run.earlier + report.iteration, binned)
                continue
            for name, variance in zip(self.tags[symbol], variances, strict=True):
                scalars[f"theta/{symbol}_{name}"] = variance
        scalars |= {f"Overview/{name}": scalars.get(tag) for name, tag in OVERVIEW.items()}
        self._write_values(self.run.earlier + report.iteration, scalars)

    def _write_values(self, step: int, scalars: dict[str, Any]) -> None:
        known = [Summary.Value(tag=t, simple_value=v) for t, v in scalars.items() if v is not None]
        self._write(step, Summary(value=known))

    def _write_structure(self) -> None:
        words = structure_in_words(self.run.parameters)
        self._write(self.run.earlier + self.run.state.iteration, text("structure", words))

    def _write_snapshot(self) -> None:
        if self.failure is not None:
            return
        run = self.run
        self.last_snapshot, step = run.state.iteration, run.earlier + run.state.iteration
        figures = {
            "fit/log_likelihood": run.log_likelihood(),
            "sampler/ess_share": run.gaussian_sample_size(),
        }
        self._write_values(step, figures)
        weights = list(named_weights(run).items())[:MOST_TAGS]
        copies = {name: host(part).copy() for name, part in weights if part.numel()}
        pictures = pictures_of(run, self.panels)
        self._wait_for_pictures()  # so that they cannot pile up
        self.next_pictures = time.monotonic() + SECONDS_BETWEEN_PICTURES
        self.drawing = self.painter.submit(self._draw, step, pictures, copies)

    def _wait_for_pictures(self) -> None:
        drawing, self.drawing = self.drawing, None
        if drawing is not None:
            drawing.result()

    def _draw(self, step: int, pictures: dict[str, Picture], weights: dict[str, Any]) -> None:
        """This runs beside the fit, on a thread of its own."""
        for tag, picture in pictures.items():
            self._write(step, Summary(value=[Summary.Value(tag=tag, image=image_of(picture))]))
        for name, values in zip(_tag_names(list(weights)), weights.values(), strict=True):
            self._write(step, histogram(f"weights/{name}", values, HISTOGRAM_BINS))

    def _write(self, step: int, summary: Summary) -> None:
        try:
            if self.failure is None:
                self.writer._get_file_writer().add_summary(summary, step, time.time())
        except OSError as error:
            self.failure = error


def _last_logged_step(log_dir: PathLike) -> int:
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(log_dir)).Reload()
    logged = events.Scalars("theta/Q") if "theta/Q" in events.Tags()["scalars"] else []
    return max((event.step for event in logged), default=0)


def _tag_names(names: list[str]) -> list[str]:
    """A slash would open a new group of tags, and control characters break the page."""
    cleaned = [re.sub(r"[/\\\x00-\x1f]", "_", name) for name in names]
    clash = len(set(cleaned)) < len(cleaned)
    return [f"{name}_{position}" for position, name in enumerate(cleaned)] if clash else cleaned
