"""Filling the gaps of whatever is given, and handing back the same kind of thing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.containers import (
    batch_dimension,
    library_of,
    series_in,
)
from torchnpsem.data.inputs import check_sequences, is_sequence
from torchnpsem.data.labels import as_items
from torchnpsem.errors import InputError
from torchnpsem.imputing.patching import patched
from torchnpsem.imputing.rows import fills_for, usual_time
from torchnpsem.io.frames import in_python_words
from torchnpsem.model import NPSEM
from torchnpsem.tables.clock import as_length
from torchnpsem.tables.options import ReadOptions, as_conditions, as_names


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
