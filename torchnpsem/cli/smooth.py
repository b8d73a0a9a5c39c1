from torchnpsem.cli import flags


def smooth(
    model: flags.Model,
    file: flags.File,
    out: flags.OutFile = None,
    columns: flags.Columns = None,
    covariates: flags.Covariates = None,
    covariates_file: flags.CovariatesFile = None,
    errors: flags.Errors = None,
    time: flags.Time = None,
    every: flags.Every = None,
    missing: flags.Missing = None,
    day_first: flags.DayFirst = False,
    month_first: flags.MonthFirst = False,
    decimal: flags.Decimal = None,
    duplicates: flags.Duplicates = None,
    sheet: flags.Sheet = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
) -> None:
    """Fill and smooth a file with a fitted model.

    The model remembers its columns, logarithms and time step.
    """
    from torchnpsem.io.writer import deliver_csv
    from torchnpsem.jobs import applying

    reading = flags.reading(
        time, every, missing, day_first, month_first, decimal, duplicates, sheet
    )
    renamed = map(flags.names, (columns, covariates, errors))
    fitted, data = applying.open_inputs(
        model, file, covariates_file, out, device, reading, *renamed
    )
    deliver_csv(out, applying.smooth_file(fitted, data, seed or 0))
