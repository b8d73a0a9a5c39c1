import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchnpsem.cli import flags


@flags.with_groups
def fit(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Several get a model each.")],
    out: flags.OutFolder,
    columns: flags.Columns = None,
    covariates: flags.Covariates = None,
    covariates_file: flags.CovariatesFile = None,
    log: flags.Log = None,
    errors: flags.Errors = None,
    log1p: flags.Log1p = None,
    angles: flags.Angles = None,
    *,
    reading: flags.Reading,
    model: flags.Modelling,
    log_dir: flags.LogDir = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue from the checkpoint in --out.")
    ] = False,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler. Default: this machine.")
    ] = None,
) -> None:
    """Learn a file's dynamics and noise levels, and fill its gaps."""
    from torchnpsem.io.reader import print_notice
    from torchnpsem.jobs.fitting import CHECKPOINT, fit_file
    from torchnpsem.jobs.many import fit_files
    from torchnpsem.jobs.options import Columns, FitOptions

    options = FitOptions(
        Columns(
            flags.names(columns) or None,
            *map(flags.names, (covariates, log, errors, log1p, angles)),
        ),
        reading,
        model,
        covariates_file,
        flags.COMMAND.get(),
    )
    log_dir = flags.log_dir_for(out, log_dir)
    if len(files) > 1 or scheduler is not None:
        _report_outcomes(fit_files(files, out, options, scheduler, log_dir, print_notice))
        return
    try:
        summary = fit_file(files[0], out, options, log_dir, resume, print_notice)
    except (KeyboardInterrupt, SystemExit):
        saved = (out / CHECKPOINT).exists()
        print_notice(
            "stopped" + ("; to continue, repeat the command with --resume" if saved else "")
        )
        raise
    print("{steps} steps in {sequences} sequence(s)\n{text}".format(**summary))
    print(f"In {out}: report.html, model.pt, smoothed.csv, smoothed.png, summary.json")
    print(f"To see the fit: {flags.tensorboard_command(log_dir)}")


def _report_outcomes(outcomes: list[Any]) -> None:
    for outcome in outcomes:
        if outcome.error is None:
            print(f"{outcome.path}: {outcome.status}, results in {outcome.out}")
        else:
            print(f"error: {outcome.path} failed. {outcome.error}", file=sys.stderr)
    if any(outcome.error is not None for outcome in outcomes):
        raise SystemExit(2)
