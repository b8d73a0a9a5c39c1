"""Check and time the package on a device. With `--device cpu` the same stages run small.

Each stage has processes and a time limit of its own, and each check writes its result at once. So
one failure hides no other. A kernel that falls back, or is off, is a failure.
"""

import argparse
import faulthandler
import json
import os
import shutil
import subprocess
import sys
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(1, str(ROOT))  # A bare checkout need not be installed.

import pandas as pd  # noqa: E402
import torch  # noqa: E402

from stages.bench import Bench, Checks  # noqa: E402
from study.timing import machine  # noqa: E402
from torchnpsem import FitWarning, KernelWarning  # noqa: E402
from torchnpsem.io.files import write_atomically  # noqa: E402

# The stages of a round run side by side, and then the times have the machine to themselves.
ROUNDS = (("kernels", "main_job", "kinds"), ("speed",))
STAGES = [stage for stages in ROUNDS for stage in stages]
STAGE_SECONDS, CHECK_SECONDS = 225, 120


def checks_of(stage: str, bench: Bench) -> Checks:
    return import_module(f"stages.{stage}").checks(bench)


def work(stage: str, bench: Bench) -> None:
    """Run the checks of a stage that no other process has taken."""
    warnings.simplefilter("ignore", FitWarning)
    warnings.simplefilter("error", KernelWarning)
    for number, (name, check) in enumerate(checks_of(stage, bench).items()):
        path, began = bench.out / stage / f"{number}.json", time.perf_counter()
        try:
            path.with_suffix(".taken").touch(exist_ok=False)
        except FileExistsError:
            continue
        print(f"== {name}", flush=True)
        faulthandler.dump_traceback_later(CHECK_SECONDS, exit=True)  # It also ends a compiler.
        try:
            row = check() | {"result": "passed"}
        except Exception as error:
            traceback.print_exc()
            row = {
                "result": f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:150]}"
            }
        row["check, s"] = time.perf_counter() - began
        write_atomically(path, json.dumps(row).encode())
        if row["result"] != "passed":
            raise SystemExit(1)  # It may have left the device unusable for this process.


def supervise(stage: str, bench: Bench, threads: str | None) -> None:
    """Keep a process at work on a stage, until its checks are taken or its time is up."""
    command = [sys.executable, __file__, f"--device={bench.device}", f"--out={bench.out}"]
    environment = os.environ | ({"OMP_NUM_THREADS": threads} if threads else {})
    folder, count, taken = bench.out / stage, len(checks_of(stage, bench)), -1
    deadline = time.monotonic() + STAGE_SECONDS
    while taken < (taken := len([*folder.glob("*.taken")])) < count:
        with open(folder / "log.txt", "a") as log:
            try:
                subprocess.run(
                    [*command, f"--work={stage}"],
                    stdout=log,
                    stderr=log,
                    env=environment,
                    timeout=deadline - time.monotonic(),
                )
            except subprocess.TimeoutExpired:
                return


def report(stage: str, bench: Bench) -> bool:
    """Print and keep a stage's table. Return whether all of it passed."""
    rows = {}
    for number, name in enumerate(checks_of(stage, bench)):
        path, lost = bench.out / stage / f"{number}.json", "FAILED: out of time, or crashed"
        rows[name] = json.loads(path.read_text()) if path.exists() else {"result": lost}
    table = pd.DataFrame(rows.values(), list(rows))
    table["result"] = table.pop("result")
    text = f"\n{stage}\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}\n"
    print(text, end="", flush=True)
    with open(bench.out / "report.txt", "a") as file:
        file.write(text)
    return bool((table["result"] == "passed").all())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:1 or cpu")
    parser.add_argument("--out", type=Path, default=ROOT / "experiments" / "results" / "gpu")
    parser.add_argument("--only", nargs="+", choices=STAGES, default=STAGES)
    parser.add_argument("--work", choices=STAGES, help=argparse.SUPPRESS)
    options = parser.parse_args(argv)
    bench = Bench(options.device, options.out.resolve())
    if options.work:
        return work(options.work, bench)
    if not bench.small and not torch.cuda.is_available():
        raise SystemExit("PyTorch finds no GPU. Install its CUDA build, or use --device cpu.")
    bench.out.mkdir(parents=True, exist_ok=True)
    (bench.out / "report.txt").write_text(machine(bench.device) + "\n")
    print(machine(bench.device), flush=True)
    began, failed = time.monotonic(), []
    for stages in ([stage for stage in stages if stage in options.only] for stages in ROUNDS):
        for stage in stages:
            shutil.rmtree(bench.out / stage, ignore_errors=True)
            (bench.out / stage).mkdir()
        timed, cores = "speed" in stages, os.cpu_count() or 1
        workers = stages * (1 if timed else min(max(cores // 4, 1), 4))
        # On few cores the stages take turns, or each would compile the same kernels.
        with ThreadPoolExecutor(len(workers) + 1 if cores > 2 else 1) as pool:
            threads = None if timed else "1"
            for job in [pool.submit(supervise, stage, bench, threads) for stage in workers]:
                job.result()
        failed += [stage for stage in stages if not report(stage, bench)]
    print(f"\nThat took {time.monotonic() - began:.0f} s. The logs are in {bench.out}.")
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
