"""Compiled loops, in numba and in Triton. Each is a faster way to what plain code also gives.

A kernel's module is imported at its first use. If that fails, it is said once, and the plain code
runs from then on.
"""

import os
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import torch

from torchnpsem.environment import SWITCH
from torchnpsem.errors import KernelWarning, warn
from torchnpsem.kernels.program import NotCompilable

_failed: set[str] = set()


def kernels_allowed() -> bool:
    return os.environ.get(SWITCH, "1").lower() not in ("0", "off", "false", "no")


def compiled(module: str, device: torch.device) -> ModuleType | None:
    """Return a module of numba kernels, or None where the PyTorch path must serve."""
    return kernel_module(module) if device.type == "cpu" else None


def kernel_module(name: str) -> ModuleType | None:
    if not kernels_allowed() or _kin(name) in _failed:
        return None
    try:
        return import_module(f"{__name__}.{name}")
    except Exception as error:  # numba raises many kinds, on import and on compiling
        give_up(name, error)
        return None


def why_not(name: str) -> str:
    """Say why `kernel_module` gave None."""
    return f"{family(name)} failed" if kernels_allowed() else f"{SWITCH} turns the kernels off"


def give_up(name: str, error: Exception) -> None:
    """Leave this kernel and its kin alone from now on, and say so once."""
    _failed.add(_kin(name))
    kind = family(name)
    if isinstance(error, ImportError):
        remedy = f"Install {kind}"
    elif isinstance(error, OSError):
        remedy = f"Set {kind.upper()}_CACHE_DIR to a folder that can be written"
    else:
        remedy = f"Try another release of {kind}"
    warn(
        f"The {kind} kernels cannot be used ({type(error).__name__}: {str(error)[:200]}), so "
        f"the slower PyTorch path runs. {remedy}, or choose that path with {SWITCH}=0 "
        "(--no-kernels).",
        KernelWarning,
    )


def family(name: str) -> str:
    return "triton" if name.startswith("cuda") else "numba"


def _kin(name: str) -> str:
    """Triton builds each module by itself, so the sweep need not fail with another."""
    return name if family(name) == "triton" else family(name)


def guarded(name: str, kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel is compiled at its first call. If that fails, raise `NotCompilable`."""

    def call(*given: Any) -> Any:
        try:
            return kernel(*given)
        except MemoryError:
            raise
        except Exception as error:  # A compiler can raise nearly anything.
            give_up(name, error)
            raise NotCompilable(why_not(name)) from error

    return call
