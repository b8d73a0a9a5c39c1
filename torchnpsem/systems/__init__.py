"""Test systems whose truth is known."""

from torchnpsem.systems.base import System
from torchnpsem.systems.lorenz63 import Lorenz63
from torchnpsem.systems.sinus import Sinus

__all__ = ["Lorenz63", "Sinus", "System"]
