from dataclasses import replace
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
    samples: flags.Samples = None,
) -> None:
    """Forecast the steps after a file's end, with 95% bands.

    The model remembers its columns, logarithms and time step.
    """
    from torchnpsem.io.reader import print_notice
    from torchnpsem.jobs import applying
    from torchnpsem.jobs.outputs import check_result, deliver
    from torchnpsem.plots.style import png_bytes

    flags.use_kernels_unless(no_kernels)
    check_result(out, picture, [model, file, covariates_file])
    renamed = map(flags.names, (columns, covariates, errors))
    fitted, data = applying.open_inputs(model, file, covariates_file, device, reading, *renamed)
    result, found = applying.forecast_file(fitted, data, steps, seed or 0, samples, print_notice)
    pictures = {} if picture is None else {picture: png_bytes(found.plot())}
    deliver(out, replace(result, command=flags.COMMAND.get()), pictures)
