from torchnpsem.cli import flags


def evaluate(
    file: flags.File,
    out: flags.OutFolder,
    columns: flags.Columns = None,
    covariates: flags.Covariates = None,
    covariates_file: flags.CovariatesFile = None,
    log: flags.Log = None,
    time: flags.Time = None,
    every: flags.Every = None,
    missing: flags.Missing = None,
    day_first: flags.DayFirst = False,
    month_first: flags.MonthFirst = False,
    decimal: flags.Decimal = None,
    duplicates: flags.Duplicates = None,
    sheet: flags.Sheet = None,
    iterations: flags.Iterations = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
    dynamics: flags.Dynamics = "anchored",
    smoother: flags.Smoother = "cpfbs",
    tails: flags.Tails = "gaussian",
    process_noise: flags.ProcessNoise = "diagonal",
    observation_noise: flags.ObservationNoise = "diagonal",
) -> None:
    """Hide some observations, and see how well they are filled."""
    from torchnpsem import evaluation
    from torchnpsem.core.files import write_atomically
    from torchnpsem.io.reader import print_notice
    from torchnpsem.io.writer import write_json
    from torchnpsem.jobs.dataset import Dataset
    from torchnpsem.jobs.fitting import check_outputs
    from torchnpsem.jobs.options import Columns, ModelOptions
    from torchnpsem.plots.style import png_bytes

    reading = flags.reading(
        time, every, missing, day_first, month_first, decimal, duplicates, sheet
    )
    options = ModelOptions(
        dynamics, smoother, tails, process_noise, observation_noise, iterations, seed, device
    )
    report, picture = out / "evaluation.json", out / "evaluation.png"
    check_outputs([report, picture], [file, covariates_file])
    roles = Columns(flags.names(columns) or None, flags.names(covariates), flags.names(log))
    data = Dataset.read(file, roles, covariates_file, reading, print_notice)
    result = evaluation.evaluate(
        data.y,
        data.covariates,
        model=options.build(),
        iterations=iterations,
        seed=seed or 0,
        transform=data.in_file_units,
    )
    write_atomically(picture, png_bytes(result.plot()))
    write_json(report, result.summary())
    print(f"{result}\nIn {out}: {report.name}, {picture.name}")
