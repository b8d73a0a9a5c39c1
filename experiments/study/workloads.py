"""What the benchmark times. Each runs in a new process, so that its peak memory is its own."""

import json
import os
import subprocess
import sys
import tempfile
import venv
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from torch import Tensor

from study.runner import REPOSITORY, Study
from study.scores import rmse
from study.systems import HELD_OUT_SEED, best_possible, simulated
from study.timing import best_in_turns, peak_gibibytes, seconds_of
from torchnpsem import CPFBS, NPSEM, History, LinearDynamics, NeuralDynamics, read_table
from torchnpsem.systems import Lorenz63, Sinus

PEERS = ("particles==0.4", "pykalman==0.11.2")
SCALING_ITERATIONS = 30


def fitter(
    study: Study, model: NPSEM, y: object, iterations: int | None, **more: object
) -> Callable[[], History]:
    iterations = 2 if study.tiny else iterations
    return partial(
        model.to(study.device).fit, y, iterations=iterations, seed=0, progress=False, **more
    )


def over_best(study: Study, model: NPSEM) -> float:
    states, y = simulated("Lorenz-63", study.steps(1000), HELD_OUT_SEED)
    best = study.run_grid(best_possible, system=["Lorenz-63"], seed=[0])["best"].item()
    return rmse(model.smooth(y, seed=0, sweeps=study.sweeps).mean.cpu(), states) / best


def default_fit(study: Study) -> dict:
    y, model = simulated("Lorenz-63", study.steps(1000), 0).observations, NPSEM()
    fit = fitter(study, model, y, 150)
    result = {"150 iterations, first call (s)": seconds_of(fit)}
    result["150 iterations (s)"] = seconds_of(fit, 3)
    result["150 iterations, peak GiB"] = peak_gibibytes()
    result["smooth (s)"] = seconds_of(partial(model.smooth, y, seed=0, sweeps=study.sweeps), 3)
    history = fit()
    result |= {
        f"  of which {p} (s)": sum(r.seconds[p] for r in history) for p in history[0].seconds
    }
    with tempfile.TemporaryDirectory() as folder:
        options = {"plain": {}, "TensorBoard": {"log_dir": folder}}
        options["checkpoints"] = {"checkpoint": Path(folder) / "run.pt", "resume": False}
        fits = {name: fitter(study, model, y, None, **more) for name, more in options.items()}
        best = best_in_turns(fits, 1 if study.tiny else 6)
    result |= {
        f"time with {name} / without": best[name] / best["plain"] for name in list(options)[1:]
    }
    return result | {
        "default fit (s)": best["plain"],
        "T = 1000, RMSE / best": over_best(study, model),
    }


def compiling(study: Study) -> dict:
    calls = {
        "a fit": "t.NPSEM().fit(y, iterations=1, progress=False)",
        "a user's map": "t.NPSEM(t.systems.Sinus().dynamics(), Q=0.1, R=0.1).smooth(y)",
    }
    result = {}
    for name, call in calls.items():
        code = (
            "import time, torchnpsem as t, torchnpsem.model\n"
            "y = t.systems.Sinus().simulate(200, 0).observations\n"
            "for _ in range(2):\n"
            "    began = time.perf_counter()\n"
            f"    {call}\n"
            "    print(time.perf_counter() - began)"
        )
        with tempfile.TemporaryDirectory() as folder:
            settings = os.environ | ({} if study.tiny else {"NUMBA_CACHE_DIR": folder})
            command = [sys.executable, "-W", "ignore", "-c", code]
            for action in ("compiling", "loading"):
                first, second = map(float, subprocess.check_output(command, env=settings).split())
                result[f"{action} the kernels for {name} (s)"] = first - second
    return result


def neural_fit(study: Study) -> dict:
    y = simulated("Lorenz-63", study.steps(1000), 0).observations
    fit = fitter(study, NPSEM(NeuralDynamics()), y, None)
    return {"NeuralDynamics, default fit (s)": seconds_of(fit)}


