"""Speed and memory, beside the yardstick and the peers. Run it on an otherwise idle machine."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from study import workloads
from study.calls import every_call
from study.known_maps import known_maps
from study.runner import Study, parse
from study.timing import machine, yardstick
from torchnpsem import FitWarning, KernelWarning
from torchnpsem.environment import SWITCH
from torchnpsem.kernels import kernels_allowed

WORKLOADS = (
    known_maps,
    every_call,
    workloads.default_fit,
    workloads.compiling,
    workloads.neural_fit,
    workloads.paper_fit,
    workloads.linear_start,
    workloads.against_peers,
    workloads.scaling,
    workloads.million_steps,
    workloads.seasonal_scaling,
    workloads.reading,
    workloads.start_up,
)


def measure(study: Study, workload: Callable[[Study], dict | pd.DataFrame]) -> pd.DataFrame:
    """Run a workload, with the yardstick timed just before it."""
    unit = yardstick(100 if study.tiny else 10_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        warnings.simplefilter("error", KernelWarning)  # The fallback is not what is being timed.
        found = workload(study)
    if isinstance(found, pd.DataFrame):
        return found
    table = pd.Series(found).to_frame("value")
    return table.assign(yardsticks=table["value"].where(table.index.str.endswith("(s)")) / unit)


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 1, argv)
    named = {workload.__name__: workload for workload in WORKLOADS}
    if not set(study.only or ()) <= set(named):
        raise SystemExit(f"--only takes {list(named)}.")
    if not kernels_allowed():
        raise SystemExit(f"{SWITCH} turns the kernels off, so the fallback would be timed.")
    print(machine(study.device))
    for name in study.only or named:
        workload = named[name]
        if study.tiny:
            table = measure(study, workload)
        else:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                table = process.submit(measure, study, workload).result()
        # A table each, so that a run cut short keeps what it has measured.
        study.write_table(f"benchmark_{name}", table)


if __name__ == "__main__":
    main()
