"""What decides the result of fitting a file, and the file as the model then takes it.

The options are plain values, so they can be compared with an earlier run's, and sent to a worker.
Logarithms are taken and undone here, and columns of error bars become a known R.
"""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchnpsem.api.npsem import NPSEM
from torchnpsem.api.posterior import Posterior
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
from torchnpsem.io.reader import read_with, spelled_as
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

    @staticmethod
    def read(
        path: Path,
        columns: Columns,
        covariates_file: Path | None,
        reading: ReadOptions,
        notify: Notify,
    ) -> "Dataset":
        reading, everything = replace(reading, angles=columns.angles), columns.values == ("all",)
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
        known = (*values, *columns.covariates)
        spelled: dict[str, Any] = {
            kind: spelled_as(getattr(columns, kind), known) for kind in TRANSFORMS
        }
        data = Dataset(table, replace(columns, values=values, **spelled))
        if columns.errors and data.columns.angles:
            raise InputError("--errors cannot be used with --angles. Leave one of them out.")
        for name in set(values) - set(data.columns.angles):
            if _wraps_round(table.frame[name].dropna().to_numpy()):
                notify(
                    f"{name!r} jumps between 0 and 360. If it is a direction, add --angles {name}"
                )
        return data

    @property
    def source(self) -> Source:
        assert self.table.source is not None
        return self.table.source

    @property
    def units(self) -> Units:
        return Units(*(getattr(self.columns, kind) for kind in TRANSFORMS))

    @property
    def names(self) -> list[str]:
        return list(self.columns.values or ())

    @property
    def y(self) -> list[pd.DataFrame]:
        return [self.modelled(sequence[self.names]) for sequence in self.table.sequences]

    @property
    def covariates(self) -> list[pd.DataFrame] | None:
        return self.table.covariates and [self.modelled(part) for part in self.table.covariates]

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

    def remembered(self, options: FitOptions) -> Any:
        """Return what a model needs to read another file as this one was read."""
        reading = asdict(options.reading) | {"every": self.table.step, "day_first": None}
        return {
            "columns": asdict(self.columns),
            "covariates_file": str(options.covariates_file) if options.covariates_file else None,
            "reading": reading | {"usually_day_first": self.table.day_first},
        }

    def modelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.units.modelled(frame)

    def in_file_units(self, values: np.ndarray) -> np.ndarray:
        return self.units.in_file_units(
            torch.tensor(values), list(self.modelled(self.table.sequences[0][self.names][:0]))
        ).numpy()

    def restored(self, posterior: Posterior) -> Posterior:
        return self.units.restored(posterior)

    @property
    def row_labels(self) -> np.ndarray | None:
        labels, lengths = self.table.labels, [*map(len, self.table.sequences)]
        return None if labels is None else np.array(labels, object).repeat(lengths)

    def unit_of(self, name: str) -> dict[str, str]:
        unit = self.source.grid.unit_of(self.source.roles.values[name])
        return {} if unit is None else {"units": unit}

    def with_words_of(self, names: list[str]) -> "Dataset":
        """Give a covariate of words the columns that a model was fitted with."""
        table = self.table
        words = [
            name
            for name in names
            if name.partition("=")[0] in self.columns.covariates
            and name not in self.columns.covariates
        ]
        if not words or table.covariates is None or table.covariate_records is None:
            return self
        present = list(table.covariate_records)
        if new := [name for name in present if name not in (*words, *self.columns.covariates)]:
            raise InputError(
                f"The model has not seen {new}; it knows {words}. Mend the words, or fit again."
            )
        absent = dict.fromkeys(set(words) - set(present), 0.0)
        parts = [part.assign(**absent) for part in (table.covariate_records, *table.covariates)]
        return replace(self, table=replace(table, covariate_records=parts[0], covariates=parts[1:]))


def _wraps_round(values: np.ndarray) -> bool:
    if len(values) < 20 or values.min() < 0 or values.max() > 360:
        return False
    jumps = abs(np.diff(values))
    return bool((jumps > 300).sum() >= 3 + ((jumps > 150) & (jumps < 210)).sum())