def paper_fit(study: Study) -> dict:
    y, model = simulated("Lorenz-63", study.steps(1000), 0).observations, NPSEM.paper()
    seconds = seconds_of(fitter(study, model, y, 150))
    return {"paper(), 150 iterations (s)": seconds, "paper(), RMSE / best": over_best(study, model)}


def long_lorenz(steps: int) -> Tensor:
    """Return observations. For one long trajectory, plain floats are far quicker than tensors."""
    rng, state, size = np.random.default_rng(0), (8.0, 0.0, 30.0), 0.02

    def slope(x: float, y: float, z: float) -> tuple[float, float, float]:
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    def ahead(direction: tuple, share: float) -> tuple:
        x, y, z = state
        return x + share * direction[0], y + share * direction[1], z + share * direction[2]

    rows = rng.standard_normal((steps, 3))
    for row in rows:
        for _ in range(4):
            k1 = slope(*state)
            k2 = slope(*ahead(k1, size / 2))
            k3 = slope(*ahead(k2, size / 2))
            k4 = slope(*ahead(k3, size))
            state = ahead(
                [a + 2 * b + 2 * c + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)], size / 6
            )
        row += state
        state = row.tolist()
    return torch.tensor(rows + Lorenz63().R[0, 0].item() ** 0.5 * rng.standard_normal(rows.shape))


