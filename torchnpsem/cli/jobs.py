"""One file in, results on disk: fitting, filling gaps, smoothing and forecasting.

A saved model remembers how its file was read, so later files are read in the same way.
"""

import hashlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchnpsem.api.given import Given, Known
from torchnpsem.api.impute import filling_of
from torchnpsem.api.npsem import NPSEM
from torchnpsem.api.posterior import Posterior, named_by_site
from torchnpsem.api.stream import LONGEST_FORECAST
from torchnpsem.api.units import Units
from torchnpsem.cli.options import (
    TRANSFORMS,
    Application,
    Columns,
    Dataset,
    FitOptions,
    choose_device,
)
from torchnpsem.cli.report import Report, facts_of, posterior_png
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
from torchnpsem.errors import InputError, check_count, listed
from torchnpsem.fitting.problem import History
from torchnpsem.io.cells import Result, matches, told_apart
from torchnpsem.io.files import write_together
from torchnpsem.io.options import Notify, ReadOptions, as_names, check_limit
from torchnpsem.io.reader import print_notice, read_with
from torchnpsem.io.writer import csv_contents, json_contents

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
    data = Dataset.read(path, options, notify)
    model = data.suited(options.model).build(data.known_R)
    given = data.given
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
    picture = posterior_png(posteriors, truth)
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
    data = Dataset.read(path, replace(options, reading=reading), notify)
    steps = data.source.steps
    if wanted.keep_columns and (lost := len(steps) - len(set(steps.tolist()) - {-1})):
        notify(
            f"--keep-columns: {lost} rows have no step of their own, and their cells are not kept"
        )
    given = data.given
    model, seed = data.suited(options.model).build(), options.model.seed or 0
    model.fit(given, iterations=options.model.iterations, seed=seed)
    filling = filling_of(given, model, wanted.max_gap, seed, True, notify)
    notify(f"filled {filling.filled.sum()} of {filling.filled.size} values")
    pages = {}
    if wanted.report is not None:
        facts = facts_of(options, data, filling.filled)
        report = Report.of(path.name, facts, model, given)
        picture = posterior_png(filling.posteriors)
        pages[wanted.report] = report.page(filling.posteriors, picture)
    deliver(out, filled(data, filling, wanted.bands, wanted.keep_columns, options.command), pages)


def _opened(job: Application, reading: ReadOptions) -> tuple[NPSEM, Dataset, Given]:
    """Load the model, and read the file as its own was read, but for what the flags overrule."""
    model = NPSEM.load(job.model).to(choose_device(job.device))
    known, source = Known.of(model.encoder, model.source), model.source
    stored = {"values": known.names, "covariates": known.covariate_names} | (
        source["columns"] if source else {}
    )
    own = Columns(**{part.name: as_names(stored.get(part.name)) or () for part in fields(Columns)})
    columns = replace(own, **{key: names for key, names in asdict(job.renamed).items() if names})
    for flag, names, count in (
        ("--columns", columns.values or [None], known.width),
        ("--covariates", columns.covariates, len(own.covariates) or known.covariate_count),
    ):
        if len(names) != count:
            raise InputError(f"The model takes {count} column(s) for {flag}. Name that many.")
    # Columns under new names are treated as the ones that they stand for.
    old, new = ((*(part.values or ()), *part.covariates) for part in (own, columns))

    def renamed(name: str) -> str:
        return next((b for a, b in zip(old, new, strict=False) if matches(name, [a])), name)

    carried: dict[str, Any] = {kind: tuple(map(renamed, getattr(own, kind))) for kind in TRANSFORMS}
    rules = [rule.rpartition("=") for rule in known.usual.how or ()]
    usual = replace(
        known.usual, how=tuple(renamed(name) + mark + rule for name, mark, rule in rules)
    )
    flags = {
        key: x for key, x in asdict(reading).items() if x is not None and key != "drop_repeats"
    }
    options = FitOptions(
        replace(columns, **carried), replace(usual, **flags), covariates_file=job.covariates_file
    )
    try:
        data = Dataset.read(job.path, options, print_notice)
    except InputError:
        if job.covariates_file or not (earlier := source and source["covariates_file"]):
            raise
        print_notice(
            f"taking the covariates from {earlier}, as the fit did (--covariates-file overrules)"
        )
        data = Dataset.read(job.path, replace(options, covariates_file=Path(earlier)), print_notice)
    known.check_step(data.table.step)
    aliases = dict(zip(data.columns.covariates, own.covariates, strict=False))
    return model, data, Given.of([data.values], known.units, known, aliases)


