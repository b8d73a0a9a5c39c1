"""One file in, results on disk: fitting, filling gaps, smoothing and forecasting.

A saved model remembers how its file was read, so later files are read in the same way.
"""

import hashlib
import itertools
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.api.given import Given, Known
from torchnpsem.api.impute import filling_of
from torchnpsem.api.npsem import NPSEM
from torchnpsem.api.posterior import Posterior, named_by_site
from torchnpsem.api.stream import LONGEST_FORECAST
from torchnpsem.api.units import Units
from torchnpsem.cli.options import TRANSFORMS, Columns, Dataset, FitOptions, choose_device
from torchnpsem.cli.report import Report, facts_of
from torchnpsem.cli.results import (
    check_outputs,
    check_result,
    deliver,
    described,
    estimates,
    filled,
    with_samples,
)
from torchnpsem.data.encoding import column_names
from torchnpsem.errors import InputError, check_count
from torchnpsem.fitting.problem import History
from torchnpsem.io.cells import Result, matches
from torchnpsem.io.files import write_together
from torchnpsem.io.options import Notify, ReadOptions, as_names, check_limit
from torchnpsem.io.reader import print_notice
from torchnpsem.io.writer import csv_contents, json_contents
from torchnpsem.monitoring.bands import MOST_SEQUENCES, posterior_figure
from torchnpsem.monitoring.figures import png_bytes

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
    given = data.given(options)
    resuming = resume and (out / CHECKPOINT).exists()
    if resume and progress:
        notify(
            f"continuing from {out / CHECKPOINT}"
            if resuming
            else f"no checkpoint in {out}: starting afresh"
        )
    if not resume:
        _keep_unfinished(out, notify)
    history = model.fit(
        given,
        iterations=options.model.iterations,
        seed=options.model.seed if resuming else options.model.seed or 0,
        log_dir=log_dir,
        checkpoint=out / CHECKPOINT,
        resume=resume,
        progress=progress,
    )
    posteriors = model.smooth(given, seed=history.seed)
    described = {
        "covariates": data.columns.covariates,
        "log": data.columns.log,
        "log1p": data.columns.log1p,
        "angles": model.units.angles,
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
        report=Report.of(path.name, facts, model, given, data.known_R),
    )


