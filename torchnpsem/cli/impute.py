from pathlib import Path
from typing import Annotated

from typer import Option

from torchnpsem.cli import flags


@flags.with_groups
def impute(
    file: flags.File,
    out: flags.OutFile = None,
    columns: flags.Columns = None,
    covariates: flags.Covariates = None,
    covariates_file: flags.CovariatesFile = None,
    log: flags.Log = None,
    log1p: flags.Log1p = None,
    angles: flags.Angles = None,
    *,
    reading: flags.Reading,
    model: flags.Modelling,
    max_gap: Annotated[
        str | None, Option(metavar="6h", help="Longer gaps stay empty. A duration, or steps.")
    ] = None,
    bands: Annotated[
        bool, Option("--bands", help="Add A_filled, and the 95% band A_lower, A_upper.")
    ] = False,
    keep_columns: Annotated[
        bool, Option("--keep-columns", help="Write the file's other columns too.")
    ] = False,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write a report of the fit too.")
    ] = None,
) -> None:
    """Write columns with their gaps filled, and nothing else changed."""
    from torchnpsem.io.reader import print_notice
    from torchnpsem.jobs.filling import FillOptions, impute_file
    from torchnpsem.jobs.options import Columns, FitOptions

    others = map(flags.names, (covariates, log, None, log1p, angles))
    roles = Columns(flags.names(columns) or None, *others)
    options = FitOptions(roles, reading, model, covariates_file, flags.COMMAND.get())
    impute_file(file, out, options, FillOptions(max_gap, bands, keep_columns, report), print_notice)
