"""Compiled loops for the CPU. Each is a faster way to what a PyTorch path also gives."""

import os
from functools import cache
from importlib import import_module
from types import ModuleType

import torch

from torchnpsem.errors import warn

SWITCH = "TORCHNPSEM_KERNELS"


def kernels_allowed() -> bool:
    return os.environ.get(SWITCH, "1").lower() not in ("0", "off", "false", "no")


def compiled(module: str, device: torch.device) -> ModuleType | None:
    """Return a module of numba kernels, or None where the PyTorch path must serve."""
    return _load(module) if device.type == "cpu" and kernels_allowed() else None


@cache
def _load(module: str) -> ModuleType | None:
    try:
        return import_module(f"torchnpsem.{module}")
    except Exception as error:  # numba raises many kinds, on import and on compiling
        warn(
            f"The compiled kernels cannot be used ({type(error).__name__}: {str(error)[:200]}), "
            "so the slower PyTorch path runs. Install numba, and set NUMBA_CACHE_DIR to a folder "
            f"that can be written; or set {SWITCH}=0 to choose that path."
        )
        return None
