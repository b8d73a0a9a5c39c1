"""The smoother seam: a model, data and a reference path in; sampled paths out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.ssm.locality import Locality
from torchnpsem.ssm.statespace import StateSpace


@dataclass(frozen=True)
class Sweep:
    paths: Tensor  # (S, T, d); the first is the next reference path
    means: Tensor  # (S, T, d): m at each path's previous state; zero at a start. With memory, S=0
    noise_scales: Tensor | None  # (S, T, d), where Q varies with the state
    finite: Tensor  # (), bool: whether the dynamics returned finite values throughout
    # Where the paths are drawn from one Gaussian: its mean and its variances, each (T, d).
    mode: Tensor | None = None
    variances: Tensor | None = None
    sample_size: Tensor | None = None  # (): of the filter's weights, in the mean over the steps

    @property
    def following(self) -> Tensor:
        """The path that the next sweep begins on."""
        return self.paths[0] if self.mode is None else self.mode


class Smoother(ABC):
    # Sweeps that `smooth` discards, and the most that it then keeps, unless told otherwise.
    burn_in: ClassVar[int] = 0
    default_sweeps: ClassVar[int] = 1

    @property
    def own_code(self) -> bool:
        """Whether this is the user's class, which a model file cannot hold."""
        return not type(self).__module__.startswith("torchnpsem.")

    @property
    def locality(self) -> Locality | None:
        """How it localises, if it takes the components for sites."""
        return None

    @abstractmethod
    def sweep(
        self, model: StateSpace, series: Series, reference_path: Tensor, generator: torch.Generator
    ) -> Sweep:
        """Sample paths given a reference path (T, d), without reading anything back to the host."""

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments, as plain values."""
        return {}

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self.settings().items())
        return f"{type(self).__name__}({listed})"
