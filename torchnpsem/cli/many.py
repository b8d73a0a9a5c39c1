"""One model for each of many files, on a Dask cluster.

Each worker gets a share of its machine's cores and GPUs. A file that is done is not fitted again.
"""

import hashlib
import json
import logging
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, fields, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from torchnpsem.cli.jobs import OUTPUTS, SUMMARY, fit_file
from torchnpsem.cli.options import Columns, FitOptions, ModelOptions
from torchnpsem.environment import environment_kept
from torchnpsem.errors import CheckpointMismatch, FitWarning, InputError, import_extra
from torchnpsem.io.files import PathLike
from torchnpsem.io.options import Notify, ReadOptions, as_names
from torchnpsem.io.reader import print_notice

CONNECT_SECONDS = 10
# By address: a worker's rank among those on its machine, and how many they are.
Shares = dict[str, tuple[int, int]]


@contextmanager
def connected(distributed: Any, scheduler: Any, tasks: int) -> Iterator[Any]:
    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(environment_kept())  # Dask sets thread counts there for good.
            cluster = distributed.LocalCluster(
                n_workers=min(tasks, import_module("dask.system").CPU_COUNT),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                silence_logs=logging.CRITICAL,
                memory_limit=None,
            )
            scheduler = stack.enter_context(cluster)
        if not isinstance(scheduler, distributed.Client):
            try:
                scheduler = distributed.Client(
                    scheduler, timeout=CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {scheduler}. Check --scheduler, or leave it "
                    "out to use this machine."
                ) from error
            stack.enter_context(scheduler)
        yield scheduler


def workers_of(client: Any) -> dict[str, dict[str, Any]]:
    """`scheduler_info` lists only five by default, and its arguments differ between releases."""
    return {address: {"host": address.rpartition(":")[0]} for address in client.nthreads()}


def shares_of(workers: dict[str, dict[str, Any]]) -> Shares:
    shares: Shares = {}
    for host in {worker["host"] for worker in workers.values()}:
        own = sorted(address for address, worker in workers.items() if worker["host"] == host)
        shares |= {address: (rank, len(own)) for rank, address in enumerate(own)}
    return shares


