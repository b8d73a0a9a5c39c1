"""Seeded outputs of every kind of model and call, to show what a change to the code changes.

python experiments/record.py before.pt
python experiments/record.py after.pt --against before.pt
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.utils.data import DataLoader

from stages.kinds import KINDS, build, data_for
from torchnpsem import NPSEM, FunctionDynamics, NeuralDynamics, evaluate, impute, systems
from torchnpsem.runtime import effort

STEPS, FEW, EFFORT = 120, 20, 0.1
QUIET = {"seed": 0, "progress": False}


def calls(model: NPSEM, y, z=None, **head) -> dict:
    """Apply a fitted model in each way. `z` goes two steps beyond `y`."""

    def upto(count: int) -> tuple:
        return y[:count], None if z is None else z[:count]

    posterior = model.smooth(*upto(len(y)), seed=0)
    return {
        **{f"state {name}": value for name, value in model.state_dict().items()},
        "smooth": posterior.samples,
        "band": torch.stack(posterior.interval(observed=True)),
        "filter": model.filter(*upto(FEW), seed=0, **head).mean,
        "likelihood": model.log_likelihood(*upto(FEW), seed=0, **head),
        "forecast": model.forecast(y, 2, z, seed=0).samples,
        "simulate": model.simulate(FEW, upto(FEW)[1], seed=0).observations,
    }


def kind(name: str) -> dict:
    (_, y, z), model = data_for(name, STEPS), build(name, STEPS)
    model.fit(y, z[:STEPS], iterations=3, **QUIET)
    return calls(model, y, z, **{"R": np.full((FEW, 2), 0.25)} if name == "known R" else {})


def fitted(make: Callable[[], NPSEM], data: Callable, **options) -> dict:
    torch.manual_seed(0)
    model, y = make(), data()
    model.fit(y, **QUIET, **options)
    return calls(model, y)


def lorenz(noise: float = 1.0) -> torch.Tensor:
    return systems.Lorenz63(Q=noise).simulate(400, seed=0).observations


def seasonal(columns: int = 1, steps: int = 400) -> np.ndarray:
    rng, t = np.random.default_rng(0), np.arange(steps)[:, None]
    walk = 0.1 * rng.standard_normal((steps, 1)).cumsum(0)
    y = np.exp(0.3 * rng.normal(np.sin(t * np.pi / 6 + np.arange(columns)) + walk, 0.2))
    return np.where(rng.random(y.shape) < 0.1, np.nan, y)


def driven() -> dict:
    (_, y, z), model = data_for("", 300), NPSEM(NeuralDynamics(horizon=8), order=2, seasons=[])
    model.fit(y, z[:300], iterations=2, **QUIET)
    return calls(model, y, z)


def batches() -> dict:
    y, model = lorenz().view(8, 50, 3), NPSEM(NeuralDynamics())
    model.fit(DataLoader(list(y), 4, shuffle=True), epochs=2, **QUIET)
    return calls(model, y[0])


def everyday() -> dict:
    y = pd.DataFrame(seasonal(2), pd.date_range("2020", periods=400, freq="h"), ["a", "b"])
    model = NPSEM()
    with tempfile.TemporaryDirectory() as folder:
        model.fit(y[:300], validation=y[300:], log_dir=folder, **QUIET)
    stream = model.stream(seed=0)
    return {
        "impute": impute(y, seed=0).to_numpy(),
        "evaluate": evaluate(y, seed=0).table.to_numpy(float),
        "stream": np.array([stream.update(row).mean for row in y.to_numpy()[:FEW]]),
        "residuals": model.residuals(y[:50], seed=0),
    }


def own_map() -> NPSEM:
    module = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 3))
    return NPSEM(FunctionDynamics(module, learn=True))


CASES = {name: partial(kind, name) for name in KINDS if "uneven" not in name} | {
    "default, Lorenz-63": partial(fitted, NPSEM, lorenz),
    "default, quiet": partial(fitted, NPSEM, partial(lorenz, 1e-3)),
    "default, one component": partial(fitted, NPSEM, lambda: lorenz()[:, :1]),
    "default, seasonal": partial(fitted, NPSEM, seasonal),
    "default, many columns": partial(fitted, NPSEM, partial(seasonal, 24, 200)),
    "paper": partial(fitted, NPSEM.paper, lorenz, iterations=3),
    "a large module": partial(fitted, own_map, lorenz, iterations=3),
    "long runs": driven,
    "batches": batches,
    "frames": everyday,
}


def differences(ours: dict, theirs: dict) -> list[str]:
    found = [f"{name}: only one has it" for name in ours.keys() ^ theirs.keys()]
    for name in (name for name in ours if name in theirs):
        new, old = (part[name].double().nan_to_num() for part in (ours, theirs))
        if new.shape != old.shape:
            found.append(f"{name}: another shape")
        elif not new.equal(old):
            found.append(f"{name}: {(new - old).norm() / old.norm():.0e}")
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--against", type=Path, help="an earlier record")
    parser.add_argument("--only", default="", help="a part of the names of the cases")
    options, record, differing = parser.parse_args(), {}, 0
    earlier = torch.load(options.against) if options.against else {}
    warnings.simplefilter("ignore")
    for name in (name for name in CASES if options.only in name):
        with effort(EFFORT):
            record[name] = {key: torch.as_tensor(x) for key, x in CASES[name]().items()}
        found = differences(record[name], earlier[name]) if earlier else []
        differing += bool(found)
        if found:
            print(f"{name} differs. {'; '.join(found[-6:])}", flush=True)
    torch.save(record, options.out)
    print(f"{len(record)} cases, {differing} differ.")
    return int(differing > 0)


if __name__ == "__main__":
    raise SystemExit(main())
