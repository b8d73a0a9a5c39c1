from dataclasses import replace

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
    samples: flags.Samples = None,
) -> None:
    """Fill and smooth a file with a fitted model.

    The model remembers its columns, logarithms and time step.
    """
    from torchnpsem.jobs import applying
    from torchnpsem.jobs.outputs import check_result, deliver

    flags.use_kernels_unless(no_kernels)
    check_result(out, None, [model, file, covariates_file])
    renamed = map(flags.names, (columns, covariates, errors))
    fitted, data = applying.open_inputs(model, file, covariates_file, device, reading, *renamed)
    result = applying.smooth_file(fitted, data, seed or 0, samples)
    deliver(out, replace(result, command=flags.COMMAND.get()))
