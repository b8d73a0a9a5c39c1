"""From tables on an even grid to the values that fill their gaps.

`impute` and its command meet here: both fit or apply a model, and keep what was observed.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchnpsem.api.npsem import NPSEM
from torchnpsem.api.posterior import Posterior
from torchnpsem.api.units import COSINE, SINE, Units
from torchnpsem.data.encoding import FAR_RANGES
from torchnpsem.errors import InputError, listed, warn
from torchnpsem.io.cells import find_column
from torchnpsem.io.containers import (
    as_array,
    as_pandas,
    censored,
    censored_in,
    columns_of,
    is_table,
)
from torchnpsem.io.frames import UNTIMED, in_python_words, table_of
from torchnpsem.io.merging import without_repeats
from torchnpsem.io.numbers import blank_codes
from torchnpsem.io.options import Caution, Notify, ReadOptions
from torchnpsem.io.table import Table
from torchnpsem.runtime import host


@dataclass(frozen=True)
class Filling:
    """Arrays are (T, p), with the sequences end to end, in the table's units."""

    values: np.ndarray  # what each measurement is expected to have been
    filled: np.ndarray  # where that fills a gap
    posteriors: list[Posterior]
    turns: np.ndarray  # the degrees that take an angle to its column's own range

    def band(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        ends = [[*map(host, part.interval(level, observed=True))] for part in self.posteriors]
        lower, upper = map(np.concatenate, zip(*ends, strict=True))
        return lower + self.turns, upper + self.turns


@dataclass(frozen=True)
class Gappy:
    """Sequences as the model takes them: by their labels, so that the rows' order is no matter."""

    y: list[pd.DataFrame]
    covariates: list[Any] | None
    units: Units
    gaps: list[np.ndarray]  # at each missing value, the length of its gap; in the tables' order
    longest: list[float]  # the gap to fill, in each sequence's steps
    order: list[int]
    signed: np.ndarray  # whether a column is an angle from -180 to 180

    @staticmethod
    def of(tables: Sequence[Table], units: Units, max_gap: str | None, fitting: bool) -> "Gappy":
        observed = [part for table in tables for part in table.sequences]
        longest = [
            np.inf if max_gap is None else table.grid.steps_in(max_gap, "--max-gap")
            for table in tables
            for _ in table.sequences
        ]
        labels = [
            (number, label)
            for number, table in enumerate(tables)
            for label in table.labels or [""] * len(table.sequences)
        ]
        order = sorted(range(len(labels)), key=labels.__getitem__)
        # Repeats stay in the result, and so keep its rows, but a fit must not see them.
        y = [without_repeats(part, fitting, lambda _: None) for part in observed]
        driving = [units.modelled(part) for table in tables for part in table.covariates or ()]
        whole = pd.concat(observed)
        return Gappy(
            [units.modelled(y[place]) for place in order],
            [driving[place] for place in order] if driving else None,
            units,
            [gap_lengths(part.isna().to_numpy()) for part in observed],
            longest,
            order,
            np.array([name in units.angles and _is_signed(whole[name]) for name in whole]),
        )

    def filled_by(
        self, model: NPSEM, seed: int | None, fitted_here: bool, notify: Notify
    ) -> Filling:
        found = model.smooth(self.y, self.covariates, seed=seed)
        posteriors = [self.units.restored(found[place]) for place in np.argsort(self.order)]
        gaps = np.concatenate(self.gaps)
        too_long = gaps > np.repeat(self.longest, [*map(len, self.gaps)])[:, None]
        # Of a column that was never seen, not even the units are known.
        unknown = (gaps > 0).all(0) & fitted_here
        if unknown.any():
            names = [repr(name) for name in np.array(posteriors[0].observation_names)[unknown]]
            notify(f"{listed(names)}: no values, and so none filled")
        if too_long.any():
            notify(
                Caution(
                    f"{round((1 / gaps[too_long]).sum())} gap(s) are longer than --max-gap, and "
                    f"their {too_long.sum()} values stay empty"
                )
            )
        means = [part.observation_mean for part in posteriors if part.observation_mean is not None]
        values = np.concatenate([*map(host, means)])
        turns = np.where(self.signed & (values > 180), -360, 0)
        filling = Filling(values + turns, (gaps > 0) & ~too_long & ~unknown, posteriors, turns)
        if fitted_here:
            _notice_wild(filling, notify)
        return filling


def _is_signed(degrees: pd.Series) -> bool:
    return bool(degrees.min() < 0 and degrees.max() <= 180)


def _notice_wild(filling: Filling, notify: Notify) -> None:
    """Deep in a long gap the dynamics can run away, where no data have shown them."""
    seen = pd.DataFrame(np.concatenate([host(part.observations) for part in filling.posteriors]))
    low, high = seen.min().to_numpy(), seen.max().to_numpy()
    values = filling.values - filling.turns
    beyond = np.maximum(low - values, values - high)
    wild = filling.filled & (beyond > FAR_RANGES * (high - low)) & (high > low)
    for column in np.flatnonzero(wild.any(0))[:3]:
        name, count = filling.posteriors[0].observation_names[column], wild[:, column].sum()
        notify(
            Caution(
                f"{name!r}: {count} filled values lie far outside all that was observed. Do not "
                "trust them; --max-gap leaves long gaps empty"
            )
        )


def gap_lengths(missing: np.ndarray) -> np.ndarray:
    """Return at each missing value (T, p) the length of its gap, and zero elsewhere."""
    steps = np.arange(len(missing))[:, None]
    before = np.maximum.accumulate(np.where(missing, -1, steps))
    after = np.minimum.accumulate(np.where(missing, len(missing), steps)[::-1])[::-1]
    return (after - before - 1) * missing


def fills_for(
    items: list[Any], covariates: list[Any], model: NPSEM, options: ReadOptions, seed: int | None
) -> list[np.ndarray]:
    """Return for each item its values (T, columns) where they fill a gap, and NaN elsewhere."""
    names, fitting = _as_given(model.encoder.names), not model.is_fitted
    frames, tables = [], []
    for item, driving in zip(items, covariates, strict=True):
        frames.append(frame := _as_frame(item, names))
        table = table_of(frame, names, driving, options, warn_of_cautions)
        tables.append(table if isinstance(driving, pd.DataFrame) else _named(table, model))
        names = list(table.sequences[0])
    fills = [np.full(frame.shape, np.nan) for frame in frames]
    known = list(dict.fromkeys([*tables[0].sequences[0], *(tables[0].covariates or [()])[0]]))
    angles = tuple(dict.fromkeys(known[find_column(name, known)] for name in options.angles or ()))
    if not any(table.frame.isna().any(axis=None) for table in tables):
        return fills
    max_gap = options.bridges if isinstance(options.bridges, str) else None
    gappy = Gappy.of(tables, replace(model.units, angles=angles), max_gap, fitting)
    if all(map(_is_single, tables)):  # The user's own functions are called in the data's type.
        gappy = replace(gappy, y=[part.astype(np.float32) for part in gappy.y])
    if fitting:
        model = copy.deepcopy(model)
        model.fit(gappy.y, gappy.covariates, seed=seed, progress=False)
    filling = gappy.filled_by(model, seed, fitting, warn_of_cautions)
    ends = np.cumsum([sum(map(len, table.sequences)) for table in tables])
    parts = np.split(np.where(filling.filled, filling.values, np.nan), ends[:-1])
    for table, values, own in zip(tables, parts, fills, strict=True):
        _to_the_rows(table, values, own)
    return fills


def usual_time(model: NPSEM) -> tuple[str, ...] | None:
    """An R or an H for each row leaves no room for steps between them."""
    R, H = model.config.R, model.config.H
    long = isinstance(R, Tensor) and R.ndim > 0 and len(R) > (R.shape[1] if R.ndim == 2 else 0)
    return UNTIMED if long or (isinstance(H, Tensor) and H.ndim == 3) else None


def steps_of(frame: pd.DataFrame, model: NPSEM) -> list[pd.DataFrame]:
    """Return all its columns as `impute` gives them to a fit."""
    options = ReadOptions(usual_time(model), every_row=True, bridges=True)
    table = table_of(frame, [*map(str, frame)], None, options, warn_of_cautions)
    return [part.astype(np.float32) if _is_single(table) else part for part in table.sequences]


def _as_given(names: list[str] | None) -> list[str] | None:
    """Return a model's columns with each angle as one."""
    return names and [name.removesuffix(SINE) for name in names if not name.endswith(COSINE)]


def _as_frame(item: Any, names: list[str] | None) -> pd.DataFrame:
    """Columns without names of their own are the model's, in order."""
    item = columns_of(item) if is_table(item) else as_pandas(item)
    if isinstance(item, pd.DataFrame):
        return item
    if not isinstance(item, pd.Series):
        item = as_array(item, "y")
        if item.ndim not in (1, 2) or not item.size:
            raise InputError(
                f"y must have shape (T,) or (T, p) and not be empty, not {item.shape}."
            )
    frame = pd.DataFrame(item)
    if names and len(names) != frame.shape[1]:
        raise InputError(
            f"y has {frame.shape[1]} columns where {len(names)} are expected. Give every sequence "
            "the same columns as the data fitted on, with time along the rows."
        )
    marks = censored_in([item], None)
    frame = frame.set_axis(names or frame.columns, axis=1)
    return frame if marks is None else censored(frame, marks.numpy() < 0, marks.numpy() > 0)


def _named(table: Table, model: NPSEM) -> Table:
    names, parts = _as_given(model.encoder.covariate_names), table.covariates
    if not (names and parts) or len(names) != parts[0].shape[1] or set(names) == set(parts[0]):
        return table
    return replace(table, covariates=[part.set_axis(names, axis=1) for part in parts])


def _is_single(table: Table) -> bool:
    assert table.source is not None
    columns = [table.source.roles.values[name] for name in table.sequences[0]]
    return bool((table.source.grid.cells.dtypes[columns] == np.float32).all())


def _to_the_rows(table: Table, values: np.ndarray, fills: np.ndarray) -> None:
    """Write into `fills` at the rows that lack a value, from `values` at the table's steps."""
    assert table.source is not None
    source, observed = table.source, table.frame
    steps, rows = source.steps[source.steps >= 0], source.steps >= 0
    for place, name in enumerate(observed):
        column, seen = source.roles.values[name], observed[name].to_numpy()[steps]
        cells = source.grid.cells[column].to_numpy(np.float64, na_value=np.nan)[rows]
        # A row without a value may share its step with one that has it.
        lacking = np.isnan(seen) | np.isnan(
            blank_codes(cells, name, source.options.missing, lambda _: None)
        )
        found = np.where(np.isnan(seen), values[steps, place], seen)
        fills[rows, column] = np.where(lacking, found, np.nan)
    if not rows.all():
        warn(f"{(~rows).sum()} rows of y have no time, or a site without values, and stay empty.")
    if absent := len(observed) - len(np.unique(steps)):
        warn(
            f"The rows of y are not evenly spaced: {absent} steps of {table.step} have none. They "
            "count as gaps, but are not added. To have them filled, insert them with asfreq()."
        )


def warn_of_cautions(notice: str) -> None:
    if isinstance(notice, Caution):
        warn(in_python_words(notice))
