"""Seven benchmarks of system identification: run freely from the input, beside a linear model."""

from pathlib import Path

import numpy as np
import pandas as pd

from study.runner import Study, parse
from torchnpsem import NPSEM, LinearDynamics, NeuralDynamics

TESTS = {"cascaded_tanks": "cascaded_tanks_test", "silverbox": "silverbox_test_multisine"}
SYSTEMS = (*TESTS, "actuator", "ballbeam", "drive", "dryer", "gas_furnace")
MODELS = {
    "linear": lambda: NPSEM(LinearDynamics(), order="auto", seasons="auto"),
    "default": NPSEM,
    "no drift": lambda: NPSEM(drift=False),
    "one step": lambda: NPSEM(NeuralDynamics(horizon=1)),
}
WARM_UP = HORIZON = 50


def split(study: Study, system: str) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """Return the data to fit on, those to run through, and how many of their outputs are known."""

    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(study.data / "systems" / f"{name}.csv")[: 200 if study.tiny else None]

    if system in TESTS:
        return read(f"{system}_train"), read(TESTS[system]), WARM_UP
    table = read(system)
    half = len(table) // 2
    return table[:half], table[: half + HORIZON], half


def free_run(study: Study, log_dir: Path, system: str, kind: str, seed: int) -> dict:
    (train, test, known), model = split(study, system), MODELS[kind]()
    model.fit(
        train["y"], train["u"], iterations=study.default_iterations, seed=seed, progress=False
    )
    run = model.forecast(test["y"][:known], len(test) - known, test["u"], seed=seed).mean[:, 0]
    return {"rmse": float(np.sqrt(np.mean((run.numpy() - test["y"][known:]) ** 2)))}


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 3, argv)
    systems = study.chosen(SYSTEMS)[: 1 if study.tiny else None]
    seeds, kinds = range(study.repetitions), study.chosen(list(MODELS))
    runs = study.run_grid(free_run, system=systems, kind=kinds, seed=seeds)
    runs["rmse"] *= np.where(runs["system"] == "silverbox", 1000, 1)  # in mV, as is usual
    study.write_table("free_runs", runs.pivot_table("rmse", "system", "kind", sort=False))


if __name__ == "__main__":
    main()
