"""Lorenz's (1996) ring of sites, which stands for weather along a circle of latitude."""

import math

from torch import Tensor

from torchnpsem.dynamics.ode import ODEDynamics
from torchnpsem.errors import check_count
from torchnpsem.systems.base import System

LONGEST_SOLVER_STEP = 0.05


class Lorenz96(System):
    """The flow over `dt` plus N(0, Q I), observed with noise N(0, R I).

    Args:
        sites: how many lie on the ring.
        forcing: 8 makes it chaotic.
        dt: the time between two rows.
        Q: the variance of each site's process noise.
        R: the variance of its observation noise.
    """

    spin_up = 500

    def __init__(
        self,
        sites: int = 40,
        forcing: float = 8.0,
        dt: float = 0.05,
        Q: float = 0.0,
        R: float = 1.0,
    ) -> None:
        self.names = tuple(f"x{site}" for site in range(check_count("sites", sites, 4)))
        self.origin, self.forcing, self.dt = (float(forcing),) * sites, forcing, dt
        super().__init__(Q, R)

    def dynamics(self) -> ODEDynamics:
        steps = max(math.ceil(self.dt / LONGEST_SOLVER_STEP - 1e-9), 1)
        return ODEDynamics(self.field, self.dt, steps=steps)

    def field(self, t: Tensor, state: Tensor) -> Tensor:
        """Evaluate the equations.

        Args:
            t: the time, on which they do not depend.
            state: (n, sites).

        Returns:
            The velocities (n, sites).
        """
        return (state.roll(-1, -1) - state.roll(2, -1)) * state.roll(1, -1) - state + self.forcing
