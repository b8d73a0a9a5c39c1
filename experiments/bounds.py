"""One case of each long table at its full size, held to the figures in docs/results.md.

The bounds leave room for one seed's noise. Run it before a release.
"""

import argparse
import contextlib
import tempfile
import traceback
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from torch import nn

from paper import SCRIPTS
from study.manual import PAGES, RELEASED_PROGRAMS, code_blocks, run_program
from study.scores import rmse
from torchnpsem import NPSEM, ConvDynamics, ODEDynamics
from torchnpsem.systems import Lorenz63, Lorenz96

# A figure's name, its value, and the range that it must lie in.
Figures = Iterator[tuple[str, float, float, float]]


def measured(script: str, *only: str, table: str | None = None) -> pd.DataFrame:
    options = ["--repetitions", "1", "--out", ".", "--log-dir", "logs"]
    import_module(script).main([*options, *(["--only", *only] if only else [])])
    return pd.read_csv(f"{table or script}.csv", index_col=0)


def accuracy() -> Figures:
    only = "default", "Lorenz-63", "Brittany", "0.2"
    lorenz = measured("accuracy", *only, table="accuracy_systems").iloc[0]
    yield "Lorenz-63, RMSE / best", lorenz["RMSE / best"], 1, 1.09
    yield "Lorenz-63, coverage", lorenz["coverage"], 92, 97
    for ratio in pd.read_csv("accuracy_waves.csv")["overall / SARIMAX"]:
        yield "waves, RMSE / SARIMAX", ratio, 0.7, 1


def real_series() -> Figures:
    tide = measured("real_series", "tide").loc["tide"]
    yield "tide, error", tide["error"], 0, 0.15
    yield "tide, coverage", tide["coverage"], 0.92, 0.98
    ahead = pd.read_csv("real_forecasts.csv")
    yield "tide, forecast / naive", (ahead["error"] / ahead["seasonal naive"]).max(), 0, 0.85


def free_runs() -> Figures:
    tanks = measured("free_runs", "cascaded_tanks", "no drift", "default").iloc[0]
    yield "tanks, no drift", tanks["no drift"], 0, 0.45
    yield "tanks, default", tanks["default"], 0, 0.56


def fields() -> Figures:
    field = measured("fields", "24").iloc[0]
    yield "Lorenz-96, RMSE", field["rmse"], 0, 0.3
    yield "Lorenz-96, exponent / true", field["exponent / true"], 0.85, 1.15


def robustness() -> Figures:
    figures = measured("robustness")["value"]
    yield "spikes, Student", figures["spikes, Student: RMSE / clean"], 0, 1.07
    yield "spikes, Gaussian", figures["spikes, Gaussian: RMSE / clean"], 1.5, np.inf
    for name, value in figures.filter(regex="forecast|local: coverage").items():
        yield name, value, 89, 99


def batches() -> Figures:
    only = "batches", "loader", "loader, two ranks"
    one, two = measured("training", *only, table="training_batches")["RMSE / best"]
    yield "a loader, RMSE / best", one, 0, 1.04
    yield "two ranks / one", two / one, 0.98, 1.02


def long_series() -> Figures:
    """A long linear series is spared the trial of few lags, and shows no spikes."""
    shocks, noise = (np.random.default_rng(seed).standard_normal(12_000) for seed in (0, 100))
    y = 2 * np.sin(np.pi * np.arange(12_000) / 12) + lfilter([0.15], [1, -1.6, 0.8], shocks)
    hours, model = pd.date_range("2024-01-01", periods=12_000, freq="h"), NPSEM()
    history = model.fit(pd.Series(y + 0.3 * noise, hours), seed=0, progress=False)
    yield "long series, iterations", len(history), 4, 4
    yield "long series, is linear", model.is_linear, 1, 1
    yield "long series, doubts of spikes", str(model.summary()).count("too far out"), 0, 0


