"""A file as the model takes it: logarithms taken, error bars as R; and results back again."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.errors import InputError
from torchnpsem.io.cells import find_column
from torchnpsem.io.options import Notify, ReadOptions
from torchnpsem.io.reader import Table, read_with
from torchnpsem.jobs.options import Columns
from torchnpsem.results.posterior import Posterior


@dataclass(frozen=True, repr=False, eq=False)
class _InFileUnits(Posterior):
    """Quantiles carry over through exp, so the band is that of the `modelled` logarithm."""

    modelled: Posterior = field(kw_only=True)
    logged: Tensor = field(kw_only=True)

    def interval(self, level: float = 0.95, observed: bool = False) -> tuple[Tensor, Tensor]:
        lower, upper = self.modelled.interval(level, observed)
        return lower.exp().where(self.logged, lower), upper.exp().where(self.logged, upper)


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
        wanted = columns.values and (*columns.values, *columns.errors)
        table = read_with(path, wanted, columns.covariates, covariates_file, reading, notify)
        values = columns.values or tuple(table.sequences[0])
        if columns.values is None and len(values) > 1:
            raise InputError(f"{path} has the columns {list(values)}. Choose some with --columns.")
        if columns.errors and len(columns.errors) != len(columns.values or ()):
            raise InputError("--errors needs one column of error bars for each of --columns.")
        known = (*values, *columns.covariates)
        try:
            log = tuple(known[find_column(name, known)] for name in columns.log)
        except InputError as error:
            raise InputError(
                f"--log takes names from --columns and --covariates. {error}"
            ) from error
        return Dataset(table, replace(columns, values=values, log=log))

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
        return np.divide(errors, values, out=errors.copy(), where=self._logged & (values > 0)) ** 2

    def modelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy()
        for name in set(self.columns.log) & set(frame):
            bad = frame[name][frame[name] <= 0]
            if len(bad):
                raise InputError(
                    f"--log {name} needs values above zero, but {len(bad)} are not, the first "
                    f"{bad.iloc[0]:g} at {bad.index[0]}. Drop --log, or list them in --missing."
                )
            frame[name] = np.log(frame[name])
        return frame

    def in_file_units(self, values: np.ndarray) -> np.ndarray:
        return np.exp(values, out=np.array(values), where=self._logged)

    def restored(self, posterior: Posterior) -> Posterior:
        if not self._logged.any():
            return posterior
        logged = torch.tensor(self._logged, device=posterior.mean.device)
        variance = posterior.std.square()
        mean = (posterior.mean + variance / 2).exp()  # of a log-normal law
        parts: dict[str, Any] = vars(posterior) | {
            "mean": mean.where(logged, posterior.mean),
            "std": (mean * variance.expm1().sqrt()).where(logged, posterior.std),
            "samples": posterior.samples.exp().where(logged, posterior.samples),
            "observations": posterior.observations.exp().where(logged, posterior.observations),
        }
        return _InFileUnits(**parts, modelled=posterior, logged=logged)

    @property
    def _logged(self) -> np.ndarray:
        return np.isin(self.names, self.columns.log)
