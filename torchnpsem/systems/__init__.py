"""Test systems whose truth is known."""

from torchnpsem.systems.base import System
from torchnpsem.systems.lorenz63 import Lorenz63
from torchnpsem.systems.lorenz96 import Lorenz96
from torchnpsem.systems.sinus import Sinus

__all__ = ["Lorenz63", "Lorenz96", "Sinus", "System"]
