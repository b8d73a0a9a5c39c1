"""The released path of `Run`."""

from torchnpsem.fitting.run import Run

__all__ = ["Run"]
