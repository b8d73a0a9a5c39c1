"""`impute`: filling the gaps of whatever is given, and handing back the same kind of thing.

The filled values are written into a copy, and all other cells stay as they were. The command
shares `filling_of`.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.given import Given
from torchnpsem.api.intake import read_given
from torchnpsem.api.npsem import NPSEM
from torchnpsem.api.posterior import Posterior
from torchnpsem.api.units import Units
from torchnpsem.data.encoding import FAR_RANGES
from torchnpsem.data.inputs import items_in, site_dimension
from torchnpsem.errors import listed, warn
from torchnpsem.io.containers import (
    as_array,
    as_narwhals,
    is_table,
    library_of,
    series_in,
)
from torchnpsem.io.frames import said_in_python, warn_of_cautions
from torchnpsem.io.numbers import blank_codes
from torchnpsem.io.options import Caution, Notify, frame_options
from torchnpsem.io.table import Table
from torchnpsem.io.ticks import as_length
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


def filling_of(
    given: Given,
    model: NPSEM,
    max_gap: str | None,
    seed: int | None,
    fitted_here: bool,
    notify: Notify,
) -> Filling:
    """Smooth the tables' steps, and say which of their gaps are to be filled."""
    posteriors = model.smooth(
        replace(given, y=replace(given.y, listed=True), stepwise=True), seed=seed
    )
    whole, names = given.y.values.numpy(), posteriors[0].observation_names
    parts = np.split(np.isnan(whole), np.cumsum(given.y.lengths)[:-1])
    gaps = np.concatenate([*map(gap_lengths, parts)])
    longest = np.inf if max_gap is None else given.tables[0].grid.steps_in(max_gap, "--max-gap")
    too_long = gaps > longest
    # Of a column that was never seen, not even the units are known.
    unknown = (gaps > 0).all(0) & fitted_here
    if unknown.any():
        empty = [repr(names[place]) for place in np.flatnonzero(unknown)]
        notify(f"{listed(empty)}: no values, and so none filled")
    if too_long.any():
        notify(
            Caution(
                f"{round((1 / gaps[too_long]).sum())} gap(s) are longer than --max-gap, and "
                f"their {too_long.sum()} values stay empty"
            )
        )
    values = np.concatenate([host(part.observation_mean) for part in posteriors])
    if model.units.copies:  # What one of two copies lacks, the other has measured.
        copies = Units(copies=model.units.copies)
        measured = host(
            copies.in_file_units(
                copies.modelled(given.y.values, names), copies.modelled_names(names)
            )
        )
        values = np.where(np.isnan(measured), values, measured)
    # An angle keeps to its column's own range.
    signed = (
        np.isin(names, given.units.angles + model.units.angles)
        & (np.fmin.reduce(whole) < 0)
        & (np.fmax.reduce(whole) <= 180)
    )
    turns = np.where(signed & (values > 180), -360, 0)
    filling = Filling(values + turns, (gaps > 0) & ~too_long & ~unknown, posteriors, turns)
    if fitted_here:
        _notice_wild(filling, notify)
    return filling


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
    given: Given, model: NPSEM, max_gap: str | None, seed: int | None
) -> list[np.ndarray]:
    """Return for each table its values (T, columns) where they fill a gap, and NaN elsewhere."""
    values, fitting = np.full(given.y.values.shape, np.nan), not model.is_fitted
    if given.y.values.isnan().any():
        if fitting:
            model = copy.deepcopy(model)
            model.fit(given, seed=seed, progress=False)
        filling = filling_of(given, model, max_gap, seed, fitting, warn_of_cautions)
        values = np.where(filling.filled, filling.values, np.nan)
    ends = np.cumsum([sum(map(len, table.sequences)) for table in given.tables])
    return [*map(_to_the_rows, given.tables, np.split(values, ends[:-1]))]


