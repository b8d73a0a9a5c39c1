"""The callbacks of one fit: the user's, then those that `log_dir` and `progress` ask for."""

from collections.abc import Callable, Iterable
from typing import Any

from torchnpsem.core.files import PathLike
from torchnpsem.errors import InputError
from torchnpsem.fitting.callbacks import Callback
from torchnpsem.monitoring.progress import ProgressBar
from torchnpsem.results.history import Report


class _FunctionCallback(Callback):
    def __init__(self, function: Callable[[Report], Any]) -> None:
        self.function = function

    def on_iteration(self, report: Report) -> bool:
        # Only a truth value stops the fit, not whatever a lambda happens to return.
        answer = self.function(report)
        return (answer.item() if getattr(answer, "shape", None) == () else answer) is True


def assemble_callbacks(given: Any, log_dir: PathLike | None, progress: bool) -> list[Callback]:
    callbacks: list[Callback] = []
    for item in given if isinstance(given, Iterable) else [given]:
        if isinstance(item, type) or not (isinstance(item, Callback) or callable(item)):
            raise InputError(f"A callback must be a function or a Callback instance, not {item!r}.")
        callbacks.append(item if isinstance(item, Callback) else _FunctionCallback(item))
    if log_dir is not None:
        from torchnpsem.monitoring.tensorboard import TensorBoardLogger

        callbacks.append(TensorBoardLogger(log_dir))
    return [*callbacks, ProgressBar()] if progress else callbacks
