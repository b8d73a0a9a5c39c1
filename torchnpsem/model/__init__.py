"""The module that users hold."""

from torchnpsem.model.npsem import NPSEM

__all__ = ["NPSEM"]
