"""The errors and warnings that users are meant to read. Each names a cause and a remedy."""

import importlib
import sys
import warnings
from collections.abc import Collection
from numbers import Integral
from types import ModuleType

OURS = ("torchnpsem", "torch", "contextlib")


class InputError(ValueError):
    """Data, a file or an option cannot be used as given."""


class NotFittedError(InputError, RuntimeError):
    """The model was asked for a result before it was fitted."""


class CheckpointMismatch(InputError):
    """A checkpoint belongs to a fit with other data or settings."""


class WriteError(InputError, OSError):
    """A result could not be written."""


class RankError(InputError, RuntimeError):
    """Another process of the same fit has failed, or is gone."""


class FitWarning(UserWarning):
    """A result was produced, but there is reason to doubt it."""


class KernelWarning(FitWarning):
    """A kernel should have run, but the slower PyTorch path did."""


def warn(message: str, kind: type[FitWarning] = FitWarning) -> None:
    """Warn at the line of the user's own code that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in OURS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InputError(f"{name}={value!r} is not known. Use one of {listed}.")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def optional_count(name: str, value: object, minimum: int = 1) -> int | None:
    return None if value is None else check_count(name, value, minimum)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. Install the extra "
            f'torchnpsem[{extra}]: in the torchnpsem folder, run pip install ".[{extra}]"'
        ) from error


def listed(names: list[str], most: int = 10) -> str:
    """Join names for a message, which hundreds of them would drown."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
