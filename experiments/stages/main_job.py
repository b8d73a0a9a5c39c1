"""What the package is for, with TensorBoard, scored against the truth and against the CPU."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor, nn
from torch.utils.data import DataLoader

from stages.bench import Bench, Checks, require, require_kernel
from study.scores import rmse
from study.systems import HELD_OUT_SEED, simulated
from torchnpsem import NPSEM, NeuralDynamics, Posterior

# A fit, what it makes of values that it has not seen, and their truth.
Fitted = tuple[NPSEM, Posterior, Tensor]
QUIET = {"seed": 0, "progress": False}
# Two seeds differ by a few percent, and a device draws other numbers than the CPU.
MOST_OVER_CPU = 1.1


def on_lorenz(bench: Bench, model: NPSEM) -> Fitted:
    states, y = simulated("Lorenz-63", 200 if bench.small else 1000, HELD_OUT_SEED)
    return model, model.smooth(y, seed=0, sweeps=20 if bench.small else 60), states


def by_default(bench: Bench, device: str, logs: Path) -> Fitted:
    (states, y), model = simulated("Lorenz-63", 1000, 0), NPSEM().to(device)
    model.fit(y, truth=states, log_dir=logs, **QUIET)
    require_kernel(model)
    return on_lorenz(bench, model)


def as_in_the_paper(bench: Bench, device: str, logs: Path) -> Fitted:
    """`LLR` searches its catalog for every particle, which no kernel of a sweep does."""
    states, y = simulated("Lorenz-63", 300 if bench.small else 1000, 0)
    model = NPSEM.paper().to(device)
    model.fit(y, truth=states, iterations=10 if bench.small else 40, log_dir=logs, **QUIET)
    return on_lorenz(bench, model)


def from_a_loader(bench: Bench, device: str, logs: Path) -> Fitted:
    torch.manual_seed(0)
    y = simulated("Lorenz-63", 1000 if bench.small else 4000, 0).observations.view(-1, 100, 3)
    network = nn.Sequential(nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 3))
    model = NPSEM(NeuralDynamics(network, learning_rate=0.02, folds=3), seasons=[]).to(device)
    model.fit(DataLoader(y, 10, shuffle=True), epochs=4, log_dir=logs, **QUIET)
    require_kernel(model)
    return on_lorenz(bench, model)


def in_co2(bench: Bench, device: str, logs: Path) -> Fitted:
    """A quarter of every third year is hidden. A model with seasons has no kernel."""
    from statsmodels.datasets import co2

    whole = co2.load_pandas().data["co2"].iloc[-600 if bench.small else 0 :]
    hidden = np.arange(len(whole)) % 170 // 13 == 6
    y, model = whole.mask(hidden), NPSEM().to(device)
    model.fit(y, log_dir=logs, **QUIET)
    return model, model.smooth(y, seed=0), torch.tensor(whole.where(hidden).to_numpy())[:, None]


def scored(bench: Bench, job: Callable[..., Fitted], most_error: float) -> dict:
    found = {}
    for device in dict.fromkeys([bench.device, "cpu"]):
        logs, began = bench.out / "tb_logs" / job.__name__ / device, time.perf_counter()
        _, posterior, truth = job(bench, device, logs)
        require(posterior.mean.device.type == torch.device(device).type, "It left the device")
        lower, upper = (end.cpu() for end in posterior.interval(observed=job is in_co2))
        inside = ((lower <= truth) & (truth <= upper))[truth.isfinite()]
        found[device] = rmse(posterior.mean.cpu(), truth), 100 * float(inside.float().mean())
        print(f"{job.__name__} on {device}: {time.perf_counter() - began:.1f} s", flush=True)
        tags = EventAccumulator(str(logs)).Reload().Tags()
        wanted = {"theta/Q", "theta/R", "rmse/one_step", "catalog/scatter"}
        require(wanted <= {*tags["scalars"], *tags["images"]}, "TensorBoard lacks a tag")
    (error, cover), (theirs, their_cover) = found[bench.device], found["cpu"]
    require(error < most_error, f"The RMSE is {error:.3f}, above {most_error}")
    require(error < MOST_OVER_CPU * theirs, f"The RMSE is {error:.3f}; the CPU's is {theirs:.3f}")
    require(cover > 80, f"The 95% band covers {cover:.0f}%")
    return {"RMSE": error, "CPU's RMSE": theirs, "cover, %": cover, "CPU's cover, %": their_cover}


def checks(bench: Bench) -> Checks:
    # Lorenz-63's values err by 2, and its equations leave 1. Straight lines miss the CO2 by 0.7.
    jobs = {
        "Lorenz-63, default": (by_default, 1.15),
        "Lorenz-63, NPSEM.paper()": (as_in_the_paper, 1.9 if bench.small else 1.5),
        "Lorenz-63, own network from a DataLoader": (from_a_loader, 1.3),
        "CO2, gaps of 13 weeks": (in_co2, 0.5),
    }
    return {name: partial(scored, bench, *job) for name, job in jobs.items()}