def _to_the_rows(table: Table, values: np.ndarray) -> np.ndarray:
    """Return fills for the cells that lack a value, from `values` at the table's steps."""
    assert table.source is not None
    source, observed = table.source, table.frame
    steps, rows = source.steps[source.steps >= 0], source.steps >= 0
    fills = np.full((len(rows), source.roles.width), np.nan)
    for place, name in enumerate(observed):
        column, seen = source.roles.values[name], observed[name].to_numpy()[steps]
        cells = source.grid.cells[column].to_numpy(np.float64, na_value=np.nan)[rows]
        # A row without a value may share its step with one that has it.
        lacking = np.isnan(seen) | np.isnan(
            blank_codes(cells, name, source.options.missing, lambda _: None)
        )
        found = np.where(np.isnan(seen), values[steps, place], seen)
        fills[rows, column] = np.where(lacking, found, np.nan)
    if not (rows.all() or source.options.where):
        warn(f"{(~rows).sum()} rows of y have no time, or a site without values, and stay empty.")
    if absent := len(observed) - len(np.unique(steps)):
        warn(
            f"The rows of y are not evenly spaced: {absent} steps of {table.step} have none. They "
            "count as gaps, but are not added. To have them filled, insert them with asfreq()."
        )
    return fills


def patched(item: Any, fills: np.ndarray) -> Any:
    """`fills` are (T, columns), in the order of the item as a frame, and NaN where it stays."""
    if isinstance(item, Tensor):
        values = torch.tensor(fills).view(item.shape)
        whole = values if item.is_floating_point() else values.nan_to_num().round()
        return item.where(values.isnan().to(item.device), whole.to(item))
    if isinstance(item, pd.Series):
        return _column(item, fills[:, 0])
    if isinstance(item, pd.DataFrame):
        result = item.copy()
        for column in _changed(fills):
            result.isetitem(column, _column(item.iloc[:, column], fills[:, column]))
        return result
    if library_of(item) == "xarray":
        return _xarray(item, fills)
    if is_table(item):
        return _table(item, fills)
    if isinstance(item, np.ndarray):
        return _array(item, fills)
    array = _array(as_array(item, "y"), fills)
    return type(item)(array.tolist()) if isinstance(item, list | tuple) else array


def _changed(fills: np.ndarray) -> list[int]:
    return np.flatnonzero(~np.isnan(fills).all(0)).tolist()


