"""The commands. Each parses its flags, calls a job, and prints.

They import what they need only when they run, so that `--help` does not wait for torch.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torchnpsem.cli import flags
from torchnpsem.errors import check_choice

STEPS, GAP = 1000, slice(300, 310)


def demo(
    system: Annotated[str, Argument(metavar="[lorenz63|sinus|lorenz96]")] = "lorenz63",
    out: Annotated[Path | None, Option(metavar="DIR", help="Default: demo_<system>.")] = None,
    iterations: flags.Iterations = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
    dynamics: flags.Dynamics = None,
    smoother: flags.Smoother = None,
    log_dir: flags.LogDir = None,
    no_kernels: flags.NoKernels = False,
) -> None:
    """Fit a simulated system, and compare the estimates with the truth."""
    check_choice("system", system, ("lorenz63", "sinus", "lorenz96"))
    flags.use_kernels_unless(no_kernels)
    import numpy as np
    import pandas as pd

    from torchnpsem.cli.jobs import CHECKPOINT, OUTPUTS, write_results
    from torchnpsem.cli.options import ModelOptions
    from torchnpsem.cli.report import Report
    from torchnpsem.cli.results import check_outputs
    from torchnpsem.fitting.run import TrueNoise
    from torchnpsem.systems import Lorenz63, Lorenz96, Sinus

    out, seed = out or Path(f"demo_{system}"), seed or 0
    log_dir = flags.log_dir_for(out, log_dir)
    check_outputs([out / name for name in OUTPUTS], [])
    dynamics = dynamics or ("conv" if system == "lorenz96" else None)
    model = ModelOptions(
        dynamics, smoother, iterations=iterations, seed=seed, device=device
    ).build()
    known = {"lorenz63": Lorenz63, "sinus": Sinus, "lorenz96": Lorenz96}[system]()
    states, observations = known.simulate(STEPS, seed)
    y = pd.DataFrame(observations.numpy(), columns=known.names)
    if system == "lorenz96":
        y = y.mask(np.random.default_rng(seed).random(y.shape) < 0.5)
    else:
        y.iloc[GAP] = np.nan
    callbacks = [TrueNoise(known.Q, known.R)]
    history = model.fit(
        y,
        iterations=iterations,
        truth=states,
        log_dir=log_dir,
        checkpoint=out / CHECKPOINT,
        resume=False,
        callbacks=callbacks,
        seed=seed,
    )
    posterior = model.smooth(y, seed=seed)
    write_results(
        out,
        model,
        history,
        [posterior],
        {"system": system},
        states,
        report=Report.of(
            system, {"Command": flags.COMMAND.get()}, model, model._read(y, None, None, {}, True)
        ),
    )

    lower, upper = (bound.cpu() for bound in posterior.interval(0.95))
    before, after = (
        (x.cpu() - states).square().mean().sqrt() for x in (observations, posterior.mean)
    )
    print(f"{system}: {STEPS} noisy steps with gaps and no equations, {len(history)} iterations")
    print(f"{'':24}{'estimate':>10}{'truth':>10}")
    for label, estimate, truth in (
        ("process noise Q", model.Q, known.Q),
        ("observation noise R", model.R, known.R),
    ):
        print(f"{label:24}{estimate.diagonal().mean():10.3f}{truth.diagonal().mean():10.3f}")
    print(f"RMSE of the state: {after:.3f}, down from {before:.3f} in the observations")
    covered = ((lower <= states) & (states <= upper)).double().mean()
    print(f"The 95% band holds {covered:.1%} of the true states")
    print(f"Picture: {out / 'smoothed.png'}; more in {out / 'report.html'}")
    print(f"To see the fit in TensorBoard: {flags.tensorboard_command(log_dir)}")


@flags.with_groups
def inspect(
    file: flags.File,
    columns: flags.Columns = None,
    as_json: Annotated[bool, Option("--json", help="For programs.")] = False,
    *,
    reading: flags.Reading,
) -> None:
    """Show how a file is read: its step, its sequences and each column."""
    import pandas as pd

    from torchnpsem.io.reader import print_notice, read_with

    summary = read_with(
        file, flags.names(columns) or None, None, None, reading, print_notice
    ).summary()
    if as_json:
        print(json.dumps(summary, indent=2))
        return
    step = summary["step"] or "one row"
    zone = f", times in {summary['time_zone']}" if summary["time_zone"] else ""
    print(f"{summary['steps']} steps of {step} in {summary['sequences']} sequence(s){zone}")
    table = pd.DataFrame.from_dict(summary["columns"], orient="index")
    print(table.to_string(float_format="{:.6g}".format, na_rep="-"))


@flags.with_groups
def impute(
    file: flags.File,
    out: flags.OutFile = None,
    *,
    chosen: flags.Choosing,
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
    from torchnpsem.cli.jobs import FillOptions, impute_file
    from torchnpsem.io.reader import print_notice

    options = replace(chosen, reading=reading, model=model)
    impute_file(file, out, options, FillOptions(max_gap, bands, keep_columns, report), print_notice)


@flags.with_groups
def fit(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Several get a model each.")],
    out: flags.OutFolder,
    *,
    chosen: flags.Choosing,
    errors: flags.Errors = None,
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
    from torchnpsem.cli.jobs import CHECKPOINT, fit_file
    from torchnpsem.cli.many import fit_files
    from torchnpsem.io.reader import print_notice

    columns = replace(chosen.columns, errors=flags.names(errors))
    options = replace(chosen, columns=columns, reading=reading, model=model)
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


@flags.with_groups
def smooth(out: flags.OutFile = None, *, job: flags.Applying, reading: flags.Reading) -> None:
    """Fill and smooth a file with a fitted model.

    The model remembers its columns, logarithms and time step.
    """
    from torchnpsem.cli.jobs import smooth_file

    smooth_file(job, reading, out, flags.COMMAND.get())


@flags.with_groups
def forecast(
    steps: Annotated[int, Option(metavar="N", help="How many steps ahead.")],
    out: flags.OutFile = None,
    picture: Annotated[Path | None, Option(metavar="FILE.png", help="Draw it there too.")] = None,
    origins: Annotated[
        str | None, Option(metavar="T1,T2", help="Forecast from each time, given the rows before.")
    ] = None,
    *,
    job: flags.Applying,
    reading: flags.Reading,
) -> None:
    """Forecast the steps after a file's end, with 95% bands.

    The model remembers its columns, logarithms and time step.
    """
    from torchnpsem.cli.jobs import forecast_file

    forecast_file(job, reading, steps, flags.names(origins), out, picture, flags.COMMAND.get())


def simulate(
    model: flags.Model,
    steps: Annotated[int, Option(metavar="N", help="The length of each run.")],
    runs: Annotated[int, Option(metavar="N", help="How many.")] = 1,
    out: flags.OutFile = None,
    covariates_file: flags.CovariatesFile = None,
    seed: flags.Seed = None,
    device: flags.Device = None,
    no_kernels: flags.NoKernels = False,
) -> None:
    """Draw new series from a fitted model.

    They go on from the end of the data that it was fitted on.
    """
    flags.use_kernels_unless(no_kernels)
    from torchnpsem.cli.jobs import simulate_file

    simulate_file(model, covariates_file, steps, runs, seed or 0, device, out, flags.COMMAND.get())


@flags.with_groups
def evaluate(
    file: flags.File,
    out: flags.OutFolder,
    *,
    chosen: flags.Choosing,
    reading: flags.Reading,
    model: flags.Modelling,
    gap_lengths: Annotated[
        str | None, Option(metavar="1h,1D", help="The gaps to try. Default: like the file's own.")
    ] = None,
) -> None:
    """Hide some observations, and see how well they are filled."""
    from torchnpsem.api import evaluation
    from torchnpsem.cli.options import Dataset
    from torchnpsem.cli.results import check_outputs
    from torchnpsem.io.files import write_together
    from torchnpsem.io.reader import print_notice
    from torchnpsem.io.writer import json_contents
    from torchnpsem.monitoring.figures import png_bytes

    report, picture = out / "evaluation.json", out / "evaluation.png"
    check_outputs([report, picture], [file, chosen.covariates_file])
    data = Dataset.read(
        file, replace(chosen, reading=replace(reading, drop_repeats=True)), print_notice
    )
    result = evaluation.evaluate(
        data.given,
        model=data.suited(model).build(),
        iterations=model.iterations,
        seed=model.seed or 0,
        gap_lengths=flags.names(gap_lengths) or None,
    )
    write_together({picture: png_bytes(result.plot()), report: json_contents(result.summary())})
    print(f"{result}\nIn {out}: {report.name}, {picture.name}")