def _keep_unfinished(out: Path, notify: Notify) -> None:
    """A finished run has written its summary after its last checkpoint."""
    path, summary = out / CHECKPOINT, out / SUMMARY
    if path.exists() and not (summary.exists() and summary.stat().st_mtime >= path.stat().st_mtime):
        names = (path.with_stem(f"unfinished{number}") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        notify(
            f"starting afresh; the unfinished run is kept as {kept}. To go on with it, "
            f"give it back its name, {CHECKPOINT}, and use --resume"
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
        "columns": Units(copies=model.units.copies).file_names(
            column_names(model.config, model.encoder)[0]
        ),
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


@dataclass(frozen=True)
class FillOptions:
    max_gap: str | None = None
    bands: bool = False
    keep_columns: bool = False
    report: Path | None = None


def impute_file(
    path: Path, out: Path | None, options: FitOptions, wanted: FillOptions, notify: Notify
) -> None:
    check_result(out, wanted.report, [path, options.covariates_file])
    reading = replace(
        options.reading, bridges=wanted.max_gap or True, every_row=wanted.keep_columns
    )
    data = Dataset.read(path, options.columns, options.covariates_file, reading, notify)
    steps = data.source.steps
    if wanted.keep_columns and (lost := len(steps) - len(set(steps.tolist()) - {-1})):
        notify(
            f"--keep-columns: {lost} rows have no step of their own, and their cells are not kept"
        )
    given = data.given(options)
    model, seed = data.suited(options.model).build(), options.model.seed or 0
    model.fit(given, iterations=options.model.iterations, seed=seed)
    filling = filling_of(given, model, wanted.max_gap, seed, True, notify)
    notify(f"filled {filling.filled.sum()} of {filling.filled.size} values")
    pages = {}
    if wanted.report is not None:
        facts = facts_of(options, data, filling.filled)
        report = Report.of(path.name, facts, model, given)
        picture = png_bytes(posterior_figure(filling.posteriors))
        pages[wanted.report] = report.page(filling.posteriors, picture)
    deliver(out, filled(data, filling, wanted.bands, wanted.keep_columns, options.command), pages)


def open_inputs(
    model_path: Path,
    path: Path,
    covariates_file: Path | None,
    device: str | None,
    reading: ReadOptions,
    *renamed: tuple[str, ...],
) -> tuple[NPSEM, Dataset, Given]:
    """Load a model and read a file for it. `renamed` are its values, covariates and error bars."""
    model = NPSEM.load(model_path).to(choose_device(device))
    encoder, stored = model.encoder, model.source["columns"] if model.source else {}
    names = {"values": encoder.names, "covariates": encoder.covariate_names}
    known = Columns(
        **{
            part.name: as_names(stored.get(part.name) or names.get(part.name)) or ()
            for part in fields(Columns)
        }
    )
    given = Columns(renamed[0], renamed[1], errors=renamed[2])
    data = _read_for(model, path, known, given, covariates_file, reading, print_notice)
    (fitted := Known.of(encoder, model.source)).check_step(data.table.step)
    aliases = dict(zip(data.columns.covariates, known.covariates, strict=False))
    return model, data, Given.of([data.values], model.units, fitted, aliases)


def _named_as(data: Dataset, posterior: Posterior) -> Posterior:
    """Results carry this file's names."""
    direct = posterior.names == posterior.observation_names
    return replace(
        posterior, names=data.names if direct else posterior.names, observation_names=data.names
    )


def _read_for(
    model: NPSEM,
    path: Path,
    known: Columns,
    given: Columns,
    covariates_file: Path | None,
    reading: ReadOptions,
    notify: Notify,
) -> Dataset:
    """Read `path` as the model's own file was read, but for what `given` and `reading` overrule."""
    encoder, remembered = model.encoder, model.source
    columns = replace(known, **{key: names for key, names in asdict(given).items() if names})
    for flag, names, count in (
        (
            "--columns",
            columns.values or [None],
            len(known.values or ()) or len(model.R),
        ),
        (
            "--covariates",
            columns.covariates,
            len(known.covariates) or encoder.covariate_count,
        ),
    ):
        if len(names) != count:
            raise InputError(f"The model takes {count} column(s) for {flag}. Name that many.")
    # Columns under new names are transformed as the ones that they stand for.
    old, new = ((*(part.values or ()), *part.covariates) for part in (known, columns))
    pairs = list(zip(old, new, strict=False))
    carried: dict[str, Any] = {
        kind: tuple(b for a, b in pairs if a in getattr(known, kind)) for kind in TRANSFORMS
    }
    columns = replace(columns, **carried)
    options = (remembered["reading"] if remembered else {}) | {
        k: v for k, v in asdict(reading).items() if v is not None and k != "drop_repeats"
    }
    if reading.how is None and options.get("how"):
        options["how"] = tuple(
            next((b for a, b in pairs if matches(name, [a])), name) + mark + rule
            for name, mark, rule in (rule.rpartition("=") for rule in options["how"])
        )
    try:
        data = Dataset.read(path, columns, covariates_file, ReadOptions(**options), notify)
    except InputError:
        earlier = remembered["covariates_file"] if remembered else None
        if covariates_file is not None or earlier is None:
            raise
        notify(
            f"taking the covariates from {earlier}, as the fit did (--covariates-file overrules)"
        )
        data = Dataset.read(path, columns, Path(earlier), ReadOptions(**options), notify)
    return data


def smooth_file(
    model: NPSEM, data: Dataset, given: Given, seed: int, samples: int | None
) -> Result:
    def smoothed(call: int) -> list[Posterior]:
        return [
            _named_as(data, part) for part in model.smooth(given, seed=seed + call, R=data.known_R)
        ]

    result = estimates(data, found := smoothed(0))
    return result if samples is None else with_samples(result, found, samples, smoothed)


def forecast_file(
    model: NPSEM, data: Dataset, given: Given, steps: int, seed: int, samples: int | None
) -> tuple[Result, list[Posterior]]:
    """Forecast from the end of each site's last sequence."""
    check_limit(check_count("--steps", steps), LONGEST_FORECAST, "--steps", "Use fewer.")

    def forecast(call: int) -> list[Posterior]:
        return [
            _named_as(data, part)
            for part in model.forecast(given, steps, seed=seed + call, R=data.known_R)
        ]

    found, sites = forecast(0), data.table.labels
    for part in found[:MOST_SEQUENCES]:
        print_notice(f"forecasting from {'' if part.past is None else part.past.index[-1]}")
    labels = np.array([*dict.fromkeys(sites)], object).repeat(steps) if sites else None
    result = Result(pd.concat([part.to_frame() for part in found]), labels, described(data))
    return result if samples is None else with_samples(
        result, found, samples, forecast
    ), named_by_site(found, sites and [*dict.fromkeys(sites)])
