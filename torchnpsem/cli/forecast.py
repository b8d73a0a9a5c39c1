from typing import Annotated

from typer import Option

from torchnpsem.cli import flags


def forecast(
    model: flags.Model,
    file: flags.File,
    steps: Annotated[int, Option(metavar="N", help="How many steps ahead.")],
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
    """Forecast the steps after a file's end, with 95% bands.

    The model remembers its columns, logarithms and time step.
    """
    from torchnpsem.io.reader import print_notice
    from torchnpsem.io.writer import deliver_csv
    from torchnpsem.jobs import applying

    reading = flags.reading(
        time, every, missing, day_first, month_first, decimal, duplicates, sheet
    )
    renamed = map(flags.names, (columns, covariates, errors))
    fitted, data = applying.open_inputs(
        model, file, covariates_file, out, device, reading, *renamed
    )
    deliver_csv(out, applying.forecast_file(fitted, data, steps, seed or 0, print_notice))
