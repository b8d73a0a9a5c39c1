"""Smoothing under four maps that a user might bring, beside the peers that are installed."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import nn

from study.runner import Study
from study.scores import rmse
from study.timing import best_in_turns, keep_to_one_core
from torchnpsem import NPSEM, Dynamics, FunctionDynamics
from torchnpsem.systems import Lorenz63, Sinus

# Each smoother gets the least effort that brings its RMSE within this of a converged one's.
GOOD_ENOUGH = 1.02
SWEEPS, PARTICLES = (8, 12, 16, 24, 32, 64, 128), (48, 64, 96, 128, 192, 256, 512)
CONVERGED_SWEEPS = 500
INNER, BIAS, OUTER = (
    size * np.random.default_rng(seed).standard_normal(shape, np.float32)
    for seed, (size, shape) in enumerate([(0.6, (32, 3)), (0.5, 32), (0.1, (3, 32))])
)


class Network(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 3, bias=False))
        weights = {"0.weight": INNER, "0.bias": BIAS, "2.weight": OUTER}
        self.load_state_dict({name: torch.tensor(part) for name, part in weights.items()})

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        return super().forward(states) + 0.9 * states


def network(states, xp):
    return xp.tanh(states @ INNER.T + BIAS) @ OUTER.T + 0.9 * states


def lorenz(states, xp):
    def slope(at):
        x, y, z = xp.moveaxis(at, -1, 0)
        return xp.stack([10 * (y - x), 28 * x - x * z - y, x * y - z * (8 / 3)], -1)

    for _ in range(4):
        slopes = [slope(states)]
        for ahead in (0.01, 0.01, 0.02):
            slopes.append(slope(states + ahead * slopes[-1]))
        states = states + (slopes[0] + slopes[3]) / 300 + (slopes[1] + slopes[2]) / 150
    return states


class Task(NamedTuple):
    dynamics: Callable[[], Dynamics]
    m: Callable  # the same map, for NumPy and JAX
    q: float
    r: float
    shape: tuple[int, int, int]  # sequences, steps, components


TASKS = {
    "sinus": Task(Sinus().dynamics, lambda x, xp: xp.sin(3 * x), 0.1, 0.1, (1, 1000, 1)),
    "Lorenz-63": Task(Lorenz63().dynamics, lorenz, 1.0, 4.0, (1, 1000, 3)),
    "network": Task(lambda: FunctionDynamics(Network()), network, 0.1, 0.4, (1, 1000, 3)),
    "batch": Task(lambda: FunctionDynamics(Network()), network, 0.1, 0.4, (64, 200, 3)),
}


def simulated(task: Task, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng, (count, _, size) = np.random.default_rng(seed), task.shape
    states = task.q**0.5 * rng.standard_normal((count, 200 + steps, size))
    for step in range(1, states.shape[1]):
        states[:, step] += task.m(states[:, step - 1], np)
    states = states[:, -steps:]
    return states, (states + task.r**0.5 * rng.standard_normal(states.shape)).astype(np.float32)


def peers_of(study: Study, task: Task) -> dict[str, Callable[[int], Callable]]:
    if study.tiny or not find_spec("jax"):
        return {}
    from study import jax_peers

    found = {"plain JAX": jax_peers.plain}
    found |= {"cuthbert": jax_peers.by_cuthbert} if find_spec("cuthbert") else {}
    return {
        name: partial(jax_peers.compiled, smoother, task.m, task.q, task.r)
        for name, smoother in found.items()
    }


def rows_of(study: Study, task: Task) -> pd.DataFrame:
    model = NPSEM(task.dynamics(), Q=task.q, R=task.r).to(study.device)
    # A batch has enough steps to score by itself.
    seeds = range(1 if task.shape[0] > 1 or study.tiny else 4)
    data = [simulated(task, study.steps(task.shape[1]), seed) for seed in seeds]

    def ours(sweeps: int | None) -> Callable:
        def run(y: np.ndarray, seed: int) -> torch.Tensor:
            found = model.smooth(list(y), seed=seed, sweeps=sweeps)
            return torch.stack([posterior.mean for posterior in found]).cpu()

        return run

    def error(run: Callable, repeats: int = 1) -> float:
        return np.mean(
            [rmse(run(y, seed), torch.tensor(x)) for (x, y), seed in product(data, range(repeats))]
        )

    converged = error(ours(study.sweeps or CONVERGED_SWEEPS))
    ladders = {"ours": ("sweeps", SWEEPS, ours)}
    ladders |= {name: ("particles", PARTICLES, of) for name, of in peers_of(study, task).items()}
    runs, rows = {"ours, default": ours(None)}, [("", error(ours(None)) / converged)]
    for name, (unit, efforts, of) in ladders.items():
        for effort in efforts:
            runs[name] = of(effort)
            if (
                ratio := error(runs[name], 1 if name == "cuthbert" else 2) / converged
            ) <= GOOD_ENOUGH:
                break
        rows.append((f"{effort} {unit}", ratio))
    calls = {name: partial(run, data[0][1], 0) for name, run in runs.items()}
    table = pd.DataFrame(rows, list(runs), ["effort", "RMSE / converged"])
    table["ms"] = 1000 * pd.Series(best_in_turns(calls, 1 if study.tiny else 2 * len(data)))
    if "plain JAX" in runs:
        table["time / plain JAX"] = table["ms"] / table["ms"]["plain JAX"]
    return table


def known_maps(study: Study) -> pd.DataFrame:
    """Whole calls, once compiled. On a CPU all sides get one core."""
    keep_to_one_core(study)
    return pd.concat({name: rows_of(study, task) for name, task in TASKS.items()})
