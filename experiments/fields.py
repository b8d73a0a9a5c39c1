"""Lorenz-96 from half its noisy values: the state, the climate of the learned law, and the cost."""

import math
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from study.runner import Study, parse
from study.scores import coverage, rmse
from study.timing import peak_gibibytes, yardstick
from torchnpsem import NPSEM, ConvDynamics
from torchnpsem.systems import Lorenz96


def climate(step, start: Tensor, steps: int) -> dict[str, float]:
    """Run freely beside a twin that is pulled back at each step, to show how errors grow."""
    pair, visited, growth = torch.stack([start, start + 0.01 / len(start) ** 0.5]), [], 0.0
    for _ in range(steps):
        state, twin = step(pair)
        stretch = float((twin - state).norm()) / 0.01
        pair, growth = (
            torch.stack([state, state + (twin - state) / stretch]),
            growth + math.log(stretch),
        )
        visited.append(state)
    states = torch.stack(visited)
    return {
        "mean": float(states.mean()),
        "variance": float(states.var()),
        "exponent": growth / steps,
    }


@torch.no_grad()
def on_lorenz96(study: Study, log_dir: Path, sites: int, forcing: float, seed: int) -> dict:
    system, model = Lorenz96(sites, forcing), NPSEM(ConvDynamics())
    states, y = system.simulate(study.steps(3000), seed)
    y[np.random.default_rng(seed).random(y.shape) < 0.5] = torch.nan
    unit, began = yardstick(100 if study.tiny else 10_000), time.perf_counter()
    model.fit(y, iterations=study.default_iterations, seed=seed, progress=False)
    posterior = model.smooth(y, seed=seed)
    result = {"yardsticks": (time.perf_counter() - began) / unit, "GiB": peak_gibibytes()}
    result |= {"rmse": rmse(posterior.mean, states), "coverage": coverage(posterior, states)}
    steps = study.steps(10_000 if sites == 40 else 1000)
    ours, true = (climate(step, states[-1], steps) for step in (model, system.dynamics()))
    return result | {f"{name} / true": ours[name] / true[name] for name in true}


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 3, argv)
    sizes = [(40, 8.0, study.repetitions), (24, 10.0, 1), (400, 8.0, 1)][
        : 1 if study.tiny else None
    ]
    wanted = study.chosen([sites for sites, _, _ in sizes])
    cases = [
        {"sites": sites, "forcing": forcing, "seed": seed}
        for sites, forcing, seeds in sizes
        for seed in range(seeds * (sites in wanted))
    ]
    runs = study.run_all(on_lorenz96, cases).drop(columns="seed")
    study.write_table("fields", runs.groupby(["sites", "forcing"], sort=False).mean())


if __name__ == "__main__":
    main()
