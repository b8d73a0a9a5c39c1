"""Other libraries' arrays and tables, and what they say beside their numbers.

That is names, times, which rows belong together, and which values are only limits of detection.
None of those libraries is imported, but for pandas.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import is_date
from torchnpsem.io.dates import parse_texts
from torchnpsem.io.options import ReadOptions


def library_of(item: Any) -> str:
    return type(item).__module__.partition(".")[0]


def as_pandas(item: Any) -> Any:
    """Turn polars, Arrow and xarray objects into pandas ones, with their time as the index."""
    if library_of(item) == "xarray":
        return _from_xarray(item)
    if library_of(item) not in ("polars", "pyarrow") or not is_table(item):
        return item
    frame = columns_of(item)
    times = [name for name, kind in frame.dtypes.items() if kind.kind in "Mm"]
    return frame.set_index(times[0]) if times else frame


def is_table(item: Any) -> bool:
    return library_of(item) == "polars" or hasattr(item, "column_names")


def as_narwhals(table: Any) -> Any:
    """Return a polars or Arrow table, or series, as an eager frame."""
    table = import_module("pyarrow").table(table) if library_of(table) == "pyarrow" else table
    table = import_module("narwhals").from_native(table, allow_series=True)
    table = table.to_frame() if hasattr(table, "to_frame") else table
    return table.lazy().collect()


def columns_of(table: Any) -> pd.DataFrame:
    """Return a polars or Arrow table as it stands. polars' own `to_pandas` would need Arrow."""
    columns = {}
    for column in as_narwhals(table).iter_columns():
        columns[column.name] = values = pd.Series(column.to_numpy())
        if zone := getattr(column.dtype, "time_zone", None):
            columns[column.name] = pd.to_datetime(values, utc=True).dt.tz_convert(zone)
    return pd.DataFrame(columns)


def time_dimension(item: Any) -> Any:
    names = list(item.dims)
    dated = [d for d in names if item[d].dtype.kind in "Mm" or str(d).casefold() == "time"]
    dated += [part.dims[0] for part in item.coords.values() if _is_dated(part)]
    return (dated or names[len(names) == 3 :])[0]


def batch_dimension(item: Any) -> Any:
    """An array of three dimensions is several sequences, along the first that is not time."""
    if getattr(item, "ndim", 0) != 3:
        return None
    return next(name for name in item.dims if name != time_dimension(item))


def series_in(item: Any) -> dict[Any, Any]:
    """Return the variables that lie along time, each with time first."""
    time = time_dimension(item)
    arrays = item.data_vars if hasattr(item, "data_vars") else {item.name: item}
    flags = {name for part in arrays.values() for name in _flags_of(part, arrays)}
    return {
        name: part.transpose(time, ...)
        for name, part in arrays.items()
        if time in part.dims and name not in flags
    }


def _flags_of(array: Any, variables: Mapping[str, Any]) -> list[str]:
    names = str(array.attrs.get("ancillary_variables", "")).split()
    return [
        name for name in names if name in variables and "flag_meanings" in variables[name].attrs
    ]


def _from_xarray(item: Any) -> Any:
    if (batch := batch_dimension(item)) is not None:
        return [as_pandas(part) for part in item.transpose(batch, ...)]
    time, parts = time_dimension(item), []
    if getattr(item, "ndim", 0) > 3 and item.size == item.sizes[time]:  # one point of a grid
        item = item.squeeze([name for name in item.dims if name != time], drop=True)
    dated = [part for part in item.coords.values() if _is_dated(part) and part.dims == (time,)]
    own = item.get_index(time)
    index = own if own.dtype.kind in "Mm" or not dated else dated[0].to_index()
    for name, array in series_in(item).items():
        values = _valid(array)
        for flags in (
            item[own].broadcast_like(array)
            for own in _flags_of(array, getattr(item, "data_vars", {}))
        ):
            values = np.where(flagged_bad(flags.to_numpy(), flags.attrs), np.nan, values)
        values = values.reshape(len(index), -1)
        labels = [*map(array.get_index, array.dims[1:])]
        if not hasattr(item, "data_vars") and array.ndim < 3:
            return (
                pd.DataFrame(values, index, *labels)
                if labels
                else pd.Series(values[:, 0], index, name=name)
            )
        names = [name or "value"]
        if values.shape[1] > 1:
            points = pd.MultiIndex.from_product(labels)
            names = [f"{names[0]}[{', '.join(map(str, point))}]" for point in points]
        parts.append(pd.DataFrame(values, columns=names))
    return pd.concat(parts, axis=1).set_axis(index)


BAD_QUALITY = re.compile(
    r"(?<!not_)(?<!no_)(bad|fail|missing|invalid|erroneous|reject)", re.IGNORECASE
)


