"""What decides the result of fitting a file, and the file as the model then takes it.

The options are plain values, so they can be compared with an earlier run's, and sent to a worker.
Logarithms are taken and undone here, and columns of error bars become a known R.
"""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchnpsem.api.given import Given, Known
from torchnpsem.api.intake import remembered
from torchnpsem.api.npsem import NPSEM
from torchnpsem.api.units import Units
from torchnpsem.config import AUTO, ESTIMATED
from torchnpsem.data.options import read_bounds, read_observation, read_order, read_seasons
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.base import LinearDynamics
from torchnpsem.dynamics.conv import ConvDynamics
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.neural import NeuralDynamics
from torchnpsem.errors import InputError, check_choice, optional_count
from torchnpsem.io.cells import find_column, matches, rejoined
from torchnpsem.io.options import Notify, ReadOptions
from torchnpsem.io.reader import read_with
from torchnpsem.io.table import Source, Table
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.enks import EnKS

DYNAMICS = {
    "anchored": AnchoredLLR,
    "llr": LLR,
    "linear": LinearDynamics,
    "neural": NeuralDynamics,
    "conv": ConvDynamics,
}
SMOOTHERS = {"cpfbs": CPFBS, "enks": EnKS}


@dataclass(frozen=True)
class Columns:
    """Which columns of a file play which part. A model remembers them."""

    values: tuple[str, ...] | None = None
    covariates: tuple[str, ...] = ()
    log: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    log1p: tuple[str, ...] = ()
    angles: tuple[str, ...] = ()


@dataclass(frozen=True)
class ModelOptions:
    dynamics: str | None = None
    smoother: str | None = None
    tails: str = "gaussian"
    Q: str | None = None
    R: str = "diagonal"
    iterations: int | None = None
    seed: int | None = None
    device: str | None = None
    order: int | str | None = None
    seasons: Any = None
    observation: Any = None
    bounds: Any = None
    drift: bool | None = None
    volatility: bool | None = None
    states: int | None = None
    rank: int | None = None

    def __post_init__(self) -> None:
        _kind("--dynamics", self.dynamics or "anchored", DYNAMICS)
        _kind("--smoother", self.smoother or "cpfbs", SMOOTHERS)
        read_order(1 if self.order is None else self.order)
        read_seasons(() if self.seasons is None else self.seasons)
        read_observation(AUTO if self.observation is None else self.observation)
        read_bounds(self.bounds)
        check_choice("--tails", self.tails, ("gaussian", "student"))
        check_choice("--Q", self.Q or "diagonal", (*ESTIMATED, "local"))
        check_choice("--R", self.R, ESTIMATED)
        optional_count("--iterations", self.iterations, 0)
        optional_count("--states", self.states)
        optional_count("--rank", self.rank, 0)
        optional_count("--seed", self.seed, 0)

    def canonical(self) -> dict[str, Any]:
        """Return what decides the result, however it was spelled."""
        kinds: dict[str, dict] = {"dynamics": DYNAMICS, "smoother": SMOOTHERS}
        values: dict[str, Any] = asdict(self) | {"device": None}
        values = {k: x for k, x in values.items() if x is not None or k not in ("states", "rank")}
        values |= {
            name: _kind(name, values[name], kinds[name]).__name__ for name in kinds if values[name]
        }
        return values | {"seasons": None if self.seasons is None else read_seasons(self.seasons)}

    def build(self, known_R: object = None) -> NPSEM:
        model = NPSEM(
            _kind("--dynamics", self.dynamics, DYNAMICS)() if self.dynamics else None,
            _kind("--smoother", self.smoother, SMOOTHERS)() if self.smoother else None,
            Q=self.Q or AUTO,
            R=self.R if known_R is None else known_R,
            observation_tails=self.tails,
            order=self.order,
            seasons=self.seasons,
            observation=self.observation,
            bounds=self.bounds,
            drift=AUTO if self.drift is None else self.drift,
            volatility=AUTO if self.volatility is None else self.volatility,
            state_dim=self.states,
            decoder=None if self.states is None else "linear",
            rank=self.rank,
        )
        return model.to(choose_device(self.device))


@dataclass(frozen=True)
class FitOptions:
    columns: Columns = field(default_factory=Columns)
    reading: ReadOptions = field(default_factory=ReadOptions)
    model: ModelOptions = field(default_factory=ModelOptions)
    covariates_file: Path | None = None
    command: str = ""  # as it was typed, for the results to record


@dataclass(frozen=True)
class Application:
    """A stored model, and the file that it is to be applied to."""

    model: Path
    path: Path
    covariates_file: Path | None
    renamed: Columns  # what this file calls the model's
    seed: int
    device: str | None
    samples: int | None

    @property
    def inputs(self) -> list[Path | None]:
        return [self.model, self.path, self.covariates_file]


def choose_device(name: str | None) -> torch.device:
    if name in (None, "auto"):
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    try:
        torch.ones(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"--device {name} cannot be used here ({str(error).splitlines()[0][:100]}). "
            "Use --device cpu, or install a build of torch for that device."
        ) from error
    return torch.device(str(name))


