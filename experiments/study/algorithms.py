"""The paper's eight algorithms, as configurations of the public interface, and our default."""

from collections.abc import Callable, Iterable
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from study.runner import Study
from study.scores import coverage, noise_levels, rmse
from study.systems import HELD_OUT_SEED, make_system, simulated
from torchnpsem import NPSEM, Callback, Dynamics, EnKS, History, TrueNoise
from torchnpsem.fitting.run import Run

CATALOGS = {"update": "smoothed", "no update": "observations", "perfect": "truth"}
DEFAULT = "default"
EIGHT = [f"{smoother} {kind}" for smoother in ("CPF-BS", "EnKS") for kind in (*CATALOGS, "true m")]
LITERAL = "CPF-BS update, literal start"
NINE = [*EIGHT, DEFAULT]
# As in the paper, a reconstruction pools ten sweeps.
PAPER_SWEEPS = 10
KEPT_CATALOGS = (1, 5, 20)


def configure(algorithm: str, true_dynamics: Dynamics | None = None) -> NPSEM:
    if algorithm == DEFAULT:
        return NPSEM()
    if algorithm == LITERAL:
        return NPSEM.paper(rebalance=False)
    smoother, kind = algorithm.split(" ", 1)
    changes: dict[str, Any] = {"smoother": EnKS(20, trajectories=5)} if smoother == "EnKS" else {}
    if kind == "true m":
        return NPSEM.paper(dynamics=true_dynamics, **changes)
    return NPSEM.paper(catalog=CATALOGS[kind], **changes)


def budget(study: Study, algorithm: str) -> tuple[int | None, int | None]:
    """Return the iterations of a fit and the sweeps of a smoothing."""
    if algorithm == DEFAULT:
        return study.default_iterations, study.sweeps
    if algorithm.startswith("EnKS"):
        # Ensembles are independent, so four are worth ten correlated particle sweeps.
        return study.enks_iterations, study.sweeps or 4
    return study.iterations, study.sweeps or PAPER_SWEEPS


def compare(
    study: Study, function: Callable, algorithms: list[str], **grid: Iterable
) -> pd.DataFrame:
    """Run each algorithm on every combination in `grid`, and repeat."""
    chosen = study.chosen(algorithms)
    cases = [
        {"seed": seed, "algorithm": name, "iterations": budget(study, name)[0]}
        | dict(zip(grid, values, strict=True))
        for seed, name, *values in product(range(study.repetitions), chosen, *grid.values())
    ]
    return study.run_all(function, cases)


class CatalogRecorder(Callback):
    def on_start(self, run: Run) -> None:
        self.run, self.paths = run, {}

    def on_iteration(self, report: Any) -> None:
        if report.iteration in KEPT_CATALOGS:
            self.paths[f"iteration {report.iteration}"] = self.run.paths()[-1].tolist()

    def on_end(self, history: History) -> None:
        self.paths["last"] = self.run.paths()[-1].tolist()


def algorithm_run(
    study: Study,
    log_dir: Path,
    algorithm: str,
    system: str,
    steps: int,
    dt: float,
    noise: str,
    iterations: int | None,
    seed: int,
) -> dict:
    """Fit on one sequence and smooth another of 1000 steps."""
    known, recorder = make_system(system, dt), CatalogRecorder()
    model, (_, sweeps) = configure(algorithm, known.dynamics()), budget(study, algorithm)
    states, observations = simulated(system, steps, seed, dt, noise)
    history = model.fit(
        observations,
        iterations=iterations,
        truth=states,
        log_dir=log_dir,
        callbacks=[recorder, TrueNoise(known.Q, known.R)],
        seed=seed,
        progress=False,
    )
    states, observations = simulated(system, study.steps(1000), HELD_OUT_SEED + seed, dt, noise)
    posterior = model.smooth(observations, seed=seed, sweeps=sweeps)
    frame = history.to_frame()
    pictures = {"catalogs": recorder.paths, "band": posterior.to_frame().head(100).to_dict("list")}
    return {
        "rmse": rmse(posterior.mean, states),
        "coverage": coverage(posterior, states),
        **noise_levels(model),
        "Q by iteration": frame["Q"].tolist(),
        "R by iteration": frame["R"].tolist(),
        **(pictures if seed == 0 else {}),
    }


def run_algorithms(study: Study, algorithms: list[str], **grid: list) -> pd.DataFrame:
    """Run every algorithm on every combination; what `grid` leaves out is the paper's main case."""
    main_case = {
        "system": ["Lorenz-63"],
        "steps": [study.steps(1000)],
        "dt": [0.08],
        "noise": ["Gaussian"],
    }
    return compare(study, algorithm_run, algorithms, **(main_case | grid))
