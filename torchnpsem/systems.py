"""Test systems whose truth is known: Lorenz-63, Lorenz-96 and the paper's sine map.

Each simulates a state and its noisy observations, and gives its own dynamics, Q and R.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchnpsem.api.posterior import Simulation
from torchnpsem.dynamics.ode import ODEDynamics
from torchnpsem.dynamics.written import FunctionDynamics
from torchnpsem.errors import InputError, check_count
from torchnpsem.runtime import check_size, insulated
from torchnpsem.sampling import make_generator, normal, resolve_seed
from torchnpsem.ssm.dynamics import Dynamics

# Steps that are simulated and dropped, so that a sequence begins on the attractor.
SPIN_UP = 100


class System(ABC):
    """A system whose truth is known.

    Args:
        Q: the variance of each component's process noise.
        R: the variance of its observation noise.
    """

    names: tuple[str, ...]
    origin: tuple[float, ...]
    spin_up = SPIN_UP

    def __init__(self, Q: float, R: float) -> None:
        if not (Q >= 0 and R >= 0):
            raise InputError(f"Q and R are variances and cannot be negative, but are {Q}, {R}.")
        identity = torch.eye(len(self.names), dtype=torch.float64, device="cpu")
        self.Q, self.R = Q * identity, R * identity

    @abstractmethod
    def dynamics(self) -> Dynamics:
        """Return the true m."""

    @insulated
    def simulate(self, steps: int, seed: int | None = None) -> Simulation:
        """Draw a sequence.

        Args:
            steps: its length.
            seed: makes it repeatable.

        Returns:
            The true states and their noisy observations, each (steps, d), in float64.
        """
        generator = make_generator(self.Q.device, resolve_seed(seed))
        shape = (
            self.spin_up + check_size("steps", check_count("steps", steps), 4 * len(self.names)),
            len(self.names),
        )
        states: Tensor = normal(shape, self.Q, generator) * self.Q.diagonal().sqrt()
        dynamics, state = self.dynamics(), self.Q.new_tensor([[self.origin]])
        state = state + 0.1 * normal(tuple(state.shape), state, generator)
        for row in states:
            state = row.add_(dynamics.predict(state, state.new_empty(1, 0), None)[0, 0])[None, None]
        states = states[self.spin_up :]
        noise = normal(tuple(states.shape), states, generator) * self.R.diagonal().sqrt()
        return Simulation(states, states + noise)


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


LONGEST_RING_STEP = 0.05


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
        check_size("sites", check_count("sites", sites, 4), 2 * sites)  # for Q and R
        self.names = tuple(f"x{site}" for site in range(sites))
        self.origin, self.forcing, self.dt = (float(forcing),) * sites, forcing, dt
        super().__init__(Q, R)

    def dynamics(self) -> ODEDynamics:
        steps = max(math.ceil(self.dt / LONGEST_RING_STEP - 1e-9), 1)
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


class Sinus(System):
    """x_t = sin(3 x_{t-1}) + N(0, Q), observed with noise N(0, R).

    Args:
        Q: the variance of each component's process noise.
        R: the variance of its observation noise.
    """

    names, origin = ("x",), (0.5,)

    def __init__(self, Q: float = 0.1, R: float = 0.1) -> None:
        super().__init__(Q, R)

    def dynamics(self) -> FunctionDynamics:
        return FunctionDynamics(_sine_of_thrice)


def _sine_of_thrice(x: Tensor) -> Tensor:
    return (3 * x).sin()