def _cast(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Whole numbers stop at the ends of their type, where they would wrap round."""
    if np.dtype(dtype).kind not in "iu":
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    return values.clip(limits.min, np.nextafter(float(limits.max), 0)).round().astype(dtype)


def _array(array: np.ndarray, fills: np.ndarray) -> np.ndarray:
    result, fills = array.copy(), fills.reshape(array.shape)
    if (places := ~np.isnan(fills)).any():
        if np.ma.isMaskedArray(result):
            result = np.ma.array(result, hard_mask=False)
        result[places] = _cast(fills[places], array.dtype)
    return result


def _column(column: pd.Series, fills: np.ndarray) -> pd.Series:
    if isinstance(column.dtype, pd.SparseDtype):
        return _column(column.sparse.to_dense(), fills).astype(column.dtype)
    result, places = column.copy(), np.flatnonzero(~np.isnan(fills))
    values: Any = fills[places]
    if column.dtype.kind in "iuf":
        values = _cast(values, getattr(column.dtype, "numpy_dtype", column.dtype))
    elif decimals := [cell for cell in column if isinstance(cell, Decimal) and cell.is_finite()]:
        digits = max(-int(cell.as_tuple().exponent) for cell in decimals)
        values = [Decimal(f"{value:.{max(digits, 0)}f}") for value in values]
    if len(places):
        result.iloc[places] = values
    return result


def _table(item: Any, fills: np.ndarray) -> Any:
    """Of polars or Arrow."""
    table, narwhals = as_narwhals(item), import_module("narwhals")
    for place in _changed(fills):
        column, rows = table[:, place], np.flatnonzero(~np.isnan(fills[:, place]))
        kind = column[:0].to_numpy().dtype if column.dtype.is_integer() else np.float64
        values = narwhals.new_series(
            column.name, _cast(fills[rows, place], kind), backend=table.implementation
        )
        table = table.with_columns(column.scatter(rows.tolist(), values.cast(column.dtype)))
    found = table.to_native()
    if library_of(item) == "pyarrow":
        return found if type(found) is type(item) else found.combine_chunks().to_batches()[0]
    if hasattr(item, "to_frame"):
        return found.to_series()
    return found.lazy() if hasattr(item, "collect") else found


def _xarray(item: Any, fills: np.ndarray) -> Any:
    result, first = copy.deepcopy(item), 0
    for name, array in series_in(item).items():
        own, first = fills[:, first : first + array[0].size], first + array[0].size
        filled = array.copy(data=_array(array.to_numpy(), own))
        if not hasattr(item, "data_vars"):
            return filled.transpose(*item.dims)
        result[name] = filled.transpose(*item[name].dims)
    return result


def impute(
    y: Any,
    covariates: Any = None,
    *,
    model: NPSEM | None = None,
    seed: int | None = None,
    time: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    max_gap: Any = None,
    angles: str | Sequence[str] = (),
    missing: float | Sequence[float] | None = None,
    every: str | None = None,
    how: str | Mapping[str, str] | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    duplicates: str | None = None,
    where: str | Sequence[str] | Mapping[str, Any] | None = None,
    month_first: bool | None = None,
) -> Any:
    """Fill the gaps of a series with what its measurements are expected to have been.

    Times, sites and codes for missing are read as the commands read them in a file: rows may come
    in any order, and absent ones count as gaps.

    Args:
        y: an array, a tensor, a pandas, polars, Arrow or xarray object, or a list of them, with NaN
            where missing. Columns that hold no numbers pass through, as do empty ones among many.
        covariates: (T, c), a table with dates of its own, or a list of them; or names of columns.
        model: a fitted one is used as it is, and of any other a copy is fitted. None is `NPSEM()`.
        seed: makes the result repeatable.
        time: the column or columns with the time, or "none" to take the rows as steps. None looks
            in the index, and then among the columns.
        by: the column, level or dimension whose labels are the sites of a long table; several
            of them; or "none".
        max_gap: longer gaps stay empty. A number of steps, or a duration such as "6h".
        angles: the columns that are degrees on a circle. Left out, they are found; or "none".
        missing: the codes for "missing". None finds them; an empty list allows none.
        every: the step, such as "1h", for uneven times. A gap takes the value of its step.
        how: "mean", "sum" or "last", or a dict by name: how finer covariates are taken to the step.
        timezone: the zone of times that name none.
        day_first: whether "01/02/2024" is in February.
        duplicates: "first", "last" or "mean", for different values at one time.
        where: "site=north", or a dict: the rows to fill. The others stay as they are.
        month_first: whether "01/02/2024" is in January.

    Returns:
        The same kind of object, with the same labels and types, and its observed values untouched.
    """
    model = NPSEM() if model is None else model
    known = model._known(model.is_fitted)
    with said_in_python():
        options = frame_options(
            time=time,
            by=by,
            every=every,
            missing=missing,
            angles=angles,
            how=how,
            timezone=timezone,
            day_first=day_first,
            duplicates=duplicates,
            where=where,
            month_first=month_first,
        )
        longest = None if max_gap is None else as_length(max_gap)
        given = read_given(
            y, covariates, replace(options, bridges=longest or True), known, filling=True
        )
        fills = fills_for(given, model, longest, seed)
    if (items := items_in(y, by)) is None:
        return patched(y, fills[0])
    parts = [patched(*pair) for pair in zip(items, fills, strict=True)]
    return _joined(y, parts, site_dimension(y, by))


def _joined(y: Any, parts: list[Any], dimension: Any) -> Any:
    if dimension is None:
        if isinstance(y, list | tuple):
            return type(y)(parts)
        return (torch if isinstance(y, Tensor) else np.ma if np.ma.isMaskedArray(y) else np).stack(
            parts
        )
    result = y.compute().copy(deep=True)
    for place, part in enumerate(parts):
        for name, array in series_in(part).items():
            whole = result[name] if hasattr(y, "data_vars") else result
            if dimension in whole.dims or not place:
                whole[{dimension: place} if dimension in whole.dims else {}] = array.variable
    return result
