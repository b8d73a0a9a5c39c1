"""What labelled inputs say beside their numbers: names, times, and which rows belong together."""

from typing import Any

import pandas as pd

from torchnpsem.data.clock import stamps_of
from torchnpsem.data.containers import as_pandas
from torchnpsem.errors import InputError, warn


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
        warn(
            f"The index of {role} begins at {own[0]} where {wanted[0]} is needed, and their labels "
            "differ, so rows are paired by position. Reindex to pair them by label."
        )
    return data


def is_labelled(option: Any) -> bool:
    items = as_items(option)
    parts = items if isinstance(items, list) else [items]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def paired_noise(option: Any, y: Any, names: list[str] | None, role: str) -> Any:
    """Put a labelled Q or R in the order of y's columns, and if it is per step, of its rows."""
    option, items = as_items(option), as_items(y)
    items = items if isinstance(items, list) else [items]
    if names is None and isinstance(items[0], pd.DataFrame):
        names = [*map(str, items[0].columns)]

    def by_name(table: Any, axis: int) -> Any:
        labels = table.axes[axis] if axis < table.ndim else []
        own = [*map(str, labels)] if axis or len(labels) == len(names or ()) else []
        found = names and set(names) <= set(own)
        return table.take([own.index(name) for name in names or ()], axis) if found else table

    if isinstance(option, list):
        option = [by_name(part, 1) if is_labelled(part) else part for part in option]
    elif (per_column := by_name(option := by_name(option, 1), 0)) is not option:
        return per_column.to_numpy()
    elif role == "Q" or len(option) < len(items[0]):
        return option
    indexes = [item.index if is_labelled(item) else None for item in items]
    return aligned(option, indexes, role)


def check_one_series(index: pd.Index | None, role: str) -> None:
    if not isinstance(index, pd.MultiIndex):
        return
    for time in range(index.nlevels):
        labels = index.get_level_values(time)
        others = [level for level in range(index.nlevels) if level != time]
        named = (
            time == index.nlevels - 1
            and labels.dtype.kind in "iuf"
            and index.levels[0].dtype.kind == "O"
        )
        # A level of hours beside one of dates names no site.
        hours = time == 0 and str(index.names[1]).casefold() in ("hour", "minute", "time")
        dated = stamps_of(labels) is not None and not hours
        if (dated or named) and labels.has_duplicates:
            levels = [index.names[level] or level for level in others]
            raise InputError(
                f"{role} has a MultiIndex with several series over the same times. Pass a list: "
                f"[part.droplevel({levels}) for _, part in {role}.groupby(level={levels})]."
            )