def scaling(study: Study) -> dict:
    y, model = long_lorenz(1000 if study.tiny else 100_000), NPSEM()
    tenth = y[: len(y) // 10]
    inputs = {"short": tenth, "many": list(tenth.chunk(5 if study.tiny else 100)), "long": y}
    fits = {name: fitter(study, model, data, SCALING_ITERATIONS) for name, data in inputs.items()}
    short, many, long = best_in_turns(fits, 1 if study.tiny else 3).values()
    result = {
        f"T = 10,000, {SCALING_ITERATIONS} iterations (s)": short,
        "time at T = 100,000 / at 10,000": long / short,
        "time for 100 sequences of 100 / one of 10,000": many / short,
        "T = 100,000, RMSE / best": over_best(study, model),
    }
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    result["time on one thread / on all"] = seconds_of(fits["long"]) / long
    torch.set_num_threads(threads)
    model.smooth(y, seed=0, sweeps=study.sweeps or 18)  # enough to fill the room for samples
    return result | {"T = 100,000, fit and smooth, peak GiB": peak_gibibytes()}


def million_steps(study: Study) -> dict:
    y, model = long_lorenz(200 if study.tiny else 1_000_000), NPSEM()
    seconds = seconds_of(fitter(study, model, y, 3))
    model.smooth(y, seed=0, sweeps=3).to_frame()
    return {
        "T = 1,000,000, 3 iterations (s)": seconds,
        "T = 1,000,000, fit and smooth, peak GiB": peak_gibibytes(),
    }


def seasonal_scaling(study: Study) -> dict:
    steps, rng = 3000 if study.tiny else 1_000_000, np.random.default_rng(0)
    y = lfilter([0.15], [1, -1.6, 0.8], rng.standard_normal(steps))
    y += 2 * np.sin(2 * np.pi * np.arange(steps) / 24) + 0.3 * rng.standard_normal(steps)
    y[np.arange(steps) % 200 < 20] = np.nan
    result = {}
    for part in (y[: steps // 10], y):
        model, name = NPSEM(), f"with memory and seasons, T = {len(part):,}"
        result[f"{name}, fit (s)"] = seconds_of(fitter(study, model, part, None))
        result[f"{name}, smooth (s)"] = seconds_of(partial(model.smooth, part, seed=0))
        result[f"{name}, peak GiB"] = peak_gibibytes()
    return result


def linear_start(study: Study) -> dict:
    from statsmodels.tsa.statespace.varmax import VARMAX

    y = simulated("Lorenz-63", study.steps(1000), 0).observations
    model, centred = NPSEM(LinearDynamics(), Q="full").to(study.device), (y - y.mean(0)).numpy()
    ours = seconds_of(lambda: model.fit(y, iterations=0, seed=0, progress=False), 3)
    rival, fits = VARMAX(centred, order=(1, 0), trend="n", measurement_error=True), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = seconds_of(
            lambda: fits.append(rival.fit(disp=False, maxiter=2 if study.tiny else 500))
        )
    return {
        "linear start (s)": ours,
        "linear start, minus log-likelihood": -model.log_likelihood(y),
        "statsmodels (s)": theirs,
        "statsmodels, minus log-likelihood": -fits[0].llf,
    }


def against_peers(study: Study) -> dict:
    (states, y), system = simulated("sinus", study.steps(1000), HELD_OUT_SEED), Sinus()
    good_enough = 1.01 * study.run_grid(best_possible, system=["sinus"], seed=[0])["best"].item()
    model = NPSEM(system.dynamics(), CPFBS(10, 5, "bootstrap"), Q=system.Q, R=system.R)
    history = fitter(study, model, y, 50)()
    result = {"one sweep (s)": float(np.median([report.seconds["sample"] for report in history]))}
    model = NPSEM(system.dynamics(), Q=system.Q, R=system.R).to(study.device)
    for sweeps in (8, 12, 16, 24, 32, 64):
        means = [model.smooth(y, seed=seed, sweeps=sweeps).mean.cpu() for seed in range(3)]
        if study.tiny or np.mean([rmse(mean, states) for mean in means]) <= good_enough:
            break
    result["smoothing to 1% (s)"] = seconds_of(lambda: model.smooth(y, seed=0, sweeps=sweeps), 3)
    if study.tiny:
        return result
    with tempfile.TemporaryDirectory() as folder:
        lorenz, data = simulated("Lorenz-63", 1000, 0).observations, Path(folder) / "data.npz"
        np.savez(data, y=y[:, 0], states=states[:, 0], lorenz=lorenz, good_enough=good_enough)
        command = [_peers_python(), REPOSITORY / "experiments" / "peers.py", data]
        theirs = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return result | {
        "particles, one sweep / ours": theirs["sweep"] / result["one sweep (s)"],
        "particles, smoothing / ours": theirs["smoothing"] / result["smoothing to 1% (s)"],
        "pykalman, 100 iterations (s)": theirs["pykalman"],
        "pykalman, minus log-likelihood": -theirs["pykalman likelihood"],
    }


def reading(study: Study) -> dict:
    rows = 1000 if study.tiny else 1_000_000
    index = pd.date_range("2000-01-01", periods=rows, freq="10min", name="time")
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(rows, 3)).round(3), index, list("abc")
    )
    result = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        for name, form in (("ISO", None), ("day-first", "%d/%m/%Y %H:%M")):
            frame.to_csv(path, date_format=form)
            readers = {
                "pandas": partial(pd.read_csv, path, parse_dates=["time"], date_format=form),
                "ours": partial(read_table, path, list("abc"), day_first=True, quiet=True),
            }
            theirs, ours = best_in_turns(readers, 1 if study.tiny else 3).values()
            result[f"reading a million rows, {name} dates / pandas"] = ours / theirs
    return result | {"reading, peak GiB": peak_gibibytes()}


def start_up(study: Study) -> dict:
    def launch(*arguments: str) -> float:
        command = [sys.executable, *arguments]
        return seconds_of(
            lambda: subprocess.run(command, capture_output=True, check=True), 1 if study.tiny else 5
        )

    return {
        "--help / import torch": launch("-m", "torchnpsem", "--help") / launch("-c", "import torch")
    }


def _peers_python() -> Path:
    """`particles` pins an older NumPy, so the peers get an environment of their own."""
    folder = REPOSITORY / "experiments" / ".peers"
    python, ready = folder / "bin" / "python", folder / "ready"
    if not ready.exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS], check=True)
        ready.touch()
    return python
