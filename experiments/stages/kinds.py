"""Every other kind of model, through every call. The tests hold each device to the same."""

import shutil
import tempfile
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from stages.bench import Bench, Checks, require, require_kernel
from study.scores import rmse
from torchnpsem import (
    CPFBS,
    LLR,
    NPSEM,
    AnchoredLLR,
    ConvDynamics,
    EnKS,
    FunctionDynamics,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
)
from torchnpsem.runtime import effort

NOISE, HASTY = 0.5, 0.03
FIRST_ORDER, MEMORY = {"order": 1, "seasons": []}, {"order": 2, "seasons": [12]}
MIXED = {"Q": "full", "R": "full", "H": [[1.0, 0.5], [0.0, 1.0]]}
HEAVY = {"Q": "local", "observation_tails": "student"}


def network(inputs: int) -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, 2))


class Field(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.3))

    def forward(self, t: torch.Tensor, x: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
        return self.rate * (z - x)


# What each changes of a plain model of order 1. A kernel must serve the first group.
COMPILED = {
    "anchored": dict,
    "bootstrap": lambda: {"smoother": CPFBS(proposal="bootstrap")},
    "network": lambda: {"dynamics": NeuralDynamics(steps=2)},
    "own network": lambda: {"dynamics": NeuralDynamics(network(4), steps=2, folds=3)},
    "own map": lambda: {"dynamics": FunctionDynamics(lambda x, z: 0.8 * x + 0.2 * z)},
    "own field, uneven times": lambda: {"dynamics": ODEDynamics(Field(), 1.0, "midpoint", 1)},
    "known R": dict,
}
KINDS = COMPILED | {
    "float64": dict,
    "full noise and H": lambda: MIXED,
    "function H": lambda: {"H": torch.sinh},
    "local Q, Student": lambda: HEAVY,
    "local Q and H": lambda: {"Q": "local", "H": MIXED["H"]},
    "LLR": lambda: {"dynamics": LLR()},
    "linear, EnKS": lambda: {"dynamics": LinearDynamics(), "smoother": EnKS()},
    "dopri5": lambda: {
        "dynamics": ODEDynamics(lambda t, x, z: -x, 0.0001, "dopri5"),
        "smoother": EnKS(),
    },
    "all found": lambda: {"order": None, "seasons": None},
    "memory": lambda: MEMORY,
    "memory, drift, volatility": lambda: MEMORY | {"drift": True, "volatility": True},
    "memory, local Q, Student": lambda: MEMORY | HEAVY,
    "memory and H": lambda: MEMORY | MIXED,
    "memory, anchored, EnKS": lambda: MEMORY | {"dynamics": AnchoredLLR(), "smoother": EnKS()},
    "memory, LLR": lambda: MEMORY | {"dynamics": LLR()},
    "memory, CPFBS": lambda: MEMORY | {"dynamics": LinearDynamics(), "smoother": CPFBS()},
    "counts": lambda: {"dynamics": LinearDynamics(), "observation": "poisson"},
    "shared factors": lambda: MEMORY | {"rank": 1, "drift": True, "volatility": True},
    "decoder": lambda: {"state_dim": 1, "decoder": "linear", "bounds": (-9, 9)},
    "field": lambda: {"dynamics": ConvDynamics(1), "smoother": EnKS(radius=1)},
}


def data_for(kind: str, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the truth, the values and a covariate. The covariate goes two steps further."""
    rng, z = np.random.default_rng(0), np.sin(np.arange(steps + 2) * np.pi / 6)
    truth = 0.3 * rng.standard_normal((steps, 1)) + 0.1 * rng.standard_normal((steps, 6))
    for t in range(1, steps):
        truth[t] += 0.8 * truth[t - 1] + 0.2 * z[t]
    truth = truth[:, : 6 if kind == "field" else 2]
    y = rng.normal(truth, NOISE)
    if kind == "counts":
        truth = np.exp(truth / 2)
        y = rng.poisson(truth).astype(float)
    y[rng.random(y.shape) < 0.1], y[30:35] = np.nan, np.nan
    return truth, y.astype(np.float64 if kind == "float64" else np.float32), z


def build(kind: str, steps: int) -> NPSEM:
    known = {"R": np.full((steps, 2), NOISE**2)} if kind == "known R" else {}
    model = NPSEM(**FIRST_ORDER | KINDS[kind]() | known)
    return model.double() if kind == "float64" else model


def through_every_call(
    kind: str, device: str, steps: int, folder: Path, again: bool = True, **more: Any
) -> dict:
    """Fit, smooth, filter, forecast and simulate. `more` goes to the fit.

    With `again`, a resumed fit and a loaded model must give the same, bit for bit.
    """
    (truth, y, z), model = data_for(kind, steps), build(kind, steps).to(device)

    def extra(count: int) -> dict:
        return {"times": np.arange(count) ** 0.98} if "uneven" in kind else {}

    def keep(_: object) -> None:
        shutil.copy(folder / "run.pt", folder / "earlier.pt")

    options = {"iterations": 2, "seed": 0, "progress": False} | extra(steps)
    model.fit(y, z[:steps], checkpoint=folder / "run.pt", callbacks=[keep], **options, **more)

    def smoothed(model: NPSEM) -> Any:
        return model.smooth(y, z[:steps], seed=0, sweeps=steps // 20, **extra(steps))

    posterior, few = smoothed(model), steps // 6
    head = extra(few) | ({"R": np.full((few, 2), NOISE**2)} if kind == "known R" else {})
    states = np.ones((3, len(model.Q)), y.dtype)
    results = [
        posterior.mean,
        *posterior.interval(observed=True),
        model.filter(y[:few], z[:few], seed=0, **head).std,
        model.forecast(y, 2, z, seed=0, **extra(steps + 2)).std,
        model.simulate(few, z[:few], seed=0, **extra(few)).observations,
        model(states, z[:3]),
        model.Q,
        *(() if kind in ("decoder", "field") else model.noise_intervals()["Q"]),
    ]
    for result in results:
        require(result.device == model.device, "A result left the device")
        require(result.dtype == torch.tensor(y).dtype, f"A result is in {result.dtype}")
        require(result.isfinite().all(), "A result is not finite")
    likelihood = model.log_likelihood(y[:few], z[:few], seed=0, **head)
    require(np.isfinite(likelihood), "The likelihood is not finite")
    require(len(posterior.to_frame()) == steps, "The frame has other rows")

    model.save(folder / "model.pt")
    if again:
        own = {name: x for name, x in KINDS[kind]().items() if is_own_code(name, x)}
        loaded = NPSEM.load(folder / "model.pt", **own).to(device)
        require(smoothed(loaded).samples.equal(posterior.samples), "A loaded model differs")
        resumed = build(kind, steps).to(device)
        resumed.fit(y, z[:steps], checkpoint=folder / "earlier.pt", **options, **more)
        ours, theirs = model.state_dict(), resumed.state_dict()
        differing = [name for name in ours if not ours[name].equal(theirs[name])]
        require(not differing, f"A resumed fit ends with another {differing}")
    if kind in COMPILED and model.device.type in ("cpu", "cuda"):
        require_kernel(model)

    truth = torch.tensor(truth)
    error = rmse(posterior.observation_mean.cpu(), truth) / rmse(torch.tensor(y), truth)
    require(error < 1.15, f"The smoothed state errs by {error:.2f} times as much as the values")
    return {"RMSE / the values'": error}


def is_own_code(name: str, option: Any) -> bool:
    return option.own_code if name == "dynamics" else name == "H" and callable(option)


def one(bench: Bench, kind: str) -> dict:
    with tempfile.TemporaryDirectory() as folder, effort(HASTY) if bench.small else nullcontext():
        return through_every_call(kind, bench.device, 60 if bench.small else 200, Path(folder))


def long_decoded(bench: Bench) -> dict:
    """Each step has a matrix to decompose, and cuSOLVER refuses so many at once."""
    rng, steps = np.random.default_rng(0), 5000 if bench.small else 70_000
    truth = np.sin(np.arange(steps)[:, None] / 5 + np.arange(4))
    y = rng.normal(truth, NOISE)
    model = NPSEM(LinearDynamics(), state_dim=2, decoder="linear").to(bench.device)
    with effort(0.2):
        model.fit(y[:300], iterations=2, seed=0, progress=False)
    found = model.smooth(y, seed=0, sweeps=3).observation_mean.cpu()
    error = rmse(found, torch.tensor(truth)) / NOISE
    require(error < 0.8, f"The smoothed state errs by {error:.2f} times as much as the values")
    return {"RMSE / the values'": error}


def checks(bench: Bench) -> Checks:
    kinds = [*KINDS][:: 5 if bench.small else 1]  # The tests take all of them through the CPU.
    found = {kind: partial(one, bench, kind) for kind in kinds}
    return found | {"decoder, a long series": partial(long_decoded, bench)}
