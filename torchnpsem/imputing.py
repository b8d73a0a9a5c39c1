"""Filling the gaps of whatever is given, and handing back the same kind of thing."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchnpsem.core.runtime import host
from torchnpsem.data.inputs import as_array, read_sequences
from torchnpsem.data.labels import as_items, time_dimension
from torchnpsem.model import NPSEM
from torchnpsem.results.posterior import Posterior


def impute(
    y: Any, covariates: Any = None, *, model: NPSEM | None = None, seed: int | None = None
) -> Any:
    """Fill the gaps of a series with what its measurements are expected to have been.

    Args:
        y: an array, a tensor, a pandas, polars or xarray object, or a list of them, with NaN where
            missing. Columns that hold no numbers pass through, as do empty ones among many.
        covariates: (T, c) without holes, or a list of them.
        model: a fitted one is used as it is, and of any other a copy is fitted. None is `NPSEM()`.
        seed: makes the result repeatable.

    Returns:
        The same kind of object, with the same labels and types, and its observed values untouched.
    """
    items = as_items(y)
    listed = isinstance(items, list | tuple) and all(getattr(item, "ndim", 0) for item in items)
    parts = [_numeric(item) for item in (items if listed else [items])]
    given = parts if listed else parts[0]
    sequences = read_sequences(given, "y")
    if not sequences.values.isnan().any():
        return y.clone() if isinstance(y, Tensor) else copy.deepcopy(y)
    # Of a column that was never seen, not even the units are known.
    unknown = sequences.values.isnan().all(0).numpy() & (model is None or not model.is_fitted)
    if model is None or not model.is_fitted:
        model = NPSEM() if model is None else copy.deepcopy(model)
        model.fit(given, covariates, seed=seed, progress=False)
    found = model.file_units.smooth(given, covariates, seed=seed)
    fillings = [
        _filling(*pair, unknown) for pair in zip(parts, found if listed else [found], strict=True)
    ]
    if isinstance(y, list | tuple) and listed:
        return type(y)(map(_filled, y, fillings))
    return _filled(y, np.stack([np.asarray(part) for part in fillings]) if listed else fillings[0])


def _numeric(item: Any) -> Any:
    if not isinstance(item, pd.DataFrame):
        return item
    return item.loc[:, [dtype.kind in "iuf" for dtype in item.dtypes]]


def _filling(part: Any, posterior: Posterior, unknown: np.ndarray) -> Any:
    assert posterior.observation_mean is not None
    means, names = host(posterior.observation_mean), posterior.observation_names
    means = np.where(unknown, np.nan, means) if unknown.any() else means
    if not isinstance(part, pd.DataFrame):
        return means
    # A model may know fewer columns than the frame has, and in another order.
    own = {str(name): name for name in part}
    return pd.DataFrame(
        means, columns=[own[name] for name in names] if set(names) <= set(own) else part.columns
    )


def _filled(item: Any, filling: Any) -> Any:
    library = type(item).__module__.partition(".")[0]
    if isinstance(item, Tensor):
        return item.where(~item.isnan(), torch.tensor(filling).to(item).view(item.shape))
    if isinstance(item, pd.Series):
        values = np.ravel(filling).round() if item.dtype.kind in "iu" else np.ravel(filling)
        return (
            item.mask(item.isna(), pd.array(values).astype(item.dtype))
            if item.hasnans
            else item.copy()
        )
    if isinstance(item, pd.DataFrame) or hasattr(item, "data_vars"):
        result = item.copy()
        for name in filling:
            result[name] = _filled(item[name], filling[name].to_numpy())
        return result
    if library == "polars":
        if hasattr(item, "with_columns"):
            return item.with_columns(_filled(item[name], filling[name]) for name in filling)
        values = np.ravel(filling) if item.dtype.is_float() else np.ravel(filling).round()
        known = item.fill_nan(None) if item.dtype.is_float() else item
        return known.fill_null(type(item)(values).cast(item.dtype))
    if library == "xarray":
        time = time_dimension(item)
        batch = [d for d in item.dims if d != time][: item.ndim == 3]
        ordered = item.transpose(*batch, time, ...)
        return ordered.copy(data=_filled(ordered.values, filling)).transpose(*item.dims)
    values = as_array(item, "y")
    result = np.where(np.isnan(values), np.reshape(filling, values.shape), values)
    if not isinstance(item, np.ndarray):
        return type(item)(result.tolist())
    result = (result.round() if item.dtype.kind in "iu" else result).astype(item.dtype)
    return np.ma.array(result) if np.ma.isMaskedArray(item) else result
