"""The arguments of `model(x, covariates)`, and the covariates of a forecast."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchnpsem.data.clock import following_index
from torchnpsem.data.encoding import Data, Encoder
from torchnpsem.data.inputs import read_covariates
from torchnpsem.errors import InputError
from torchnpsem.io.containers import aligned, as_array, as_items, comparable


def read_rows(encoder: Encoder, x: Tensor, covariates: Any) -> tuple[Tensor, Tensor]:
    """Return states (n, d) and each one's history of covariates (n, 1 + lags, c)."""
    encoder.check_covariates_given(covariates)
    size, count, lags = len(encoder.states), encoder.covariate_count, encoder.lags
    if x.ndim == 0 or (x.shape[-1] != size and (size > 1 or x.ndim > 1)):
        raise InputError(f"x must have the shape (n, {size}), not {tuple(x.shape)}.")
    states = x.reshape(-1, size)
    if covariates is None:
        return states, states.new_empty(len(states), 1 + lags, 0)
    if not isinstance(covariates, Tensor):
        covariates = torch.tensor(as_array(covariates, "covariates"))
    shapes = [(len(states), count), (len(states), 1 + lags, count)]
    if covariates.shape not in [*shapes, (len(states) * count,)]:
        raise InputError(f"covariates must have the shape {shapes[0]} or {shapes[1]}.")
    return states, covariates.reshape(len(states), -1, count).expand(-1, 1 + lags, -1)


def standardize_rows(
    encoder: Encoder, states: Tensor, history: Tensor, like: Tensor
) -> tuple[Tensor, Tensor]:
    differences = (history[:, -1:] - history[:, :-1].flip(1)).flatten(1)
    features = encoder.features.standardize(torch.cat([history[:, -1], differences], 1))
    return encoder.states.standardize(states).to(like), features.to(like)


def split_off_future(y: Any, covariates: Any, steps: int) -> tuple[Any, Any]:
    y, covariates = as_items(y), as_items(covariates)
    listed = isinstance(y, list | tuple) and getattr(y[0], "ndim", 0) > 0
    pairs = list(zip(y, covariates, strict=False)) if listed else [(y, covariates)]
    if all(_cover(values, rows, steps) for values, rows in pairs):
        return covariates, covariates  # Each part is picked by its labels.
    if any(len(rows) != len(values) + steps for values, rows in pairs):
        raise InputError(
            f"A forecast needs the covariates of the {steps} future steps too. Pass them as "
            f"future_covariates=, or give covariates {steps} rows more than y."
        )
    dated = [isinstance(getattr(rows, "index", None), pd.DatetimeIndex) for _, rows in pairs]
    ordered = [
        rows.sort_index() if timed else rows for (_, rows), timed in zip(pairs, dated, strict=True)
    ]
    parts = [getattr(rows, "iloc", rows) for rows in ordered]
    past, future = [part[:-steps] for part in parts], [part[-steps:] for part in parts]
    return (past, future) if listed else (past[0], future[0])


def _cover(y: Any, covariates: Any, steps: int) -> bool:
    """Whether both have dates, and the covariates those of y and of the steps after it."""
    if not all(isinstance(part, pd.Series | pd.DataFrame) for part in (y, covariates)):
        return False
    past, own = comparable(y.index), comparable(covariates.index)
    if not past.dtype.kind == own.dtype.kind == "M" or not own.is_unique:
        return False
    return bool(
        past.isin(own).all() and comparable(following_index(y.index, len(y), steps)).isin(own).all()
    )


def with_futures(
    encoder: Encoder, data: Data, steps: int, covariates: Any
) -> Iterator[tuple[Data, Tensor | None]]:
    """Yield each sequence, with its covariates (steps, c) for the steps that follow it."""
    encoder.check_covariates_given(covariates)
    count, future = len(data.y.lengths), None
    if covariates is not None:
        names, width = encoder.covariate_names, encoder.covariate_count
        known = data.y if data.y.indexes[0] is not None else data.covariates or data.y
        ahead = [
            None if index is None else following_index(index, len(index), steps)
            for index in known.indexes
        ]
        covariates = aligned(covariates, ahead, "future_covariates")
        future = read_covariates(covariates, [steps] * count, names, width).values
        encoder.check_range(future)
    for position in range(count):
        yield (
            data.sequence(position),
            None if future is None else future[position * steps :][:steps],
        )


def read_histories(
    encoder: Encoder, order: int, x: Tensor, covariates: Any
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Return histories (n, order, d), those of the covariates (n, L, c), and the result's shape."""
    size, count = len(encoder.states), encoder.covariate_count
    whole = x.ndim == 3 and x.shape[1:] == (order, size)
    if not whole and x.ndim == 3 and x.shape[1] > 1:
        raise InputError(
            f"x must have the shape (n, {order}, {size}), since the model's order is {order}, or "
            f"(n, {size}) for a steady history, not {tuple(x.shape)}."
        )
    if covariates is not None and not isinstance(covariates, Tensor):
        covariates = torch.tensor(as_array(covariates, "covariates"))
    rows = x.shape[0] if whole else x.numel() // size
    long = (
        covariates is not None and covariates.ndim == 3 and covariates.shape[::2] == (rows, count)
    )
    states, past = read_rows(
        encoder, x[:, -1] if whole else x, covariates[:, -1] if long else covariates
    )
    history = x if whole else states.unsqueeze(1).expand(-1, order, -1)
    return history, covariates if long else past, (rows, size) if whole else tuple(x.shape)
