"""`impute`: filling the gaps of whatever is given, and handing back the same kind of thing.

The filled values are written into a copy. All other cells stay as they were.
"""

import copy
from collections.abc import Mapping, Sequence
from decimal import Decimal
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.api.filling import fills_for, usual_time
from torchnpsem.api.npsem import NPSEM
from torchnpsem.data.inputs import check_sequences, is_sequence
from torchnpsem.errors import InputError
from torchnpsem.io.containers import (
    as_array,
    as_items,
    batch_dimension,
    is_table,
    library_of,
    series_in,
)
from torchnpsem.io.frames import in_python_words
from torchnpsem.io.options import ReadOptions, as_conditions, as_names
from torchnpsem.io.ticks import as_length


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
        return (_polars if library_of(item) == "polars" else _arrow)(item, fills)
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


def _polars(item: Any, fills: np.ndarray) -> Any:
    if hasattr(item, "collect"):
        return _polars(item.collect(), fills).lazy()
    if hasattr(item, "with_columns"):
        return item.with_columns(_polars(item.to_series(c), fills[:, [c]]) for c in _changed(fills))
    kind = item.clear().to_numpy().dtype if item.dtype.is_integer() else np.float64
    values = type(item)(_cast(np.nan_to_num(fills[:, 0]), kind)).cast(item.dtype)
    return item.zip_with(type(item)(np.isnan(fills[:, 0])), values)


def _arrow(table: Any, fills: np.ndarray) -> Any:
    arrow, compute = import_module("pyarrow"), import_module("pyarrow.compute")
    for column in _changed(fills):
        field, kept = table.schema.field(column), np.isnan(fills[:, column])
        kind = field.type.to_pandas_dtype() if arrow.types.is_integer(field.type) else np.float64
        values = arrow.array(_cast(np.nan_to_num(fills[:, column]), kind)).cast(field.type, False)
        table = table.set_column(column, field, compute.if_else(kept, table[column], values))
    return table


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
        by: the column, level or dimension whose labels are the sites of a long table.
        max_gap: longer gaps stay empty. A number of steps, or a duration such as "6h".
        angles: the columns that are degrees on a circle.
        missing: the codes for "missing". None finds them, and warns; an empty list allows none.
        every: the step, such as "1h", for uneven times. A gap takes the value of its step.
        how: "mean", "sum" or "last", or a dict by name: how finer covariates are taken to the step.
        timezone: the zone of times that name none.
        day_first: whether "01/02/2024" is in February.
        duplicates: "first", "last" or "mean", for different values at one time.

    Returns:
        The same kind of object, with the same labels and types, and its observed values untouched.
    """
    model = NPSEM() if model is None else model
    dimension = None
    if library_of(y) == "xarray":
        dimension = by if isinstance(by, str) and by in y.dims else batch_dimension(y)
    items = _sequences_in(y, dimension)
    try:
        options = ReadOptions(
            as_names(time) or usual_time(model),
            every,
            as_names(missing),
            day_first,
            duplicates=duplicates,
            by=None if by is None or by == dimension else ",".join(as_names(by) or ()),
            timezone=timezone,
            how=as_conditions(how),
            angles=(*model.units.angles, *(as_names(angles) or ())),
            every_row=True,
            bridges=True if max_gap is None else as_length(max_gap),
        )
        fills = fills_for(items or [y], _for_each(covariates, items), model, options, seed)
    except InputError as error:
        error.args = (in_python_words(str(error)),)
        raise
    if items is None:
        return patched(y, fills[0])
    parts = [patched(*pair) for pair in zip(items, fills, strict=True)]
    return _joined(y, parts, dimension)


def _sequences_in(y: Any, dimension: Any) -> list[Any] | None:
    """Return None for a single one."""
    if dimension is not None:
        return [y.isel({dimension: place}) for place in range(y.sizes[dimension])]
    if library_of(y) != "xarray" and getattr(y, "ndim", 0) == 3:
        return list(y)
    if isinstance(y, list | tuple) and any(map(is_sequence, items := as_items(y))):
        check_sequences(items, "y")
        return list(y)
    return None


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


def _for_each(covariates: Any, items: list[Any] | None) -> list[Any]:
    given = [covariates] if isinstance(covariates, str) else as_items(covariates)
    count = len(items or [None])
    if not isinstance(given, list) or not any(map(is_sequence, given)):
        return [given] * count
    if len(given) != count:
        raise InputError(
            f"There are {len(given)} arrays of covariates for {count} sequence(s). Give one each."
        )
    return given