def flagged_bad(flags: np.ndarray, stated: Mapping[str, Any]) -> np.ndarray:
    """Say where a CF variable of quality flags, with these attributes, calls a value bad."""
    bad, flags = np.zeros(flags.shape, bool), np.nan_to_num(flags.astype(float), nan=-1).astype(int)
    meanings = str(stated.get("flag_meanings", "")).split()
    values, masks = (
        re.findall(r"-?\d+", x) if isinstance(x := stated.get(name, ""), str) else np.ravel(x)
        for name in ("flag_values", "flag_masks")
    )
    for meaning, value, mask in zip(
        meanings,
        values if len(values) else masks,
        masks if len(masks) else repeat(-1),
        strict=False,
    ):
        if BAD_QUALITY.search(meaning):
            bad |= (flags >= 0) & (flags & int(mask) == int(value))
    return bad


def _is_dated(coordinate: Any) -> bool:
    return coordinate.ndim == 1 and coordinate.dtype.kind == "M"


def _valid(array: Any) -> np.ndarray:
    """xarray applies a file's fill value, but not its valid range."""
    values, stated = array.to_numpy(), array.attrs
    ends = stated.get("valid_range", [stated.get(f"valid_{end}") for end in ("min", "max")])
    for end, side in zip(np.ravel(ends), (-1, 1), strict=False):
        if values.dtype.kind not in "fiu" or not isinstance(end, int | float | np.number):
            continue
        # Of packed values the range is stated as they are stored.
        packed = array.encoding if isinstance(end, int | np.integer) else {}
        scale = packed.get("scale_factor", 1)
        end = (float(end) + side / 2 * (scale != 1)) * scale + packed.get("add_offset", 0)
        if (outside := side * (values - end) > 0).any():
            values = np.where(outside, np.nan, values)
    return values


def as_array(item: Any, role: str) -> np.ndarray:
    """Return float32 or float64 numbers, with NaN for whatever is masked."""
    item = as_pandas(item)
    if hasattr(item, "detach"):
        item = item.detach().cpu()
        item = (item.float() if item.is_floating_point() and item.itemsize < 4 else item).numpy()
    if isinstance(item, pd.Series):
        item = item.to_frame()
    if isinstance(item, pd.DataFrame):
        if any(dtype.kind == "O" for dtype in item.dtypes):
            item = item.apply(as_numbers)
        for name, dtype in item.dtypes.items():
            if dtype.kind not in "biuf":
                raise InputError(
                    f"Column {name!r} of {role} holds {dtype}, not numbers. Drop it, convert "
                    "it with pandas.to_numeric, or make it the index if it is the time."
                )
        single = all(dtype == np.float32 for dtype in item.dtypes)
        return item.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    try:
        array = np.ma.asarray(item)
        if item is None or array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {type(item).__name__} of {array.dtype}")
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        return np.ma.filled(array.astype(dtype), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{role} is not an array of real numbers ({error}). Pass a tensor, an array, a "
            "Series or a DataFrame."
        ) from error


def as_numbers(column: pd.Series) -> pd.Series:
    """Convert objects that are numbers, such as a database's decimals. Text stays as it is."""
    if column.dtype.kind != "O":
        return column
    kind = pd.api.types.infer_dtype(column.dropna().to_numpy(object))
    if kind not in ("decimal", "floating", "integer", "mixed-integer-float"):
        return column
    return column.astype(object).where(column.notna(), np.nan).astype(np.float64)


def stamps_of(index: pd.Index | None) -> pd.DatetimeIndex | None:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.TimedeltaIndex):
        index = pd.Timestamp(0) + index
    elif index is not None and index.inferred_type == "date":
        index = pd.DatetimeIndex(index)
    elif index is not None and index.inferred_type == "string" and is_date(str(index[:1].max())):
        with suppress(InputError):  # Text that could be read in two ways is no time.
            times = parse_texts(pd.Series(index, dtype="string"), ReadOptions(), lambda _: None)
            index = pd.DatetimeIndex(times.values, tz="UTC" if times.in_utc else None)
    return index if isinstance(index, pd.DatetimeIndex) and not index.hasnans else None


def as_items(data: Any) -> Any:
    """Return one sequence, or a list of them: a batch (B, T, p) is such a list."""
    data = as_pandas(data)
    if getattr(data, "ndim", 0) == 3:
        return list(data)
    return [as_pandas(item) for item in data] if isinstance(data, list | tuple) else data


def comparable(index: pd.Index) -> pd.Index:
    """Times are the same whether they are written as text, dates or periods."""
    stamps = None if isinstance(index, pd.TimedeltaIndex) else stamps_of(index)
    return index if stamps is None else stamps


