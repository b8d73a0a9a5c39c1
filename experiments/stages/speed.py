"""Whole calls, once compiled: on the device, in jitted JAX there, and on our CPU's cores."""

import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch

from stages.bench import Bench, Checks, require, require_kernel
from study.calls import calls_on
from study.known_maps import TASKS, Task, simulated
from study.scores import rmse
from study.timing import seconds_of
from torchnpsem import NPSEM

# With these its error is within a few percent of ours.
JAX_PARTICLES = 128
# A scan takes a long series one step at a time. Cut into pieces, JAX fills a GPU too.
JAX_PIECE = 1000


def timed(bench: Bench, ways: dict[str, Callable[[], torch.Tensor]], states: np.ndarray) -> dict:
    """The first call compiles, and gives the error. The best of the next gives the time."""
    found, errors = {}, {}
    for name, call in ways.items():
        means: list[torch.Tensor] = []
        first = seconds_of(lambda call=call, means=means: means.append(call()))
        errors[name] = rmse(means[0].reshape(states.shape), torch.tensor(states))
        found[f"{name}, s"] = seconds_of(call, 1 if first > 4 or bench.small else 3)
        print(f"{name}: first {first:.2f} s, then {found[f'{name}, s']:.3f} s", flush=True)
    require(errors["ours"] < 1.05 * min(errors.values()), f"Ours is the least accurate: {errors}")
    others = [name for name in ways if name != "ours"]
    found |= {f"ours / {name}": found["ours, s"] / found[f"{name}, s"] for name in others}
    return found | {f"RMSE / {name}'s": errors["ours"] / errors[name] for name in others}


def devices(bench: Bench) -> dict[str, str]:
    return {"ours": bench.device} | ({} if bench.small else {"CPU": "cpu"})


def in_jax(bench: Bench, name: str, task: Task, particles: int, y: np.ndarray) -> dict:
    if not find_spec("jax"):
        return {}
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # It shares the device with torch.
    import jax

    from study import jax_peers

    kind, _, number = bench.device.partition(":")
    jax.config.update("jax_default_device", jax.devices(kind)[int(number or 0)])
    run = jax_peers.compiled(getattr(jax_peers, name), task.m, task.q, task.r, particles)
    return {"JAX": partial(run, y, 0)}


def known(task: Task, device: str, y: np.ndarray) -> NPSEM:
    model = NPSEM(task.dynamics(), Q=task.q, R=task.r).to(device)
    model.fit(y[0, :JAX_PIECE], iterations=0, seed=0, progress=False)
    require_kernel(model)
    return model


def smoothing(bench: Bench, name: str, count: int, steps: int) -> dict:
    task = TASKS[name]._replace(shape=(count, steps, TASKS[name].shape[2]))
    states, y = simulated(task, steps, 0)

    def smooth(model: NPSEM) -> torch.Tensor:
        return torch.stack([posterior.mean for posterior in model.smooth(y, seed=0)]).cpu()

    ways = {way: partial(smooth, known(task, on, y)) for way, on in devices(bench).items()}
    pieces = y.reshape(-1, min(steps, JAX_PIECE), y.shape[2])
    return timed(bench, ways | in_jax(bench, "plain", task, JAX_PARTICLES, pieces), states)


def filtering(bench: Bench, particles: int, steps: int) -> dict:
    task = TASKS["Lorenz-63"]
    states, y = simulated(task, steps, 0)

    def follow(model: NPSEM) -> torch.Tensor:
        return model.filter(y[0], particles=particles, seed=0).mean.cpu()

    ways = {way: partial(follow, known(task, on, y)) for way, on in devices(bench).items()}
    return timed(bench, ways | in_jax(bench, "filtered", task, particles, y), states)


def fitting(bench: Bench, name: str, steps: int, iterations: int | None) -> dict:
    states, y = simulated(TASKS[name], steps, 0)

    def fit(device: str) -> torch.Tensor:
        model = NPSEM().to(device)
        model.fit(y[0], iterations=iterations, seed=0, progress=False)
        require_kernel(model)
        return model.smooth(y[0], seed=0).mean.cpu()

    return timed(bench, {way: partial(fit, on) for way, on in devices(bench).items()}, states)


CALLS = ("filter", "log_likelihood", "stream", "simulate", "forecast", "50 origins")


def one_call(bench: Bench, call: str, count: int = 1) -> dict:
    task = TASKS["Lorenz-63"]._replace(shape=(count, 1000, 3))
    y, found = simulated(task, 1000, 0)[1], {}
    for way, on in devices(bench).items():
        model = known(task, on, y)
        runs = calls_on(model, y[0] if count == 1 else y)
        runs["runs"] = partial(model.simulate, 1000, runs=count, seed=0)
        found[f"{way}, s"] = seconds_of(runs[call], 2)
    if call == "filter":
        for way, run in in_jax(bench, "filtered", task, 2 * JAX_PARTICLES, y).items():
            found[f"{way}, s"] = seconds_of(run, 2)
    return found


def checks(bench: Bench) -> Checks:
    batch, long, cloud = (16, 5000, 1000) if bench.small else (4096, 1_000_000, 100_000)
    return {
        "smooth 1,000 steps of Lorenz-63": partial(smoothing, bench, "Lorenz-63", 1, 1000),
        f"smooth {batch:,} x 200 steps of a network": partial(
            smoothing, bench, "network", batch, 200
        ),
        f"smooth {long:,} steps of the sinus map": partial(smoothing, bench, "sinus", 1, long),
        f"filter 100 steps of Lorenz-63 by {cloud:,} particles": partial(
            filtering, bench, cloud, 100
        ),
        **{f"{call}, 1,000 steps of Lorenz-63": partial(one_call, bench, call) for call in CALLS},
        f"filter {batch // 4:,} such series": partial(one_call, bench, "filter", batch // 4),
        f"simulate {batch:,} such series": partial(one_call, bench, "runs", batch),
        "fit and smooth 1,000 steps of Lorenz-63": partial(fitting, bench, "Lorenz-63", 1000, None),
        f"fit (30 iterations) and smooth {long // 10:,} steps of the sinus map": partial(
            fitting, bench, "sinus", long // 10, 30
        ),
    }
