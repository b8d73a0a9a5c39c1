"""What a check is given, and how it fails."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchnpsem import NPSEM

Checks = dict[str, Callable[[], dict]]


@dataclass(frozen=True)
class Bench:
    device: str
    out: Path

    @property
    def small(self) -> bool:
        """Without an accelerator, the run only shows that the stages work."""
        return self.device == "cpu"


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def require_kernel(model: NPSEM) -> None:
    said = model.summary().kernel
    require("runs compiled" in said, said or "No kernel serves this smoother")
