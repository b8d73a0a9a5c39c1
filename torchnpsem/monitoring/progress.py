"""The progress bar, and the callbacks of one fit: the user's, then ours."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

from tqdm import tqdm

from torchnpsem.errors import InputError, optional_count
from torchnpsem.fitting.account import structure_in_words
from torchnpsem.fitting.iterations import Trial
from torchnpsem.fitting.problem import History, Report
from torchnpsem.fitting.run import Callback, Run
from torchnpsem.progress import redraw_interval


class ProgressBar(Callback):
    bar: tqdm | None = None

    def on_trial(self, trial: Trial) -> None:
        if self.bar is None or self.bar.desc != f"npSEM, {trial.name}":
            self.close()  # Most trials end before their bar would show.
            self.bar = tqdm(
                desc=f"npSEM, {trial.name}", mininterval=redraw_interval(), delay=1, leave=False
            )
        self.bar.total = self.bar.n + 1 + trial.left
        self.bar.update()

    def on_start(self, run: Run) -> None:
        self.close()
        self.run = run
        self.bar = tqdm(
            desc="npSEM",
            total=min(filter(None, (run.iterations, run.expected)), default=None),
            initial=run.state.iteration,
            mininterval=redraw_interval(),
        )

    def on_iteration(self, report: Report) -> None:
        assert self.bar is not None
        scalars = report.scalars()
        self.bar.set_postfix({name: f"{scalars[name]:.3g}" for name in ("Q", "R")}, refresh=False)
        self.bar.update()

    def on_end(self, history: History) -> None:
        self.close()
        print(f"npSEM found: {structure_in_words(self.run.parameters)}", file=sys.stderr)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


class _FunctionCallback(Callback):
    def __init__(self, function: Callable[[Report], Any]) -> None:
        self.function = function

    def on_iteration(self, report: Report) -> bool:
        # Only a truth value stops the fit, not whatever a lambda happens to return.
        answer = self.function(report)
        return (answer.item() if getattr(answer, "shape", None) == () else answer) is True


def assemble_callbacks(
    given: Any, log_dir: Any, progress: bool, pictures_every: int | None = None, rank: int = 0
) -> list[Callback]:
    """The user's callbacks run on every rank, and ours on the first."""
    if optional_count("pictures_every", pictures_every, 0) and log_dir is None and not rank:
        raise InputError("pictures_every= is for TensorBoard. Pass log_dir= too.")
    callbacks: list[Callback] = []
    for item in given if isinstance(given, Iterable) else [given]:
        if isinstance(item, type) or not (isinstance(item, Callback) or callable(item)):
            raise InputError(f"A callback must be a function or a Callback instance, not {item!r}.")
        callbacks.append(item if isinstance(item, Callback) else _FunctionCallback(item))
    if log_dir is not None and not rank:
        from torchnpsem.monitoring.tensorboard import TensorBoardLogger

        callbacks.append(TensorBoardLogger(log_dir, pictures_every=pictures_every))
    return [*callbacks, ProgressBar()] if progress and not rank else callbacks