def aligned(data: Any, indexes: list[pd.Index | None], role: str) -> Any:
    """Put rows in the order of y's, where both carry labels of one kind."""
    data = as_items(data)
    if isinstance(data, list) and len(data) == len(indexes):
        return [aligned(item, [index], role) for item, index in zip(data, indexes, strict=True)]
    known = [index for index in indexes if index is not None]
    if len(known) < len(indexes) or not isinstance(data, pd.Series | pd.DataFrame):
        return data
    wanted, own = comparable(known[0].append(known[1:])), comparable(data.index)
    if own.equals(wanted):
        return data
    counted = any(index.equals(pd.RangeIndex(len(index))) for index in (own, known[0]))
    if own.dtype.kind != wanted.dtype.kind or (
        counted and len(own) == len(wanted) and not own.isin(wanted).all()
    ):
        return data
    if own.is_unique and wanted.isin(own).all() and (len(own) == len(wanted) or not counted):
        return data.iloc[own.get_indexer(wanted)]
    if len(own) == len(wanted):
        raise InputError(
            f"The index of {role} begins at {own[0]} where {wanted[0]} is needed, and their labels "
            "differ. Give it those labels; or to pair the rows by position, pass an array."
        )
    return data


def has_labels(item: Any) -> bool:
    return (
        isinstance(item, pd.Series | pd.DataFrame) or library_of(item) == "xarray" or is_table(item)
    )


def is_labelled(option: Any) -> bool:
    items = as_items(option)
    parts = items if isinstance(items, list) else [items]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def paired_noise(
    option: Any, indexes: list[pd.Index | None], rows: int, names: list[str] | None, role: str
) -> Any:
    """Put a labelled Q or R in the order of y's columns, and if it is per step, of its rows.

    The first sequence has so many `rows`.
    """
    option = as_items(option)

    def by_name(table: Any, axis: int) -> Any:
        labels = table.axes[axis] if axis < table.ndim else []
        own = [*map(str, labels)] if axis or len(labels) == len(names or ()) else []
        found = names and set(names) <= set(own)
        return table.take([own.index(name) for name in names or ()], axis) if found else table

    if isinstance(option, list):
        option = [by_name(part, 1) if is_labelled(part) else part for part in option]
    elif (per_column := by_name(option := by_name(option, 1), 0)) is not option:
        return per_column.to_numpy()
    elif role == "Q" or len(option) < rows:
        return option
    return aligned(option, indexes, role)


KEY = "torchnpsem.censored"


class Marks:
    """By label, so that they hold for any rows and columns cut from the table."""

    def __init__(self, sides: pd.DataFrame) -> None:
        self.sides = sides.rename(columns=str)

    def __deepcopy__(self, memo: Any) -> "Marks":
        return self  # pandas copies a table's attributes at every step


def censored(y: pd.DataFrame | pd.Series, below: Any = False, above: Any = False) -> Any:
    """Mark values as detection limits: what was measured lies below them, or above.

    Args:
        y: a table that holds the limit in the place of each such value.
        below: where a value means "less than": booleans of the shape of y.
        above: where it means "more than".

    Returns:
        A copy of y, which `fit`, `smooth`, `filter`, `forecast` and `impute` read accordingly.
    """
    if not isinstance(y, pd.DataFrame | pd.Series) or not y.index.is_unique:
        raise InputError("censored needs a DataFrame or a Series whose index has no repeats.")
    masks = [np.asarray(mask) for mask in (below, above)]
    if any(mask.dtype != bool or mask.shape not in ((), y.shape) for mask in masks):
        raise InputError(f"below and above must be booleans of the shape of y, {y.shape}.")
    table, marked = pd.DataFrame(y), y.copy()
    sides = np.broadcast_to(masks[1].astype(np.int8) - masks[0], y.shape).reshape(table.shape)
    marked.attrs[KEY] = Marks(pd.DataFrame(sides, table.index, table.columns))
    return marked


def censored_in(items: list[Any], names: list[str] | None) -> np.ndarray | None:
    """Return the marks (T, p) of some sequences end to end, if any value has one."""
    if not any(KEY in getattr(item, "attrs", ()) for item in items):
        return None
    parts = []
    for item in items:
        table = pd.DataFrame(item)
        marks, own = getattr(item, "attrs", {}).get(KEY), [*map(str, table.columns)]
        sides = pd.DataFrame() if marks is None else marks.sides
        columns = names if names and set(names) <= set(own) else own
        parts.append(sides.reindex(index=table.index, columns=columns, fill_value=0))
    found = np.concatenate(parts, dtype=np.float64)
    return found if found.any() else None
