"""Lorenz's (1963) convection model, with its classical chaotic parameters."""

import math

import torch
from torch import Tensor

from torchnpsem.dynamics.ode import ODEDynamics
from torchnpsem.systems.base import System

SIGMA, RHO, BETA = 10.0, 28.0, 8 / 3
LONGEST_SOLVER_STEP = 0.02


class Lorenz63(System):
    """The flow over `dt` plus N(0, Q I), observed with noise N(0, R I).

    Args:
        dt: the time between two rows.
        Q: the variance of each component's process noise.
        R: the variance of its observation noise.
    """

    names, origin = ("x", "y", "z"), (8.0, 0.0, 30.0)

    def __init__(self, dt: float = 0.08, Q: float = 1.0, R: float = 4.0) -> None:
        super().__init__(Q, R)
        self.dt = dt

    def dynamics(self) -> ODEDynamics:
        steps = max(math.ceil(self.dt / LONGEST_SOLVER_STEP - 1e-9), 1)
        return ODEDynamics(self.field, self.dt, steps=steps)

    @staticmethod
    def field(t: Tensor, state: Tensor) -> Tensor:
        """Evaluate the equations.

        Args:
            t: the time, on which they do not depend.
            state: (n, 3).

        Returns:
            The velocities (n, 3).
        """
        x, y, z = state.unbind(-1)
        return torch.stack([SIGMA * (y - x), x * (RHO - z) - y, x * y - BETA * z], -1)
