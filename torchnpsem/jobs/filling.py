"""Filling the gaps of a file."""

from dataclasses import dataclass, replace
from pathlib import Path

from torchnpsem.imputing.filling import Gappy
from torchnpsem.jobs.dataset import Dataset
from torchnpsem.jobs.options import FitOptions
from torchnpsem.jobs.outputs import check_result, deliver
from torchnpsem.jobs.report import Report, facts_of
from torchnpsem.jobs.results import filled
from torchnpsem.plots.posterior import posterior_figure
from torchnpsem.plots.style import png_bytes
from torchnpsem.tables.options import Notify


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
    table = replace(data.table, sequences=[part[data.names] for part in data.table.sequences])
    gappy = Gappy.of([table], data.units, wanted.max_gap, fitting=True)
    model, seed = data.suited(options.model).build(), options.model.seed or 0
    model.fit(gappy.y, gappy.covariates, iterations=options.model.iterations, seed=seed)
    filling = gappy.filled_by(model, seed, True, notify)
    notify(f"filled {filling.filled.sum()} of {filling.filled.size} values")
    pages = {}
    if wanted.report is not None:
        model.source = data.remembered(options)
        facts = facts_of(options, data, filling.filled)
        report = Report.of(path.name, facts, model, gappy.y, gappy.covariates)
        picture = png_bytes(posterior_figure(filling.posteriors))
        pages[wanted.report] = report.page(filling.posteriors, picture)
    deliver(out, filled(data, filling, wanted.bands, wanted.keep_columns, options.command), pages)
