"""Fitting one file, and writing the model and its results into a folder."""

import hashlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torchnpsem.core.files import write_together
from torchnpsem.data.decoding import column_names
from torchnpsem.io.result import Result
from torchnpsem.io.writer import csv_contents, json_contents
from torchnpsem.jobs.dataset import Dataset
from torchnpsem.jobs.options import FitOptions
from torchnpsem.jobs.outputs import check_outputs
from torchnpsem.jobs.report import Report, facts_of
from torchnpsem.jobs.results import estimates
from torchnpsem.model import NPSEM
from torchnpsem.plots.posterior import posterior_figure
from torchnpsem.plots.style import png_bytes
from torchnpsem.results.history import History
from torchnpsem.results.posterior import Posterior
from torchnpsem.tables.options import Notify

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
    model.source = data.remembered(options)
    posteriors = [data.restored(part) for part in model.smooth(y, covariates, seed=history.seed)]
    described = {
        "covariates": data.columns.covariates,
        "log": data.columns.log,
        "log1p": data.columns.log1p,
        "angles": data.columns.angles,
        "step": data.table.step,
    }
    facts = facts_of(options, data, data.table.frame[data.names].isna().to_numpy())
    return write_results(
        out,
        model,
        history,
        posteriors,
        described | (extra or {}),
        table=estimates(data, posteriors),
        report=Report.of(path.name, facts, model, y, covariates, data.known_R),
    )


def write_results(
    out: Path,
    model: NPSEM,
    history: History,
    posteriors: list[Posterior],
    extra: dict[str, Any],
    truth: object = None,
    table: Result | None = None,
    report: Report | None = None,
) -> dict[str, Any]:
    found, stored = model.summary() if report is None else report.summary, model._file_contents()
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
        "model_sha256": hashlib.sha256(stored).hexdigest(),
        "settings": model.settings,
    }
    picture = png_bytes(posterior_figure(posteriors, truth=truth))
    files = {
        "model.pt": stored,
        "smoothed.csv": csv_contents(table or Result(posteriors[0].to_frame())),
        "smoothed.png": picture,
        **({} if report is None else {REPORT: report.page(posteriors, picture)}),
        SUMMARY: json_contents(summary),
    }
    write_together({out / name: contents for name, contents in files.items()})
    return summary