@contextmanager
def own_share(shares: Shares) -> Iterator[None]:
    """On a worker: take a share of the cores, and one of the GPUs. Dask shares out neither."""
    # A worker that has joined since is taken for one more on a machine like the fullest.
    late = max((count for _, count in shares.values()), default=0)
    rank, count = shares.get(import_module("distributed").get_worker().address, (late, late + 1))
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(max(import_module("dask.system").CPU_COUNT // count, 1))
        if gpus := torch.cuda.device_count():
            stack.enter_context(torch.cuda.device(rank % gpus))
        yield


# Thread counts and warning filters belong to the process, so a worker runs one fit at a time.
_ONE_AT_A_TIME = threading.Lock()
# The options that zero, False or an empty list set.
SET_BY_NOTHING = ("day_first", "missing", "iterations", "seasons", "drift", "volatility", "rank")


@dataclass(frozen=True)
class Outcome:
    """What became of one file."""

    path: Path
    out: Path
    status: str  # "fitted", "skipped" or "failed"
    summary: dict[str, Any] | None = None
    error: str | None = None
    notices: tuple[str, ...] = ()


def fit_many(
    paths: Iterable[PathLike],
    out: PathLike,
    columns: str | Iterable[str] | None = None,
    *,
    covariates: str | Iterable[str] = (),
    covariates_file: PathLike | None = None,
    log: str | Iterable[str] = (),
    errors: str | Iterable[str] = (),
    log1p: str | Iterable[str] = (),
    angles: str | Iterable[str] = (),
    scheduler: Any = None,
    log_dir: PathLike | None = None,
    quiet: bool = False,
    **options: Any,
) -> list[Outcome]:
    """Fit each file into out/<its name>, skipping those that are done. A bad file fails alone.

    Args:
        paths: the files.
        out: the folder for their folders of results.
        columns: the columns to model.
        covariates: the columns that drive the dynamics.
        covariates_file: another file to take those from.
        log: the columns whose logarithm is modelled.
        errors: for each of `columns`, the column of its known standard deviations.
        log1p: as `log`, for columns with zeros.
        angles: the columns that are degrees on a circle.
        log_dir: the folder for their TensorBoard runs.
        quiet: keep notices off standard error.
        scheduler: a Dask client or address. None starts a cluster on 127.0.0.1. The workers must
            see the same paths.
        options: the flags of `torchnpsem fit`: iterations, seed, dynamics, every, and so on.

    Returns:
        An `Outcome` for each file, in order.
    """
    groups = [{field.name for field in fields(kind)} for kind in (ReadOptions, ModelOptions)]
    groups[0].add("month_first")
    if unknown := set(options) - groups[0] - groups[1]:
        raise InputError(f"Unknown options {sorted(unknown)}. Use {sorted(groups[0] | groups[1])}.")
    reading, model = ({key: options[key] for key in group & set(options)} for group in groups)
    roles = Columns(
        as_names(columns),
        *(as_names(names) or () for names in (covariates, log, errors, log1p, angles)),
    )
    second = None if covariates_file is None else Path(covariates_file)
    settings = FitOptions(roles, ReadOptions.of(**reading), ModelOptions(**model), second)
    files = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    notify = (lambda _: None) if quiet else print_notice
    return fit_files(
        files, Path(out), settings, scheduler, Path(log_dir) if log_dir else None, notify
    )


def fit_files(
    paths: list[Path],
    out: Path,
    options: FitOptions,
    scheduler: Any,
    log_dir: Path | None,
    notify: Notify,
) -> list[Outcome]:
    if options.covariates_file is not None:
        options = replace(options, covariates_file=options.covariates_file.resolve())
    folders = dict(zip(paths, _folder_names(paths), strict=True))
    marks = {path: _fingerprint(path, options) for path in paths}
    outcomes = {p: done for p in paths if (done := _finished(p, out / folders[p], marks[p]))}
    pending = [path for path in paths if path not in outcomes]
    for path in outcomes:
        notify(f"{path}: already done, skipped")
    if pending:
        distributed = import_extra("distributed", "dask", "Fitting several files")
        with connected(distributed, scheduler, len(pending)) as client:
            futures, shares = {}, shares_of(workers_of(client))
            for path in pending:
                logs = log_dir and (log_dir / folders[path]).resolve()
                task = (path.resolve(), (out / folders[path]).resolve(), options, logs, marks[path])
                futures[client.submit(_fit_one, *task, shares, pure=False)] = path
            for future in distributed.as_completed(futures, loop=client.loop):
                path = futures[future]
                try:
                    outcome = future.result()
                except Exception as error:  # such as a file that kills every worker it meets
                    outcome = Outcome(path, out, "failed", error=f"{type(error).__name__}: {error}")
                outcomes[path] = replace(outcome, path=path, out=out / folders[path])
                for notice in (*outcome.notices, f"{path}: {outcome.status}"):
                    notify(notice)
    return [outcomes[path] for path in paths]


def _fit_one(
    path: Path,
    out: Path,
    options: FitOptions,
    log_dir: Path | None,
    mark: str | None,
    shares: Shares,
) -> Outcome:
    notices: list[str] = []

    def run(resume: bool) -> dict[str, Any]:
        notices.clear()
        return fit_file(
            path, out, options, log_dir, resume, notices.append, False, {"fingerprint": mark}
        )

    with _ONE_AT_A_TIME, own_share(shares), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            try:
                summary = run(resume=True)
            except CheckpointMismatch:
                summary = run(resume=False)
        except InputError as error:
            return Outcome(path, out, "failed", error=str(error), notices=tuple(notices))
    notices += [f"{path.name}: warning: {w.message}" for w in caught if w.category is FitWarning]
    return Outcome(path, out, "fitted", summary, notices=tuple(notices))


def _folder_names(paths: list[Path]) -> list[str]:
    for naming in (
        lambda p: p.stem,
        lambda p: p.name,
        lambda p: f"{p.resolve().parent.name}_{p.name}",
    ):
        names = [naming(path) for path in paths]
        if len({name.casefold() for name in names}) == len(names):
            return names
    raise InputError("Two files would share a folder of results. List each once, or rename one.")


def _fingerprint(path: Path, options: FitOptions) -> str | None:
    """Hash the files, and the options that were set, so that a release may add others."""
    groups = asdict(options.columns), asdict(options.reading), options.model.canonical()
    chosen = {
        name: value
        for group in groups
        for name, value in group.items()
        if value or (value in (0, ()) and name in SET_BY_NOTHING)
    }
    digest = hashlib.sha256(json.dumps(chosen, sort_keys=True, default=int).encode())
    try:
        for source in filter(None, (path, options.covariates_file)):
            with source.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    except OSError:
        return None  # The fit will say what is wrong with the file.
    return digest.hexdigest()


def _finished(path: Path, out: Path, fingerprint: str | None) -> Outcome | None:
    try:
        summary = json.loads((out / SUMMARY).read_text())
        model = hashlib.sha256((out / OUTPUTS[0]).read_bytes()).hexdigest()
    except (OSError, ValueError):
        return None
    whole = all((out / name).exists() for name in OUTPUTS[:-1])
    whole = whole and summary.get("model_sha256", model) == model
    same = fingerprint is not None and summary.get("fingerprint") == fingerprint
    return Outcome(path, out, "skipped", summary) if whole and same else None
