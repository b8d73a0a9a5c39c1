"""An experiment's options, and its runs: each is kept once finished, so a script can continue."""

import argparse
import json
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product, repeat
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure

from torchnpsem import FitWarning
from torchnpsem.io.files import write_atomically

REPOSITORY = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Study:
    repetitions: int
    iterations: int
    enks_iterations: int
    only: list[str] | None
    tiny: bool
    jobs: int
    out: Path
    log_dir: Path
    data: Path
    device: str = "cpu"

    def steps(self, full: int) -> int:
        return max(full // 12, 30) if self.tiny else full

    @property
    def default_iterations(self) -> int | None:
        """The product's default stops by itself."""
        return self.iterations if self.tiny else None

    @property
    def sweeps(self) -> int | None:
        return 2 if self.tiny else None

    def chosen(self, options: Sequence) -> Sequence:
        """Return the options that --only names, or all if it names none of them."""
        return [option for option in options if str(option) in (self.only or ())] or options

    def run_all(self, function: Callable[..., dict], cases: Iterable[dict]) -> pd.DataFrame:
        """Return a row for each case: its arguments, then what `function` gave for them."""
        arguments = (repeat(self), repeat(function), list(cases))
        if self.jobs == 1:
            return pd.DataFrame(map(_run_once, *arguments))
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(self.jobs, context, torch.set_num_threads, (1,)) as pool:
            return pd.DataFrame(pool.map(_run_once, *arguments))

    def run_grid(self, function: Callable[..., dict], **axes: Iterable) -> pd.DataFrame:
        cases = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
        return self.run_all(function, cases)

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        write_atomically(self.out / f"{name}.csv", table.to_csv(float_format="%.4g").encode())
        print(f"\n{name}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)

    def write_figure(self, name: str, figure: Figure) -> None:
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{name}.png", dpi=110)
        print(f"wrote {self.out / name}.png", file=sys.stderr)


def parse(description: str | None, repetitions: int, argv: list[str] | None = None) -> Study:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--repetitions", type=_positive, help=f"independent data sets (default {repetitions})")
    add("--iterations", type=_positive, help="of the paper's algorithms (default 150)")
    add("--enks-iterations", type=_positive, help="of those with EnKS, which settle sooner")
    add(
        "--only",
        nargs="+",
        metavar="NAME",
        help="just these algorithms, models, systems, sites, noises or workloads",
    )
    add("--device", default="cpu", help="for the benchmark")
    add("--tiny", action="store_true", help="a few seconds' run that only shows the script works")
    add("--jobs", type=_positive, default=1, help="runs at a time, one core each")
    add("--out", type=Path, default=REPOSITORY / "experiments" / "results")
    add("--log-dir", type=Path, default=REPOSITORY / "tb_logs")
    add("--data", type=Path, default=REPOSITORY.parent / "shared" / "data", help="the wave files")
    options = vars(parser.parse_args(argv))
    options["repetitions"] = options["repetitions"] or (1 if options["tiny"] else repetitions)
    options["iterations"] = options["iterations"] or (2 if options["tiny"] else 150)
    options["enks_iterations"] = options["enks_iterations"] or options["iterations"]
    options["out"] = options["out"] / "tiny" if options["tiny"] else options["out"]
    return Study(**options)


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _run_once(study: Study, function: Callable[..., dict], case: dict[str, Any]) -> dict:
    name = ",".join(f"{key}={value}" for key, value in sorted(case.items())).replace(" ", "_")
    path = study.out / "runs" / function.__name__ / f"{name}.json"
    if not path.exists():
        print(f"running {function.__name__} {name}", file=sys.stderr, flush=True)
        with warnings.catch_warnings():
            # Short runs and deliberately wrong models are part of these experiments.
            warnings.simplefilter("ignore", FitWarning)
            result = function(study, study.log_dir / function.__name__ / name, **case)
        write_atomically(path, json.dumps(result).encode())
    return case | json.loads(path.read_text())
