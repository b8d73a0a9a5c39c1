from pathlib import Path
from typing import Annotated

from typer import Option

from torchnpsem.cli import flags


@flags.with_groups
def forecast(
    model: flags.Model,
    file: flags.File,
    steps: Annotated[int, Option(metavar="N", help="How many steps ahead.")],
    out: flags.OutFile = None,
    columns: flags.Columns = None,
    covariates: flags.Covariates = None,
    covariates_file: flags.CovariatesFile = None,
    errors: flags.Errors = None,
    picture: Annotated[Path | None, Option(metavar="FILE.png", help="Draw it there too.")] = None,
    *,
    reading: flags.Reading,
    seed: flags.Seed = None,
    device: flags.Device = None,
    no_kernels: flags.NoKernels = False,
) -> None:
    """Forecast the steps after a file's end, with 95% bands.

    The model remembers its columns, logarithms and time step.
    """
    from torchnpsem.io.reader import print_notice
    from torchnpsem.io.writer import deliver_csv
    from torchnpsem.jobs import applying
    from torchnpsem.jobs.fitting import check_outputs

    flags.use_kernels_unless(no_kernels)
    renamed = map(flags.names, (columns, covariates, errors))
    fitted, data = applying.open_inputs(
        model, file, covariates_file, out, device, reading, *renamed
    )
    check_outputs([picture] if picture else [], [model, file, covariates_file])
    deliver_csv(out, applying.forecast_file(fitted, data, steps, seed or 0, print_notice, picture))
