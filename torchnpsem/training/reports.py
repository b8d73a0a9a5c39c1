"""The released path of what callbacks use."""

from torchnpsem.fitting.callbacks import Callback, TrueNoise
from torchnpsem.results.history import History, Report

__all__ = ["Callback", "History", "Report", "TrueNoise"]
