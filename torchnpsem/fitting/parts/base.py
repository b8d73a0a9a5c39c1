"""The seam of the M-step. A part takes statistics from sampled paths, and updates itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.fitting.problem import Problem
from torchnpsem.smoothers.base import Sweep
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace

Statistics = TypeVar("Statistics")
Scalars = dict[str, Tensor | float]


@dataclass(frozen=True)
class Sampled:
    """What the E-step hands to every part."""

    sweep: Sweep
    space: StateSpace  # the model that drew it
    series: Series  # with the latent weights that it was drawn under
    problem: Problem
    iteration: int
    memory: int
    generator: torch.Generator


class Part(ABC, Generic[Statistics]):
    phase: ClassVar[str]  # its time is reported under this name

    @abstractmethod
    def statistics(self, parameters: Parameters, sampled: Sampled) -> Statistics:
        """Return all that the update needs of the paths."""

    @abstractmethod
    def updated(self, parameters: Parameters, statistics: Statistics) -> Parameters:
        """Return the parameters with this part's share replaced."""

    def scalars(self, parameters: Parameters, statistics: Statistics) -> Scalars:
        """Name figures for the report, and so for TensorBoard. `parameters` are the updated."""
        return {}
