"""The paper's two systems, and others that the defaults must serve too."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from study.runner import Study
from study.scores import rmse
from torchnpsem import CPFBS, NPSEM, Dynamics, FunctionDynamics, ODEDynamics
from torchnpsem.api.posterior import Simulation
from torchnpsem.systems import Lorenz63, Sinus, System

# The sequence that is smoothed is independent of the one that is fitted.
HELD_OUT_SEED = 10_000
STUDENT_DEGREES = 5
NOISE_LAWS = ["Gaussian", "Student"]


class Ricker(System):
    """The logarithm of a chaotic population."""

    names, origin = ("log n",), (0.3,)

    def dynamics(self) -> Dynamics:
        return FunctionDynamics(lambda x: x + 2.8 * (1 - x.clamp_max(5).exp()))


class VanDerPol(System):
    names, origin = ("x", "v"), (2.0, 0.0)

    def dynamics(self) -> Dynamics:
        def field(state: Tensor) -> Tensor:
            x, v = state.clamp(-8, 8).unbind(-1)
            return torch.stack([v, 2 * (1 - x * x) * v - x], -1)

        return ODEDynamics(field, dt=0.3, steps=6)


class Ikeda(System):
    names, origin = ("x", "y"), (0.5, 0.0)

    def dynamics(self) -> Dynamics:
        def rotate(state: Tensor) -> Tensor:
            x, y = state.unbind(-1)
            angle = 0.4 - 6 / (1 + x * x + y * y)
            cos, sin = 0.7 * angle.cos(), 0.7 * angle.sin()
            return torch.stack([1 + x * cos - y * sin, x * sin + y * cos], -1)

        return FunctionDynamics(rotate)


class Thomas(System):
    """Thomas's cyclically symmetric attractor."""

    names, origin = ("x", "y", "z"), (1.0, 0.0, -1.0)

    def dynamics(self) -> Dynamics:
        return ODEDynamics(lambda state: state.roll(-1, -1).sin() - 0.2 * state, dt=0.8)


def make_system(name: str, dt: float = 0.08) -> System:
    return {
        "Lorenz-63": Lorenz63(dt),
        "sinus": Sinus(),
        "Ricker": Ricker(Q=0.02, R=0.05),
        "Van der Pol": VanDerPol(Q=0.02, R=0.15),
        "Ikeda": Ikeda(Q=0.005, R=0.01),
        "Thomas": Thomas(Q=0.04, R=0.15),
    }[name]


@cache
def simulated(
    name: str, steps: int, seed: int, dt: float = 0.08, noise: str = "Gaussian"
) -> Simulation:
    system = make_system(name, dt)
    if noise == "Gaussian":
        return system.simulate(steps, seed)
    draws = np.random.default_rng(seed).standard_t(STUDENT_DEGREES, (2, steps, len(system.Q)))
    process, observation = torch.tensor(draws) * (1 - 2 / STUDENT_DEGREES) ** 0.5
    dynamics, states = system.dynamics(), [system.simulate(1, seed).states]
    for shock in process[1:] * system.Q.diagonal().sqrt():
        states.append(dynamics(states[-1]) + shock)
    path = torch.cat(states)
    return Simulation(path, path + observation * system.R.diagonal().sqrt())


def best_possible(study: Study, log_dir: Path, system: str, seed: int, dt: float = 0.08) -> dict:
    """Smooth the held-out sequence to convergence with the true m, Q and R."""
    known = make_system(system, dt)
    states, observations = simulated(system, study.steps(1000), HELD_OUT_SEED + seed, dt)
    model = NPSEM(known.dynamics(), CPFBS(32, 8, block_length=20), Q=known.Q, R=known.R)
    posterior = model.smooth(observations, seed=seed, sweeps=study.sweeps or 300)
    return {"best": rmse(posterior.mean, states)}
