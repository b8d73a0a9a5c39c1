from dataclasses import replace
from typing import Annotated

from typer import Option

from torchnpsem.cli import flags


@flags.with_groups
def evaluate(
    file: flags.File,
    out: flags.OutFolder,
    columns: flags.Columns = None,
    covariates: flags.Covariates = None,
    covariates_file: flags.CovariatesFile = None,
    log: flags.Log = None,
    log1p: flags.Log1p = None,
    angles: flags.Angles = None,
    *,
    reading: flags.Reading,
    model: flags.Modelling,
    gap_lengths: Annotated[
        str | None, Option(metavar="1h,1D", help="The gaps to try. Default: like the file's own.")
    ] = None,
) -> None:
    """Hide some observations, and see how well they are filled."""
    from torchnpsem import evaluation
    from torchnpsem.core.files import write_together
    from torchnpsem.io.reader import print_notice
    from torchnpsem.io.writer import json_contents
    from torchnpsem.jobs.dataset import Dataset
    from torchnpsem.jobs.options import Columns
    from torchnpsem.jobs.outputs import check_outputs
    from torchnpsem.plots.style import png_bytes

    report, picture = out / "evaluation.json", out / "evaluation.png"
    check_outputs([report, picture], [file, covariates_file])
    roles = Columns(
        flags.names(columns) or None, *map(flags.names, (covariates, log, None, log1p, angles))
    )
    data = Dataset.read(
        file, roles, covariates_file, replace(reading, drop_repeats=True), print_notice
    )
    result = evaluation.evaluate(
        data.y,
        data.covariates,
        model=data.suited(model).build(),
        iterations=model.iterations,
        seed=model.seed or 0,
        transform=data.in_file_units,
        gap_lengths=flags.names(gap_lengths) or None,
    )
    write_together({picture: png_bytes(result.plot()), report: json_contents(result.summary())})
    print(f"{result}\nIn {out}: {report.name}, {picture.name}")