def _named_as(data: Dataset, posteriors: list[Posterior]) -> list[Posterior]:
    """Results carry this file's names."""
    return [
        replace(
            x,
            names=data.names if x.names == x.observation_names else x.names,
            observation_names=data.names,
        )
        for x in posteriors
    ]


def smooth_file(job: Application, reading: ReadOptions, out: Path | None, command: str) -> None:
    check_result(out, None, job.inputs)
    model, data, given = _opened(job, reading)

    def smoothed(call: int) -> list[Posterior]:
        return _named_as(data, model.smooth(given, seed=job.seed + call, R=data.known_R))

    result = estimates(data, found := smoothed(0), command)
    deliver(out, with_samples(result, found, job.samples, smoothed))


def forecast_file(
    job: Application,
    reading: ReadOptions,
    steps: int,
    origins: Sequence[str],
    out: Path | None,
    picture: Path | None,
    command: str,
) -> None:
    """Forecast from each of the `origins`, or else from the end of each site's last sequence."""
    check_result(out, picture, job.inputs)
    check_limit(check_count("--steps", steps), LONGEST_FORECAST, "--steps", "Use fewer.")
    model, data, given = _opened(job, reading)

    numbered = data.table.frame.index.dtype.kind in "iuf"
    asked = [
        float(x) if numbered and re.fullmatch(r"-?\d+(\.\d*)?", x) else x for x in origins
    ] or None

    def forecast(call: int) -> list[Posterior]:
        found = model.forecast(given, steps, origins=asked, seed=job.seed + call, R=data.known_R)
        return _named_as(data, [*itertools.chain(*found)] if origins else found)

    found, sites = forecast(0), [*dict.fromkeys(data.table.labels or ())]
    print_notice(
        f"forecasting from {listed([str(x.past.index[-1]) for x in found if x.past is not None])}"
    )
    sites = [site for site in sites for _ in origins or [""]]
    labels = np.array(sites, object).repeat(steps) if sites else None
    frame = pd.concat([part.to_frame() for part in found])
    firsts = frame.index[::steps].repeat(steps) if origins else None
    result = Result(frame, labels, described(data), command=command, origins=firsts)
    pictures = {picture: posterior_png(named_by_site(found, sites))} if picture else {}
    deliver(out, with_samples(result, found, job.samples, forecast), pictures)


def simulate_file(
    path: Path,
    covariates_file: Path | None,
    steps: int,
    runs: int,
    seed: int,
    device: str | None,
    out: Path | None,
    command: str,
) -> None:
    """Write each run's values, and its states beside them."""
    check_result(out, None, [path, covariates_file])
    model, index = (
        NPSEM.load(path).to(choose_device(device)),
        pd.RangeIndex(check_count("--steps", steps)),
    )
    encoder, known, covariates = model.encoder, Known.of(model.encoder, model.source), None
    if bool(encoder.covariate_count) != (covariates_file is not None):
        raise InputError(
            f"The model takes {known.covariate_count} covariate(s). Give --covariates-file "
            "if, and only if, it has any."
        )
    if covariates_file is not None:
        options = replace(known.usual, by=None, where=None, how=None)
        covariates = read_with(
            covariates_file, known.covariate_names, None, None, options, print_notice
        ).frame[:steps]
        index = covariates.index
    elif encoder.clock and model.baseline:
        index = encoder.clock.times(model.baseline.end + np.arange(steps), encoder.zone)
    states, values = model.simulate(steps, covariates, runs=check_count("--runs", runs), seed=seed)
    hidden, seen = (
        model.units.file_names(names) or names for names in column_names(model.config, encoder)
    )
    names = told_apart([*seen, *(f"{name}_state" for name in hidden)], range(len(seen)))
    frame = pd.DataFrame(
        torch.cat([values, states], 2).flatten(0, 1).cpu().numpy(),
        index.take(np.tile(range(steps), runs)),
        names,
    )
    deliver(
        out,
        Result(
            frame,
            np.array([f"run {n + 1}" for n in range(runs)], object).repeat(steps),
            command=command,
        ),
    )
