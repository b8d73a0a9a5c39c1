"""What the test systems share: isotropic noise, and simulation."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchnpsem.core.ambient import insulated
from torchnpsem.core.runtime import make_generator, resolve_seed
from torchnpsem.core.sampling import normal
from torchnpsem.errors import InputError, check_count, check_size
from torchnpsem.results.posterior import Simulation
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
        shape = (self.spin_up + check_size("steps", check_count("steps", steps)), len(self.names))
        states: Tensor = normal(shape, self.Q, generator) * self.Q.diagonal().sqrt()
        dynamics, state = self.dynamics(), self.Q.new_tensor([[self.origin]])
        state = state + 0.1 * normal(tuple(state.shape), state, generator)
        for row in states:
            state = row.add_(dynamics.predict(state, state.new_empty(1, 0), None)[0, 0])[None, None]
        states = states[self.spin_up :]
        noise = normal(tuple(states.shape), states, generator) * self.R.diagonal().sqrt()
        return Simulation(states, states + noise)
