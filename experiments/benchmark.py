"""Speed and memory, beside the yardstick and the peers. Run it on an otherwise idle machine."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

from study import workloads
from study.runner import Study, parse
from study.timing import yardstick
from torchnpsem import FitWarning

WORKLOADS = (
    workloads.default_fit,
    workloads.neural_fit,
    workloads.paper_fit,
    workloads.linear_start,
    workloads.against_peers,
    workloads.scaling,
    workloads.million_steps,
    workloads.reading,
    workloads.start_up,
)


def measure(study: Study, workload: Callable[[Study], dict]) -> pd.DataFrame:
    """Run a workload, with the yardstick timed just before it."""
    unit = yardstick(100 if study.tiny else 10_000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        table = pd.Series(workload(study)).to_frame("value")
    return table.assign(yardsticks=table["value"].where(table.index.str.endswith("(s)")) / unit)


def main(argv: list[str] | None = None) -> None:
    study, tables = parse(__doc__, 1, argv), []
    for workload in WORKLOADS:
        if workload.__name__ not in (study.only or [workload.__name__]):
            continue
        if study.tiny:
            tables.append(measure(study, workload))
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            tables.append(process.submit(measure, study, workload).result())
    if not tables:
        raise SystemExit(f"--only takes {[workload.__name__ for workload in WORKLOADS]}.")
    study.write_table("benchmark", pd.concat(tables))


if __name__ == "__main__":
    main()
