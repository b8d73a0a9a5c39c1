"""Fitting one file, and writing the model and its results into a folder."""

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchnpsem.core.files import write_atomically
from torchnpsem.core.runtime import host
from torchnpsem.data.decoding import column_names
from torchnpsem.errors import InputError
from torchnpsem.io.writer import write_csv, write_json
from torchnpsem.jobs.dataset import Dataset
from torchnpsem.jobs.options import FitOptions
from torchnpsem.jobs.report import diagnosed, report_page
from torchnpsem.model import NPSEM
from torchnpsem.plots.posterior import posterior_figure
from torchnpsem.plots.style import png_bytes
from torchnpsem.results.diagnostics import Diagnostics
from torchnpsem.results.history import History
from torchnpsem.results.posterior import Posterior
from torchnpsem.tables.options import Notify
from torchnpsem.tables.repeats import without_repeats

# Hundreds of columns would raise more than anyone reads.
MOST_DOUBTS = 10
CHECKPOINT, SUMMARY, REPORT = "checkpoint.pt", "summary.json", "report.html"
OUTPUTS = ("model.pt", "smoothed.csv", "smoothed.png", REPORT, SUMMARY, CHECKPOINT)


def fit_file(
    path: Path,
    out: Path,
    options: FitOptions,
    log_dir: Path | None,
    resume: bool,
    notify: Notify,
    progress: bool = True,
    extra: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Return the summary, which is written last, so that it marks a finished fit."""
    check_outputs([out / name for name in OUTPUTS], [path, options.covariates_file])
    options = replace(options, reading=replace(options.reading, drop_repeats=True))
    data = Dataset.read(path, options.columns, options.covariates_file, options.reading, notify)
    model = data.suited(options.model).build(data.known_R)
    y, covariates = data.y, data.covariates
    resuming = resume and (out / CHECKPOINT).exists()
    if resume and progress:
        notify(
            f"continuing from {out / CHECKPOINT}"
            if resuming
            else f"no checkpoint in {out}: starting afresh"
        )
    history = model.fit(
        y,
        covariates,
        iterations=options.model.iterations,
        seed=options.model.seed if resuming else options.model.seed or 0,
        log_dir=log_dir,
        checkpoint=out / CHECKPOINT,
        resume=resume,
        progress=progress,
    )
    reading = asdict(options.reading) | {"every": data.table.step, "day_first": None}
    model.source = {
        "columns": asdict(data.columns),
        "covariates_file": str(options.covariates_file) if options.covariates_file else None,
        "reading": reading | {"usually_day_first": data.table.day_first},
    }
    posteriors = [data.restored(part) for part in model.smooth(y, covariates, seed=history.seed)]
    described = {
        "covariates": data.columns.covariates,
        "log": data.columns.log,
        "log1p": data.columns.log1p,
        "angles": data.columns.angles,
        "step": data.table.step,
    }
    checks = diagnosed(model, y, covariates, data.known_R)
    return write_results(
        out,
        model,
        history,
        posteriors,
        described | (extra or {}),
        table=data.table_of(posteriors),
        checks=checks,
        title=path.name,
    )


def impute_file(path: Path, options: FitOptions, notify: Notify) -> pd.DataFrame:
    data = Dataset.read(path, options.columns, options.covariates_file, options.reading, notify)
    model, seed = data.suited(options.model).build(), options.model.seed or 0
    # Repeats stay in the result, and so keep its rows, but the model must not see them.
    y = [without_repeats(part, True, lambda _: None) for part in data.y]
    model.fit(y, data.covariates, iterations=options.model.iterations, seed=seed)
    found = [data.restored(part) for part in model.smooth(y, data.covariates, seed=seed)]
    filled, means = (
        data.table.frame[data.names],
        host(torch.cat([_filling(part) for part in found])),
    )
    holes = filled.isna() & filled.notna().any()  # An empty column has no units to fill it in.
    notify(f"filled {holes.to_numpy().sum()} of {filled.size} values")
    filled = filled.where(~holes, means)
    if data.table.labels:
        filled.insert(
            0, "series", data.table_of(found).iloc[:, 0].to_numpy(), allow_duplicates=True
        )
    return filled


def _filling(posterior: Posterior) -> torch.Tensor:
    if posterior.names == posterior.observation_names or posterior.observation_mean is None:
        return posterior.mean
    return posterior.observation_mean


def write_results(
    out: Path,
    model: NPSEM,
    history: History,
    posteriors: list[Posterior],
    extra: dict[str, Any],
    truth: object = None,
    table: pd.DataFrame | None = None,
    checks: Diagnostics | None = None,
    title: str = "torchnpsem",
) -> dict[str, Any]:
    found = model.summary()
    more = checks.doubts if checks else []
    if len(more) > MOST_DOUBTS:
        more = [*more[:MOST_DOUBTS], f"model.diagnose(y) lists {len(more) - MOST_DOUBTS} more."]
    found = replace(found, doubts=found.doubts + more)
    summary = {
        "columns": column_names(model.config, model.encoder)[0],
        "Q": model.Q.tolist(),
        "R": model.R.tolist(),
        "order": model.order,
        "seasons": model.seasons,
        "linear": model.is_linear,
        "structure": found.structure,
        "dynamics": found.dynamics,
        "smoother": found.smoother,
        "doubts": found.doubts,
        "text": str(found),
        "iterations": len(history),
        "settled": history.settled,
        "seed": history.seed,
        "steps": sum(len(posterior.mean) for posterior in posteriors),
        "sequences": len(posteriors),
        **({} if model.tails is None else {"tails": asdict(model.tails)}),
        **extra,
        "settings": model.settings,
    }
    model.save(out / "model.pt")
    write_csv(out / "smoothed.csv", posteriors[0].to_frame() if table is None else table)
    picture = png_bytes(posterior_figure(posteriors, truth=truth))
    write_atomically(out / "smoothed.png", picture)
    if checks is not None:
        write_atomically(
            out / REPORT, report_page(title, model, found, picture, checks, posteriors).encode()
        )
    write_json(out / SUMMARY, summary)
    return summary


def check_outputs(outputs: list[Path], inputs: list[Path | None]) -> None:
    """Refuse, before any work is done, to write over an input or where nothing can be written."""
    for output in outputs:
        existing = next(path for path in (output, *output.resolve().parents) if path.exists())
        if output.exists() and any(p and p.exists() and output.samefile(p) for p in inputs):
            raise InputError(
                f"{output} is an input, and would be overwritten. Choose another --out."
            )
        if output.is_dir():
            raise InputError(f"{output} is a folder, where a file is to go. Choose another --out.")
        if (existing != output and not existing.is_dir()) or not os.access(existing, os.W_OK):
            raise InputError(
                f"{existing} is not a folder that can be written. Choose another --out."
            )
