"""Filling gaps: of whatever is given in Python, and for the command."""

from torchnpsem.imputing.anything import impute

__all__ = ["impute"]
