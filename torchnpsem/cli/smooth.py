from torchnpsem.cli import flags


@flags.with_groups
def smooth(
    model: flags.Model,
    file: flags.File,
    out: flags.OutFile = None,
    columns: flags.Columns = None,
    covariates: flags.Covariates = None,
    covariates_file: flags.CovariatesFile = None,
    errors: flags.Errors = None,
    *,
    reading: flags.Reading,
    seed: flags.Seed = None,
    device: flags.Device = None,
    no_kernels: flags.NoKernels = False,
) -> None:
    """Fill and smooth a file with a fitted model.

    The model remembers its columns, logarithms and time step.
    """
    from torchnpsem.io.writer import deliver_csv
    from torchnpsem.jobs import applying

    flags.use_kernels_unless(no_kernels)
    renamed = map(flags.names, (columns, covariates, errors))
    fitted, data = applying.open_inputs(
        model, file, covariates_file, out, device, reading, *renamed
    )
    deliver_csv(out, applying.smooth_file(fitted, data, seed or 0))
