"""What labelled inputs say beside their numbers: names, times, and which rows belong together."""

from typing import Any

import pandas as pd

from torchnpsem.errors import InputError, warn


def as_pandas(item: Any) -> Any:
    """Turn polars and xarray objects into pandas ones. Neither library is imported."""
    library = type(item).__module__.partition(".")[0]
    if library == "polars":
        table = item.to_frame() if hasattr(item, "to_frame") else item
        table = table.collect() if hasattr(table, "collect") else table
        frame = pd.DataFrame({column.name: column.to_numpy() for column in table})
        times = [column.name for column in table if column.dtype.is_temporal()]
        return frame.set_index(times[0]) if times else frame
    if library == "xarray":
        if hasattr(item, "data_vars"):
            return item.to_dataframe()[list(item.data_vars)]
        time = time_dimension(item)
        if item.ndim == 3:
            return [
                as_pandas(part)
                for part in item.transpose(next(d for d in item.dims if d != time), ...)
            ]
        converted = item.transpose(time, ...).to_pandas()
        return converted.rename(item.name) if item.ndim == 1 else converted
    return item


def time_dimension(array: Any) -> Any:
    dated = [d for d in array.dims if array[d].dtype.kind in "Mm" or str(d).casefold() == "time"]
    return (dated or array.dims[array.ndim == 3 :])[0]


def as_items(data: Any) -> Any:
    """Return one sequence, or a list of them: a batch (B, T, p) is such a list."""
    data = as_pandas(data)
    if getattr(data, "ndim", 0) == 3:
        return list(data)
    return [as_pandas(item) for item in data] if isinstance(data, list | tuple) else data


def aligned(data: Any, indexes: list[pd.Index | None], role: str) -> Any:
    """Put rows in the order of y's, where both carry labels of one kind."""
    data = as_items(data)
    if isinstance(data, list) and len(data) == len(indexes):
        return [aligned(item, [index], role) for item, index in zip(data, indexes, strict=True)]
    wanted, own = indexes[0], getattr(data, "index", None)
    if len(indexes) > 1 or wanted is None or not isinstance(own, pd.Index) or own.equals(wanted):
        return data
    counted = any(index.equals(pd.RangeIndex(len(index))) for index in (own, wanted))
    if own.dtype.kind != wanted.dtype.kind or (
        counted and len(own) == len(wanted) and not own.isin(wanted).all()
    ):
        return data
    if own.is_unique and wanted.isin(own).all() and (len(own) == len(wanted) or not counted):
        return data.loc[wanted]
    if len(own) == len(wanted):
        warn(
            f"The index of {role} begins at {own[0]} and that of y at {wanted[0]}, and their "
            "labels "
            "differ, so rows are paired by position. Reindex to pair them by label."
        )
    return data


def check_one_series(index: pd.Index | None, role: str) -> None:
    if not isinstance(index, pd.MultiIndex):
        return
    for time in range(index.nlevels):
        labels = index.get_level_values(time)
        others = [level for level in range(index.nlevels) if level != time]
        dated = labels.dtype.kind == "M" or isinstance(labels, pd.PeriodIndex)
        named = (
            time == index.nlevels - 1
            and labels.dtype.kind in "iuf"
            and index.levels[0].dtype.kind == "O"
        )
        if (
            (dated or named)
            and labels.has_duplicates
            and any(index.get_level_values(level).dtype.kind == "O" or time for level in others)
        ):
            raise InputError(
                f"{role} has a MultiIndex with several series over the same times. Pass a list: "
                f"[part.droplevel({others}) for _, part in {role}.groupby(level={others})]."
            )
