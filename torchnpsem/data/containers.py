"""Other libraries' tables as pandas objects. None of those libraries is imported."""

from typing import Any

import numpy as np
import pandas as pd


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


def columns_of(table: Any) -> pd.DataFrame:
    """Return a polars or Arrow table as it stands."""
    if library_of(table) == "pyarrow":
        return table.to_pandas(date_as_object=False, ignore_metadata=True)
    table = table.to_frame() if hasattr(table, "to_frame") else table
    table = table.collect() if hasattr(table, "collect") else table
    frame = pd.DataFrame({column.name: column.to_numpy() for column in table})
    for column in table:
        if zone := getattr(column.dtype, "time_zone", None):
            frame[column.name] = frame[column.name].dt.tz_localize("UTC").dt.tz_convert(zone)
    return frame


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
    return {name: part.transpose(time, ...) for name, part in arrays.items() if time in part.dims}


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
        values, labels = (
            _valid(array).reshape(len(index), -1),
            [*map(array.get_index, array.dims[1:])],
        )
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