def neural_ode() -> Figures:
    """A large field learns Lorenz-63 without fitting its noise."""
    torch.manual_seed(0)
    layers = nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 3)
    system, model = Lorenz63(), NPSEM(ODEDynamics(nn.Sequential(*layers), 0.08, "midpoint", 1))
    model.fit(system.simulate(1000, 0).observations, iterations=8, seed=0, progress=False)
    states = system.simulate(300, 1).states
    misses = model(states).detach() - system.dynamics()(states)
    yield "neural ODE, squared error of m", float(misses.square().mean()), 0, 0.3
    yield "neural ODE, Q", float(model.Q.diag().mean()), 0.75, 1.25


def stencil() -> Figures:
    """It learns Lorenz-96 from half its values."""
    states, y = Lorenz96(12).simulate(1200, 0)
    y[np.random.default_rng(0).random(y.shape) < 0.5] = torch.nan
    lines = pd.DataFrame(y.numpy()).interpolate(limit_direction="both").to_numpy()
    model = NPSEM(ConvDynamics(2))
    model.fit(y, iterations=12, seed=0, progress=False)
    error = rmse(model.smooth(y, seed=0).mean, states) / rmse(torch.tensor(lines), states)
    yield "stencil, RMSE / straight lines", error, 0, 0.4
    spread = model.simulate(300, seed=0).states.std() / states.std()
    yield "stencil, spread of a free run", float(spread), 0.85, 1.15
    each = model.log_likelihood(y, seed=0) / int(y.isfinite().sum())
    yield "stencil, log-likelihood of a value", each, -1.7, -1.4


def benchmark() -> Figures:
    module = import_module("benchmark")
    module.main(["--tiny", "--out", "."])
    for workload in module.WORKLOADS:
        table = pd.read_csv(f"tiny/benchmark_{workload.__name__}.csv")
        yield workload.__name__, table.get("value", table.get("ms")).min(), 1e-9, np.inf


def paper() -> Figures:
    """Each figure, at a tiny size. One script runs all the algorithms."""
    for script in SCRIPTS:
        few = ["--only", "CPF-BS update", "SARIMAX", "default"]
        only = [] if script == "lorenz_parameters" else few
        import_module(script).main(["--tiny", "--out", ".", "--log-dir", "logs", *only])
        yield f"{script}, pictures", len([*Path("tiny").glob(f"{script}*.png")]), 1, np.inf
        yield script, float(pd.read_csv(f"tiny/{script}.csv").iloc[-1, -1]), -1e9, 1e9


def manual() -> Figures:
    """Its programs, and the released manual's, hold their own bounds."""
    pages = [*PAGES, RELEASED_PROGRAMS]
    programs = {code: page.stem for page in pages[::-1] for code in code_blocks(page, "python")}
    for code, page in programs.items():
        if "buoy.txt" not in code:  # The tests make that file, and run its program.
            run_program(code)
            yield f"a program of {page}", 1, 1, 1


CHECKS = (
    accuracy,
    real_series,
    free_runs,
    fields,
    robustness,
    batches,
    long_series,
    neural_ode,
    stencil,
    benchmark,
    paper,
    manual,
)


def main(argv: list[str] | None = None) -> None:
    named, parser = {check.__name__: check for check in CHECKS}, argparse.ArgumentParser()
    parser.description = __doc__
    parser.add_argument("--only", nargs="+", choices=named, default=named)
    rows = []
    for name in parser.parse_args(argv).only:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            try:
                rows.extend(named[name]())
            except Exception:
                traceback.print_exc()
                rows.append((f"{name} raised an error", np.nan, np.nan, np.nan))
    table = pd.DataFrame(rows, columns=["figure", "value", "from", "to"])
    table["holds"] = table["value"].astype(float).between(table["from"], table["to"])
    print(f"\n{table.to_string(index=False)}")
    raise SystemExit(not table["holds"].all())


if __name__ == "__main__":
    main()
