"""The flags that several commands share.

A group of flags is the signature of one function here, and a command receives what that returns.
"""

import csv
import functools
import inspect
import os
import re
import shlex
import shutil
import sys
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from torchnpsem.environment import SWITCH
from torchnpsem.errors import InputError
from torchnpsem.io.options import ReadOptions

if TYPE_CHECKING:
    from torchnpsem.cli.options import Application, FitOptions, ModelOptions

File = Annotated[
    Path, Argument(metavar="FILE", help="Text (zipped too), Excel, Parquet or NetCDF.")
]
Model = Annotated[Path, Argument(metavar="MODEL", help="A model.pt that `fit` wrote.")]
OutFolder = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
OutFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="As .csv, .parquet, .xlsx or .nc. Default: standard output."),
]
Samples = Annotated[int | None, Option(metavar="N", min=1, help="Add so many whole paths.")]
Columns = Annotated[str | None, Option(metavar="A,B", help="The columns to model, or all.")]
Covariates = Annotated[str | None, Option(metavar="C,D", help="Columns that drive the dynamics.")]
CovariatesFile = Annotated[
    Path | None, Option(metavar="FILE", help="Take the covariates from here, joined on time.")
]
Log = Annotated[str | None, Option(metavar="A", help="Model the logarithm of these columns.")]
Log1p = Annotated[
    str | None, Option("--log1p", metavar="A", help="As --log, for columns with zeros.")
]
Angles = Annotated[str | None, Option(metavar="A", help="These columns are degrees on a circle.")]
Errors = Annotated[
    str | None, Option(metavar="E,F", help="For each of --columns, its known standard deviations.")
]
Time = Annotated[str | None, Option(metavar="NAME", help="The time column(s), or 'none'.")]
Every = Annotated[str | None, Option(metavar="1h", help="The time step.")]
Missing = Annotated[str | None, Option(metavar="V,...", help="The codes for missing, or 'none'.")]
DayFirst = Annotated[bool, Option("--day-first", help="01/02 is the first of February.")]
MonthFirst = Annotated[bool, Option("--month-first", help="01/02 is the second of January.")]
Decimal = Annotated[str | None, Option(metavar="MARK", help="The decimal mark: . or ,")]
Duplicates = Annotated[
    str | None, Option(metavar="RULE", help="Of two values for one time: first, last or mean.")
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")]
Where = Annotated[
    list[str] | None, Option(metavar="SITE=NORTH", help="Keep only these rows. It may be repeated.")
]
By = Annotated[str | None, Option(metavar="SITE", help="Take each station as a sequence.")]
BelowLimit = Annotated[
    str | None, Option(metavar="RULE", help="What <0.5 means: censored, half, limit or missing.")
]
Timezone = Annotated[
    str | None, Option(metavar="ZONE", help="The zone of times that name none, as Europe/Paris.")
]
How = Annotated[
    str | None, Option(metavar="RULE", help="To a coarser step: mean, sum or last; or A=sum.")
]
Encoding = Annotated[str | None, Option(metavar="cp1250", help="The code page of a text.")]

Iterations = Annotated[int | None, Option(metavar="N", help="Default: until Q and R have settled.")]
Seed = Annotated[
    int | None, Option(metavar="N", help="The same seed repeats a result. Default: 0.")
]
Device = Annotated[
    str | None, Option(metavar="NAME", help="Default: a GPU if there is one, or cpu.")
]
Dynamics = Annotated[
    str | None, Option(metavar="KIND", help="anchored, llr, linear, neural or conv.")
]
Smoother = Annotated[str | None, Option(metavar="KIND", help="cpfbs or enks.")]
Tails = Annotated[str, Option(metavar="KIND", help="gaussian, or student for data with spikes.")]
ProcessNoise = Annotated[
    str | None,
    Option("--Q", metavar="FORM", help="Process noise: isotropic, diagonal, full or local."),
]
ObservationNoise = Annotated[
    str, Option("--R", metavar="FORM", help="Observation noise: isotropic, diagonal or full.")
]
NoKernels = Annotated[bool, Option("--no-kernels", help="Use plain PyTorch, and compile nothing.")]
Order = Annotated[str | None, Option(metavar="N", help="The steps to look back, or auto.")]
Seasons = Annotated[
    str | None, Option(metavar="24,7D", help="Periods, in steps or as durations; auto; or none.")
]
Observation = Annotated[
    str | None,
    Option(
        metavar="KIND", help="auto, gaussian, poisson, negative_binomial, bernoulli; or A=KIND."
    ),
]
Bounds = Annotated[
    str | None, Option(metavar="A=0:100", help="No result lies outside. An end may be left open.")
]
States = Annotated[
    int | None, Option(metavar="N", help="Learn so many hidden states behind all the columns.")
]
Rank = Annotated[
    int | None, Option(metavar="N", help="The factors that many columns share. Default: found.")
]
NoDrift = Annotated[bool, Option("--no-drift", help="Hold the level and the seasons fixed.")]
NoVolatility = Annotated[bool, Option("--no-volatility", help="Hold the size of the noise fixed.")]
LogDir = Annotated[
    Path | None, Option(metavar="DIR", help="For TensorBoard. Default: tb_logs/<name of --out>.")
]
COMMAND = ContextVar("the command as it was typed", default="")


def names(text: str | None) -> tuple[str, ...]:
    """Split at commas, but for those in quotation marks or brackets."""
    guarded = re.sub(
        r"[(\[][^()\[\]]*[)\]]", lambda found: found[0].replace(",", "\x1f"), text or ""
    )
    cells = next(csv.reader([guarded.replace("\n", " ")], skipinitialspace=True), [])
    return tuple(cell.strip().replace("\x1f", ",") for cell in cells if cell.strip())


def use_kernels_unless(refused: bool) -> None:
    if refused:
        os.environ[SWITCH] = "0"


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spell out each argument that is a group of flags: `Annotated[kind, function of flags]`."""
    flat: list[inspect.Parameter] = []
    groups = {}
    for name, parameter in inspect.signature(command).parameters.items():
        gather = getattr(parameter.annotation, "__metadata__", [None])[0]
        if inspect.isfunction(gather):
            groups[name] = gather
            flat += inspect.signature(gather).parameters.values()
        else:
            flat.append(parameter.replace(kind=parameter.POSITIONAL_OR_KEYWORD))
    signature = inspect.Signature(sorted(flat, key=lambda flag: flag.default is not flag.empty))

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        given = signature.bind(*arguments, **options).arguments
        for name, gather in groups.items():
            own = set(inspect.signature(gather).parameters) & set(given)
            given[name] = gather(**{flag: given.pop(flag) for flag in own})
        command(**given)

    vars(run)["__signature__"] = signature
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def reading(
    time: Time = None,
    every: Every = None,
    missing: Missing = None,
    day_first: DayFirst = False,
    month_first: MonthFirst = False,
    decimal: Decimal = None,
    duplicates: Duplicates = None,
    sheet: Sheet = None,
    where: Where = None,
    by: By = None,
    below_limit: BelowLimit = None,
    timezone: Timezone = None,
    how: How = None,
    encoding: Encoding = None,
) -> ReadOptions:
    return ReadOptions.of(
        month_first or None,
        time=names(time) or None,
        every=every,
        missing=None if missing is None else names(missing),
        day_first=day_first or None,
        decimal=decimal,
        duplicates=duplicates,
        sheet=sheet,
        where=where or None,
        by=by,
        below_limit=below_limit,
        timezone=timezone,
        how=names(how) or None,
        encoding=encoding,
    )


def choosing(
    columns: Columns = None,
    covariates: Covariates = None,
    covariates_file: CovariatesFile = None,
    log: Log = None,
    log1p: Log1p = None,
    angles: Angles = None,
) -> "FitOptions":
    from torchnpsem.cli import options

    others = map(names, (covariates, log, None, log1p, angles))
    roles = options.Columns(names(columns) or None, *others)
    return options.FitOptions(roles, covariates_file=covariates_file, command=COMMAND.get())


def applying(
    model: Model,
    file: File,
    columns: Columns = None,
    covariates: Covariates = None,
    covariates_file: CovariatesFile = None,
    errors: Errors = None,
    seed: Seed = None,
    device: Device = None,
    no_kernels: NoKernels = False,
    samples: Samples = None,
) -> "Application":
    from torchnpsem.cli import options

    use_kernels_unless(no_kernels)
    renamed = options.Columns(names(columns), names(covariates), errors=names(errors))
    return options.Application(model, file, covariates_file, renamed, seed or 0, device, samples)


def modelling(
    iterations: Iterations = None,
    seed: Seed = None,
    device: Device = None,
    dynamics: Dynamics = None,
    smoother: Smoother = None,
    tails: Tails = "gaussian",
    process_noise: ProcessNoise = None,
    observation_noise: ObservationNoise = "diagonal",
    order: Order = None,
    seasons: Seasons = None,
    no_kernels: NoKernels = False,
    observation: Observation = None,
    bounds: Bounds = None,
    no_drift: NoDrift = False,
    no_volatility: NoVolatility = False,
    states: States = None,
    rank: Rank = None,
) -> "ModelOptions":
    from torchnpsem.cli.options import ModelOptions

    use_kernels_unless(no_kernels)
    lags = int(order) if order and order.lstrip("-").isdecimal() else order
    periods = seasons if seasons in (None, "auto") else () if seasons == "none" else names(seasons)
    noise = process_noise, observation_noise
    columns: dict[str, Any] = {
        "observation": _by_column("--observation", observation, str),
        "bounds": _by_column("--bounds", bounds, _ends),
        "drift": False if no_drift else None,
        "volatility": False if no_volatility else None,
        "states": states,
        "rank": rank,
    }
    return ModelOptions(
        dynamics, smoother, tails, *noise, iterations, seed, device, lags, periods, **columns
    )


def _by_column(flag: str, text: str | None, read: Callable[[str], Any]) -> Any:
    """Read one setting for all columns, or a list such as A=this,B=that."""
    if text is None or "=" not in text:
        return None if text is None else read(text)
    pairs = [item.rpartition("=") for item in names(text)]
    if not all(name for name, _, _ in pairs):
        raise InputError(f"{flag} {text} names a column for only some settings. Name one for each.")
    return {name.strip(): read(value.strip()) for name, _, value in pairs}


def _ends(text: str) -> tuple[float | None, ...]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise InputError(f"--bounds takes two ends, as in A=0:100 or A=0:, not {text!r}.") from None
    return low, high


Choosing = Annotated["FitOptions", choosing]
Applying = Annotated["Application", applying]
Reading = Annotated[ReadOptions, reading]
Modelling = Annotated["ModelOptions", modelling]


def log_dir_for(out: Path, log_dir: Path | None) -> Path:
    return log_dir or Path("tb_logs") / out.resolve().name


def tensorboard_command(log_dir: Path) -> str:
    """Name the program beside this Python where it is not on the path, as in an inactive .venv."""
    beside = Path(sys.executable).with_name("tensorboard")
    runs = log_dir.parent if log_dir.parent.name == "tb_logs" else log_dir
    on_path = shutil.which("tensorboard") == str(beside) or not beside.exists()
    program = beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside
    return shlex.join(["tensorboard" if on_path else str(program), "--logdir", str(runs)])
