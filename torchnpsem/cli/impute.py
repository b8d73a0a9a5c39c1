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
) -> None:
    """Write columns with their gaps filled, and nothing else changed."""
    from torchnpsem.io.reader import print_notice
    from torchnpsem.io.writer import deliver_csv
    from torchnpsem.jobs.fitting import check_outputs, impute_file
    from torchnpsem.jobs.options import Columns, FitOptions

    check_outputs([out] if out else [], [file, covariates_file])
    others = map(flags.names, (covariates, log, None, log1p, angles))
    options = FitOptions(
        Columns(flags.names(columns) or None, *others), reading, model, covariates_file
    )
    deliver_csv(out, impute_file(file, options, print_notice))