def _kind(flag: str, name: str, kinds: dict) -> type:
    """Accept the short name, or that of the Python class, in any case."""
    spelled = name.casefold().replace("-", "").replace("_", "")
    short = next(
        (key for key, kind in kinds.items() if kind.__name__.casefold() == spelled), spelled
    )
    check_choice(flag, short if short in kinds else name, kinds)
    return kinds[short]


TRANSFORMS = ("log", "log1p", "angles")


@dataclass(frozen=True)
class Dataset:
    table: Table
    columns: Columns  # with `values` known, and `log` spelled as they are
    covariates_file: Path | None

    @staticmethod
    def read(path: Path, options: FitOptions, notify: Notify) -> "Dataset":
        columns, covariates_file = options.columns, options.covariates_file
        reading, everything = (
            replace(options.reading, angles=columns.angles),
            columns.values == ("all",),
        )
        wanted = None if everything else columns.values and (*columns.values, *columns.errors)
        table = read_with(path, wanted, columns.covariates, covariates_file, reading, notify)
        if everything:
            names = list(table.sequences[0])
            errors = tuple(names[find_column(name, names)] for name in columns.errors)
            chosen = [names[place] for place in matches("all", names)]
            chosen = chosen or [name for name in names if name not in errors]
            columns = replace(columns, values=tuple(chosen), errors=errors)
        values = rejoined(columns.values or list(table.sequences[0]), list(table.sequences[0]))
        if table.covariates:
            columns = replace(
                columns, covariates=rejoined(columns.covariates, list(table.covariates[0]))
            )
        if columns.values is None and len(values) > 1:
            raise InputError(
                f"{path} has the columns {list(values)}. Choose some with --columns, or give "
                "--columns all."
            )
        if columns.errors and len(columns.errors) != len(columns.values or ()):
            raise InputError("--errors needs one column of error bars for each of --columns.")
        units = Units.named(
            (*values, *columns.covariates), columns.log, columns.log1p, columns.angles
        )
        if columns.errors and units.angles:
            raise InputError("--errors cannot be used with --angles. Leave one of them out.")
        return Dataset(
            table,
            replace(columns, values=values, log=units.log, log1p=units.log1p, angles=units.angles),
            covariates_file,
        )

    @property
    def source(self) -> Source:
        assert self.table.source is not None
        return self.table.source

    @property
    def names(self) -> list[str]:
        return list(self.columns.values or ())

    @cached_property
    def given(self) -> Given:
        """Return it as a fit takes it, with what its model needs to read another file alike."""
        source, second = (
            remembered(self.source.options, self.table, (), ()),
            self.covariates_file,
        )
        source |= {
            "columns": asdict(self.columns),
            "covariates_file": str(second) if second else None,
        }
        units = Units(self.columns.log, self.columns.log1p, self.columns.angles)
        return replace(Given.of([self.values], units, Known(), {}), source=source)

    @property
    def values(self) -> Table:
        """Without the columns of error bars."""
        return replace(self.table, sequences=[part[self.names] for part in self.table.sequences])

    @property
    def known_R(self) -> np.ndarray | None:
        """Return variances (T, p) from the columns of error bars."""
        if not self.columns.errors:
            return None
        frame = self.table.frame
        values, errors = frame[self.names].to_numpy(), frame[list(self.columns.errors)].to_numpy()
        for row, column in np.argwhere(~np.isnan(values) & ~(errors > 0))[:1]:
            raise InputError(
                f"The error bar {self.columns.errors[column]!r} is {errors[row, column]} at "
                f"{frame.index[row]}. Give every observed value a standard deviation above zero."
            )
        shifts = np.isin(self.names, self.columns.log1p)
        logged = (np.isin(self.names, self.columns.log) | shifts) & (values + shifts > 0)
        return np.divide(errors, values + shifts, out=errors.copy(), where=logged) ** 2

    def suited(self, options: ModelOptions) -> ModelOptions:
        """Spell the columns that the options name as the file does."""
        changes: dict[str, Any] = {}
        turned = {name for kind in TRANSFORMS for name in getattr(self.columns, kind)}
        if options.states is not None and turned & set(self.names):
            raise InputError(
                "--states takes the columns as they are. Leave out --log, --log1p and --angles; "
                "for counts, use --observation poisson."
            )
        for flag in ("observation", "bounds"):
            given = getattr(options, flag)
            if isinstance(given, dict):
                given = {self.names[find_column(key, self.names)]: x for key, x in given.items()}
                changes[flag] = given
            each = given if isinstance(given, dict) else dict.fromkeys(self.names, given)
            for name in (
                n for n in each if n in turned and each[n] not in (None, AUTO, "gaussian")
            ):
                raise InputError(
                    f"--{flag} is in the file's units, but {name!r} is under --log, --log1p or "
                    "--angles. Leave that out: the model finds a logarithm by itself."
                )
        return replace(options, **changes)

    @property
    def row_labels(self) -> np.ndarray | None:
        labels, lengths = self.table.labels, [*map(len, self.table.sequences)]
        return None if labels is None else np.array(labels, object).repeat(lengths)

    def unit_of(self, name: str) -> dict[str, str]:
        unit = self.source.grid.unit_of(self.source.roles.values[name])
        return {} if unit is None else {"units": unit}
