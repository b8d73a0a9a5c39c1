"""The callbacks of one fit: the user's, then those that `log_dir` and `progress` ask for."""

from collections.abc import Callable, Iterable
from typing import Any

from torchnpsem.errors import InputError, optional_count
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
