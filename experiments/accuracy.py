"""The accuracy tables: default settings on simulated systems and on real waves."""

from itertools import product
from pathlib import Path

import pandas as pd

from study.runner import Study, parse
from study.scores import coverage, noise_levels, rmse
from study.systems import HELD_OUT_SEED, best_possible, make_system, simulated
from study.waves import NOISES, SITES, noisy_waves, sarimax
from torchnpsem import NPSEM, EnKS, NeuralDynamics

SYSTEMS = ("Lorenz-63", "sinus", "Ricker", "Van der Pol", "Ikeda", "Thomas")
MODELS = {
    "default": NPSEM,
    "NeuralDynamics": lambda: NPSEM(NeuralDynamics()),
    "paper": NPSEM.paper,
    "paper with EnKS": lambda: NPSEM.paper(smoother=EnKS()),
}
SYSTEMS_OF = dict(zip(MODELS, (SYSTEMS, SYSTEMS[:2], SYSTEMS[:1], SYSTEMS[:1]), strict=True))
SEEDS, DRAWS_PER_SEED = 5, 2


def on_system(study: Study, log_dir: Path, kind: str, system: str, seed: int) -> dict:
    steps, known = study.steps(1000), make_system(system)
    model, learning = MODELS[kind](), simulated(system, steps, seed)
    history = model.fit(
        learning.observations,
        iterations=study.default_iterations,
        truth=learning.states,
        log_dir=log_dir,
        seed=seed,
        progress=False,
    )
    states, observations = simulated(system, steps, HELD_OUT_SEED + seed)
    posterior, levels = (
        model.smooth(observations, seed=seed, sweeps=study.sweeps),
        noise_levels(model),
    )
    return {
        "rmse": rmse(posterior.mean, states),
        "Q / true": levels["Q"] / float(known.Q[0, 0]),
        "R / true": levels["R"] / float(known.R[0, 0]),
        "coverage": coverage(posterior, states),
        "iterations": len(history),
    }


def on_waves(study: Study, log_dir: Path, site: str, noise: float, seed: int) -> dict:
    waves, model = noisy_waves(study, site, noise, seed), NPSEM()
    model.fit(
        waves.observations[:-1],
        waves.covariates[:-1],
        iterations=study.default_iterations,
        log_dir=log_dir,
        seed=seed,
        progress=False,
    )
    posterior = model.smooth(
        waves.observations[-1], waves.covariates[-1], seed=seed, sweeps=study.sweeps
    )
    return waves.scores(posterior.mean) | {"coverage": coverage(posterior, waves.truth[-1])}


def rivals(study: Study, log_dir: Path, site: str, noise: float, seed: int) -> dict:
    waves = noisy_waves(study, site, noise, seed)
    return {
        f"{rival} {where}": error
        for rival in ("SARIMAX", "AR(1)")
        for where, error in waves.scores(sarimax(waves, rival == "SARIMAX")).items()
    }


def systems_table(study: Study) -> pd.DataFrame:
    cases = [
        {"kind": kind, "system": system, "seed": seed}
        for kind in study.chosen(list(MODELS))
        for system in study.chosen(SYSTEMS_OF[kind])[: 2 if study.tiny else None]
        for seed in range(study.repetitions)
    ]
    runs = study.run_all(on_system, cases)
    systems, seeds = runs["system"].unique(), range(study.repetitions)
    runs = runs.merge(study.run_grid(best_possible, system=systems, seed=seeds))
    runs.insert(3, "RMSE / best", runs["rmse"] / runs["best"])
    return runs.drop(columns="seed").groupby(["kind", "system"], sort=False).mean()


def waves_table(study: Study) -> pd.DataFrame:
    draws = study.repetitions * (1 if study.tiny else DRAWS_PER_SEED)
    noises = NOISES[:1] if study.tiny else study.chosen(NOISES)
    grid = product(study.chosen(SITES), noises, range(draws))
    cases = [{"site": site, "noise": noise, "seed": seed} for site, noise, seed in grid]
    runs = study.run_all(on_waves, cases)
    runs = runs.merge(study.run_all(rivals, cases))
    for rival, where in product(("SARIMAX", "AR(1)"), ("overall", "gaps")):
        runs[f"{where} / {rival}"] = runs[where] / runs.pop(f"{rival} {where}")
    return runs.drop(columns="seed").groupby(["site", "noise"], sort=False).mean()


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, SEEDS, argv)
    study.write_table("accuracy_systems", systems_table(study))
    if study.data.is_dir():
        study.write_table("accuracy_waves", waves_table(study))
    else:
        print(f"The waves are skipped: their files are not in {study.data}. See --data.")


if __name__ == "__main__":
    main()
