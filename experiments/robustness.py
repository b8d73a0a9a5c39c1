"""Spikes, noise that varies with the state, and the coverage of forecasts."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from study.runner import Study, parse
from study.scores import rmse
from study.systems import HELD_OUT_SEED, simulated
from torchnpsem import NPSEM

SPIKE_SHARE, SPIKE_SIZES = 0.02, (10, 20)  # in standard deviations of the noise
HORIZONS, ORIGINS = (1, 5, 20), 100


def fit(study: Study, y: Tensor, seed: int, **options: str) -> NPSEM:
    model = NPSEM(**options)
    model.fit(y, iterations=study.default_iterations, seed=seed, progress=False)
    return model


def with_spikes(y: Tensor, seed: int) -> Tensor:
    rng = np.random.default_rng(seed)
    sizes = 2 * rng.uniform(*SPIKE_SIZES, y.shape) * rng.choice([-1, 1], y.shape)
    return y + torch.tensor(sizes * (rng.random(y.shape) < SPIKE_SHARE))


def lorenz_options(study: Study, log_dir: Path, seed: int) -> dict:
    y = simulated("Lorenz-63", study.steps(1000), seed).observations
    states, new = simulated("Lorenz-63", study.steps(1000), HELD_OUT_SEED + seed)

    def error(model: NPSEM, values: Tensor = new) -> float:
        return rmse(model.smooth(values, seed=seed, sweeps=study.sweeps).mean, states)

    plain, student = fit(study, y, seed), {"observation_tails": "student"}
    clean, spiked = error(plain), (with_spikes(y, seed), with_spikes(new, seed + 1))
    return {
        "spikes, Student: RMSE / clean": error(fit(study, spiked[0], seed, **student), spiked[1])
        / clean,
        "spikes, Gaussian: RMSE / clean": error(fit(study, spiked[0], seed), spiked[1]) / clean,
        "no spikes, Student: RMSE / Gaussian": error(fit(study, y, seed, **student)) / clean,
        "constant Q, local: RMSE / diagonal": error(fit(study, y, seed, Q="local")) / clean,
    } | forecast_coverage(plain, states, new, 3 if study.tiny else ORIGINS)


def forecast_coverage(model: NPSEM, states: Tensor, y: Tensor, origins: int) -> dict:
    ends = np.linspace(30, len(y) - max(HORIZONS), origins).astype(int)
    forecasts = model.forecast([y[end - 30 : end] for end in ends], max(HORIZONS), seed=0)
    lower, upper = torch.stack([torch.stack(forecast.interval()) for forecast in forecasts], 1)
    truth = torch.stack([states[end : end + max(HORIZONS)] for end in ends])
    inside = 100 * ((lower <= truth) & (truth <= upper)).double().mean((0, 2))
    return {f"forecast coverage at {steps} steps": float(inside[steps - 1]) for steps in HORIZONS}


def varying_noise(steps: int, seed: int) -> tuple[Tensor, Tensor]:
    """A sinus map whose Q rises from 0.02 to 0.2 as the state passes zero; R is 0.1."""
    rng, states = np.random.default_rng(seed), [0.5]
    for shock in rng.standard_normal(steps):
        variance = 0.02 + 0.18 / (1 + np.exp(-6 * states[-1]))
        states.append(np.sin(3 * states[-1] + 1) + variance**0.5 * shock)
    path = torch.tensor(states[1:], dtype=torch.float64).unsqueeze(1)
    return path, path + 0.1**0.5 * torch.tensor(rng.standard_normal(path.shape))


def local_noise(study: Study, log_dir: Path, seed: int) -> dict:
    y = varying_noise(study.steps(1000), seed)[1]
    states, new = varying_noise(study.steps(3000), HELD_OUT_SEED + seed)
    regions, result = {"quiet": states[:-1] < -0.3, "noisy": states[:-1] > 0.3}, {}
    for form in ("local", "diagonal"):
        lower, upper = (
            fit(study, y, seed, Q=form).smooth(new, seed=seed, sweeps=study.sweeps).interval()
        )
        inside = 100 * ((lower <= states) & (states <= upper)).double()[1:]
        result |= {
            f"varying Q, {form}: coverage where {n}": float(inside[r].mean())
            for n, r in regions.items()
        }
    return result


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 5, argv)
    runs = [
        study.run_grid(run, seed=range(study.repetitions)) for run in (lorenz_options, local_noise)
    ]
    values = pd.concat(runs, axis=1).drop(columns="seed")
    study.write_table(
        "robustness", values.agg(["mean", "min", "max"]).T.rename(columns={"mean": "value"})
    )


if __name__ == "__main__":
    main()
