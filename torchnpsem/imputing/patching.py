"""Writing filled values into a copy of what the user gave. All other cells stay untouched."""

import copy
from decimal import Decimal
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.data.containers import is_table, library_of, series_in
from torchnpsem.data.inputs import as_array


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
