"""The kernels against PyTorch, on the same random numbers."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import nn

from stages.bench import Bench, Checks, require
from stages.kinds import build, data_for
from study.timing import seconds_of
from torchnpsem import CPFBS, NPSEM, AnchoredLLR, LinearDynamics, NeuralDynamics, ODEDynamics
from torchnpsem.environment import SWITCH
from torchnpsem.inference.simulation import stepped_ahead
from torchnpsem.kernels import graphs
from torchnpsem.runtime import effort
from torchnpsem.sampling import make_generator, normal
from torchnpsem.smoothers.base import Sizes
from torchnpsem.smoothers.cpfbs import reference_sweep
from torchnpsem.smoothers.device_runs import filter_on_device, simulate_on_device
from torchnpsem.smoothers.filter_runs import Keep, run_filter
from torchnpsem.smoothers.fused import Sweeper, check_agreement, kernel_for, kernel_sweep
from torchnpsem.smoothers.particle_filter import ParticleFilter

# Beside its states, a map reads a covariate and its last change.
MAPS = {
    "linear": lambda size: LinearDynamics(),
    "anchored": lambda size: AnchoredLLR(anchors=20, degree=2 if size < 6 else 1),
    "network": lambda size: NeuralDynamics(steps=20, learning_rate=0.02, folds=3),
    "network of 100 units": lambda size: NeuralDynamics(hidden=100, steps=20, folds=3),
    "own network": lambda size: NeuralDynamics(
        nn.Sequential(nn.Linear(size + 2, 24), nn.Tanh(), nn.Linear(24, size)), steps=5, folds=3
    ),
    "own field": lambda size: ODEDynamics(
        lambda t, x, z: (z + t).sin() - x**3 / 9, 1.0, "midpoint", 1
    ),
}
USUAL, ODD = Sizes(16, 4, "adapted", 12), Sizes(21, 19, "bootstrap", 9)
LARGE, LARGEST = USUAL._replace(particles=100), USUAL._replace(particles=256)
CASES = [
    *((kind, 3, sizes) for sizes in (USUAL, ODD) for kind in MAPS),
    *((kind, 3, LARGEST) for kind in ("anchored", "network", "own field")),
    ("anchored", 20, LARGE),
    ("network", 40, USUAL),
    ("own network", 1, USUAL),
    *((f"{kind}, mixed", 3, sizes) for kind in ("anchored", "own field") for sizes in (USUAL, ODD)),
]


class Visited(Exception):
    """Ends a fit, with what the visitor of its first sweep returned."""


def in_mid_fit(visit: Callable, kind: str, size: int, steps: int, device: str) -> Any:
    """Show `visit` what a fit's sweep gets: m with its folds, two gappy sequences, and a path."""

    class Visiting(CPFBS):
        def sweep(self, model, series, reference_path, generator):
            raise Visited(visit(model, series, reference_path))

    rng, states = np.random.default_rng(0), np.zeros((steps, size))
    for t in range(1, steps):
        states[t] = np.sin(2 * np.roll(states[t - 1], 1)) + 0.4 * rng.standard_normal(size)
    (kind, mixed, _), options = kind.partition(", mixed"), {"Q": 0.16, "R": 0.09}
    if mixed:  # One more column than states, and noise that is correlated.
        H = np.eye(size + 1, size) + 0.4 * rng.standard_normal((size + 1, size))
        states, options = (
            states @ H.T,
            {"Q": 0.1 * np.eye(size) + 0.06, "R": 0.06 * np.eye(size + 1) + 0.03, "H": H},
        )
    y = np.where(rng.random(states.shape) < 0.2, np.nan, rng.normal(states, 0.3))
    y[12:18], cut = np.nan, [2 * steps // 3]
    ys, zs = np.split(y, cut), np.split(np.sin(np.arange(steps)), cut)
    times = [np.arange(len(part)) ** 0.9 for part in ys] if kind == "own field" else None
    torch.manual_seed(0)
    model = NPSEM(MAPS[kind](size), Visiting(), **options, rebalance=False).to(device)
    try:
        with effort(0.1):
            model.fit(ys, zs, times=times, seed=0, progress=False)
    except Visited as visited:
        return visited.args[0]


def sweeper(given: tuple, particles: int) -> Sweeper:
    kernel = kernel_for(*given[:2], particles)
    require(not isinstance(kernel, str), f"No kernel runs, because {kernel}")
    return partial(kernel_sweep, kernel)


def compared(sizes: Sizes, *given: Any) -> dict:
    ours, device = sweeper(given, sizes.particles), given[2].device
    short = check_agreement(ours, reference_sweep, sizes, *given)
    found, expected = (
        sweep(sizes, *given, make_generator(device, 0)) for sweep in (ours, reference_sweep)
    )
    misses = (found.paths - expected.paths).abs().amax((0, 2))
    require(misses.median() < 1e-4, f"Whole blocks differ, by {misses.median():.1e} in the median")
    torch.testing.assert_close(found.noise_scales, expected.noise_scales)
    ratio = float(found.sample_size / expected.sample_size)
    require(abs(ratio - 1) < 0.02, f"The sample size is {ratio:.2f} of the reference's")
    return {"steps that differ, %": 100 * short, "median miss": float(misses.median())}


def planted(fault: str, sweep: Sweeper) -> Sweeper:
    def faulty(sizes, model, series, path, generator):
        if fault == "Q a tenth too large":
            model = replace(model, Q=1.1 * model.Q)
        if fault == "a sequence's start ignored":
            series = replace(series, starts=series.starts & (series.starts.cumsum(0) == 1))
        found = sweep(sizes, model, series, path, generator)
        return replace(found, means=found.means + 0.01) if fault == "means shifted" else found

    return faulty


def first_use_check(seeds: range, *given: Any) -> dict:
    ours = sweeper(given, USUAL.particles)
    shares = [check_agreement(ours, reference_sweep, USUAL, *given, seed) for seed in seeds]
    for fault in ("Q a tenth too large", "a sequence's start ignored", "means shifted"):
        try:
            check_agreement(planted(fault, ours), reference_sweep, USUAL, *given, seeds[0])
        except ArithmeticError:
            continue
        raise AssertionError(f"It passed a kernel with {fault}")
    return {"steps that differ, %": 100 * max(shares)}


def runs_compared(
    model: Any,
    series: Any,
    path: torch.Tensor,
    particles: int = 100,
    sequences: int = 40,
    length: int = 12,
) -> dict:
    """A GPU's filter of many sequences, and its paths ahead, against PyTorch."""
    runner, like = ParticleFilter(particles, 0), model.Q
    times = torch.arange(length, device=like.device)[:, None] + torch.linspace(
        -1, len(series) - length + 1, sequences
    ).long().to(like.device)
    first, stop = path[times[0]], int(times[1, -1])
    ours, beliefs = filter_on_device(runner, model, series, times, first, [stop], True)
    with mock.patch.dict(os.environ, {SWITCH: "0"}):
        theirs, others = run_filter(runner, model, series, times, first, Keep(True, [stop]))
    inside = ((times >= 0) & (times < len(series))).T.flatten().to(ours.mean.device)
    misses = [(one - other)[inside].abs().median() for one, other in zip(ours, theirs, strict=True)]
    misses.append((beliefs[stop].histories - others[stop].histories).abs().median())
    noise = normal((2, 4 * len(like), 70), like, make_generator(like.device, 0))
    given = path[:2, :, None].expand(-1, -1, 70), noise, times[:4, 1:3].T
    reference = partial(stepped_ahead, model)
    misses.append(
        (simulate_on_device(model, reference, *given) - reference(*given)).abs().max().to(misses[0])
    )
    require(max(misses) < 2e-3, f"They differ, by {[f'{miss:.1e}' for miss in misses]}")
    return {"median miss": float(max(misses))}


def graph_compared(kind: str, device: str) -> dict:
    """A filter that has no kernel, with its steps replayed and with each one called."""
    (_, y, z), model = data_for(kind, 300), build(kind, 300).to(device)
    model.fit(y, z[:300], iterations=0, seed=0, progress=False)
    run = partial(model.filter, y, z[:300], seed=0)
    with mock.patch.object(graphs, "captured", wraps=graphs.captured) as captured:
        ours, seconds = run().mean, seconds_of(run)
    require(captured.called, "No graph was captured")
    with mock.patch.object(graphs, "DEVICES", ()):
        miss, plain = float((ours - run().mean).abs().median()), seconds_of(run)
    require(miss < 1e-3, f"They differ, by {miss:.1e}")
    return {"median miss": miss, "replayed, s": seconds, "called, s": plain}


def checks(bench: Bench) -> Checks:
    def on(kind: str, size: int, visit: Callable) -> Callable[[], dict]:
        return partial(in_mid_fit, visit, kind, size, 100 if bench.small else 1000, bench.device)

    found = {}
    for kind, size, sizes in CASES[:: 3 if bench.small else 1]:
        name = f"{kind}, {size} states, {sizes.particles} particles, {sizes.proposal}"
        found[name] = on(kind, size, partial(compared, sizes))
    for kind in () if bench.small else ("anchored", "network", "own field, mixed"):
        found[f"{kind}: the filter and the simulation"] = on(kind, 3, runs_compared)
        found[f"{kind}: a cloud of several tiles"] = on(
            kind, 3, partial(runs_compared, particles=600, length=4)
        )
    for kind in () if bench.small else ("local Q, Student", "function H"):
        found[f"{kind}: a CUDA graph"] = partial(graph_compared, kind, bench.device)
    for seeds in [range(5)] if bench.small else [range(n, n + 100) for n in (0, 100, 200)]:
        name = f"first-use check: seeds {seeds[0]} to {seeds[-1]}, and three planted faults"
        found[name] = on("anchored", 3, partial(first_use_check, seeds))
    return found
