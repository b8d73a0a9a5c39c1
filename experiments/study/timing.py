"""Clocks for the benchmark, and the yardstick that makes machines comparable."""

import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from importlib.metadata import distributions
from pathlib import Path

import numpy as np
import torch

from study.runner import Study


def machine(device: str) -> str:
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else platform.machine()
    shown = ("torch", "numba", "triton", "jax", "cuthbert", "faiss-cpu")
    versions = {part.name: part.version for part in distributions()}
    listed = ", ".join(f"{name} {versions[name]}" for name in shown if name in versions)
    return f"{device} ({name}), {torch.get_num_threads()} threads; {listed}"


def keep_to_one_core(study: Study) -> None:
    if study.device == "cpu" and not study.tiny:
        torch.set_num_threads(1)
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def seconds_of(function: Callable[[], object], repeats: int = 1) -> float:
    """Return the best of `repeats` timings, waiting for any GPU to finish."""
    timings = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        if torch.cuda.is_available() or torch.mps.is_available():
            torch.accelerator.synchronize()
        timings.append(time.perf_counter() - began)
    return min(timings)


def best_in_turns(functions: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Time the functions in turn, so that a slow spell of the machine does not bend their ratio."""
    timings = [{name: seconds_of(call) for name, call in functions.items()} for _ in range(rounds)]
    return {name: min(timing[name] for timing in timings) for name in functions}


def peak_gibibytes() -> float:
    """Return this process's peak resident memory."""
    if sys.platform == "linux":  # There getrusage also counts the parent's peak.
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def yardstick(queries: int = 10_000) -> float:
    """Return the seconds for the regressions of one E-step of the paper, done singly in NumPy.

    That is 10,000 queries, each a tricube-weighted fit on 100 of 1000 three-dimensional points.
    """
    rng = np.random.default_rng(0)
    catalog, successors, points = (rng.standard_normal((n, 3)) for n in (1000, 1000, queries))
    regressors = np.column_stack([np.ones(1000), catalog])

    def e_step() -> None:
        for point in points:
            distances = np.sqrt(((catalog - point) ** 2).sum(axis=1))
            rows = np.argpartition(distances, 100)[:100]
            scaled = distances[rows] / distances[rows].max()
            roots = ((1 - scaled**3) ** 1.5)[:, np.newaxis]
            np.linalg.lstsq(roots * regressors[rows], roots * successors[rows], rcond=None)

    return seconds_of(e_step, 3) * 10_000 / queries
