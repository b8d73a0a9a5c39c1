"""The module that users hold."""

from torchnpsem.model.npsem import NPSEM, USUAL_Q

__all__ = ["NPSEM", "USUAL_Q"]
