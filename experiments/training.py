"""Training as a PyTorch user does it: batches, two ranks, uneven times and a neural ODE."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch import Tensor, distributed, nn
from torch.utils.data import DataLoader

from study.runner import Study, parse
from study.scores import coverage, noise_levels, rmse
from study.systems import HELD_OUT_SEED, best_possible, make_system, simulated
from study.timing import peak_gibibytes
from torchnpsem import NPSEM, NeuralDynamics, ODEDynamics

LORENZ = "Lorenz-63"
# The defaults were tuned on lower seeds.
FIRST_SEED, SEEDS = 10, 3
SEQUENCES, LENGTH, BATCH, EPOCHS = 200, 100, 20, 3


def perceptron(size: int, activation: type[nn.Module]) -> nn.Module:
    layers = nn.Linear(size, 64), nn.Linear(64, 64), nn.Linear(64, size)
    return nn.Sequential(layers[0], activation(), layers[1], activation(), layers[2])


def scored(study: Study, model: NPSEM, system: str, seed: int) -> dict:
    states, y = simulated(system, study.steps(1000), HELD_OUT_SEED + seed)
    posterior, known = model.smooth(y, seed=seed, sweeps=study.sweeps), make_system(system)
    return {
        "rmse": rmse(posterior.mean, states),
        "Q / true": noise_levels(model)["Q"] / float(known.Q[0, 0]),
        "coverage": coverage(posterior, states),
    }


def sequences(study: Study, seed: int) -> Tensor:
    count = 2 * BATCH if study.tiny else SEQUENCES
    return simulated(LORENZ, count * LENGTH, seed).observations.float().view(count, LENGTH, 3)


def in_batches(study: Study, log_dir: Path, kind: str, seed: int, system: str) -> dict:
    torch.manual_seed(seed)
    y, own = sequences(study, seed), NeuralDynamics(perceptron(3, nn.Tanh))
    model = NPSEM(
        {"loader, NeuralDynamics": NeuralDynamics(), "loader, own network": own}.get(kind)
    )
    if kind == "all at once":
        model.fit(y, iterations=study.default_iterations, seed=seed, progress=False)
    elif kind == "loader, two ranks":
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(_as_rank, (y, seed, folder), nprocs=2)
            model, other = (NPSEM.load(f"{folder}/{rank}.pt") for rank in range(2))
        torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)
    else:
        model.fit(DataLoader(y, BATCH), epochs=EPOCHS, log_dir=log_dir, seed=seed, progress=False)
    return scored(study, model, system, seed)


def _as_rank(rank: int, y: Tensor, seed: int, folder: str) -> None:
    distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    model = NPSEM()
    model.fit(DataLoader(y[rank::2], BATCH // 2), epochs=EPOCHS, seed=seed, progress=False)
    model.save(f"{folder}/{rank}.pt")


def neural_ode(study: Study, log_dir: Path, kind: str, seed: int, system: str) -> dict:
    torch.manual_seed(seed)
    known, y = make_system(system), simulated(system, study.steps(1000), seed).observations
    field = perceptron(y.shape[1], nn.SiLU if "SiLU" in kind else nn.Tanh)
    model = NPSEM(ODEDynamics(field, known.dynamics().dt, steps=1))
    model.fit(y, iterations=study.default_iterations, log_dir=log_dir, seed=seed, progress=False)
    return scored(study, model, system, seed)


def uneven_times(study: Study, log_dir: Path, seed: int) -> dict:
    known, (states, y) = make_system(LORENZ), simulated(LORENZ, study.steps(1000), seed)
    kept = torch.rand(len(y), generator=torch.Generator().manual_seed(seed)) < 0.5
    times, errors = known.dynamics().dt * kept.nonzero()[:, 0].double(), []
    for values, given in ((y[kept], times), (y.where(kept[:, None], torch.nan), None)):
        model = NPSEM(known.dynamics())
        model.fit(
            values, times=given, iterations=2 if study.tiny else 40, seed=seed, progress=False
        )
        mean = model.smooth(values, times=given, seed=seed, sweeps=study.sweeps or 100).mean
        errors.append(rmse(mean[kept] if given is None else mean, states[kept]))
    return {"RMSE with times= over that with gaps": errors[0] / errors[1]}


def _peak_after(y: Tensor, batches: int) -> float:
    order = [range(BATCH * n % len(y), BATCH * n % len(y) + BATCH) for n in range(batches)]
    NPSEM().fit(DataLoader(y, batch_sampler=order), epochs=1, seed=0, progress=False)
    return peak_gibibytes()


def memory(study: Study, log_dir: Path, seed: int) -> dict:
    peaks = []
    for batches in (1, 2) if study.tiny else (10, 1000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peaks.append(pool.submit(_peak_after, sequences(study, seed), batches).result())
    return {"GiB after 10 batches": peaks[0], "after 1000": peaks[1]}


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, SEEDS, argv)
    seeds = range(FIRST_SEED, FIRST_SEED + study.repetitions)
    loaders = "loader", "loader, two ranks", "loader, NeuralDynamics", "loader, own network"
    tables = {
        "batches": (in_batches, ("all at once", *loaders), [LORENZ]),
        "neural_ode": (neural_ode, ("SiLU", "tanh"), (LORENZ, "Van der Pol")),
    }
    for name in study.chosen([*tables, "times", "memory"]):
        if name in tables:
            function, kinds, systems = tables[name]
            systems = study.chosen(systems)
            runs = study.run_grid(function, kind=study.chosen(kinds), system=systems, seed=seeds)
            runs = runs.merge(study.run_grid(best_possible, system=systems, seed=seeds))
            runs.insert(3, "RMSE / best", runs.pop("rmse") / runs.pop("best"))
            table = runs.drop(columns="seed").groupby(["system", "kind"], sort=False).mean()
        elif name == "times":
            table = study.run_grid(uneven_times, seed=seeds).set_index("seed")
        else:
            table = study.run_grid(memory, seed=seeds[:1]).set_index("seed")
        study.write_table(f"training_{name}", table)


if __name__ == "__main__":
    main()
