"""The arguments of `model(x, covariates)`, and the covariates of a forecast."""

from typing import Any

import torch
from torch import Tensor

from torchnpsem.data.encoding import Encoder
from torchnpsem.errors import InputError
from torchnpsem.io.containers import as_items, has_labels, stamps_of


def read_rows(encoder: Encoder, x: Tensor, covariates: Any) -> tuple[Tensor, Tensor]:
    """Return states (n, d) and each one's history of covariates (n, 1 + lags, c)."""
    encoder.check_covariates_given(covariates)
    size, count, lags = len(encoder.states), encoder.covariate_count, encoder.lags
    if x.ndim == 0 or (x.shape[-1] != size and (size > 1 or x.ndim > 1)):
        raise InputError(f"x must have the shape (n, {size}), not {tuple(x.shape)}.")
    states = x.reshape(-1, size)
    if covariates is None:
        return states, states.new_empty(len(states), 1 + lags, 0)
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


def split_off_future(y: Any, covariates: Any, steps: int, timed: bool) -> tuple[Any, Any]:
    """Cut covariates that have so many rows more than y, unless they are joined on time."""
    items, covariates = as_items(y), as_items(covariates)
    listed = isinstance(items, list | tuple) and getattr(items[0], "ndim", 0) > 0
    pairs = list(zip(items, covariates, strict=False)) if listed else [(items, covariates)]
    dated = [stamps_of(rows.index) is not None if has_labels(rows) else False for _, rows in pairs]
    joined = timed and all(dated) and has_labels(pairs[0][0])
    if (
        joined
        or isinstance(covariates, str)
        or any(len(rows) != len(own) + steps for own, rows in pairs)
    ):
        return covariates, None
    ordered = [
        rows.sort_index() if own else rows for (_, rows), own in zip(pairs, dated, strict=True)
    ]
    parts = [getattr(rows, "iloc", rows) for rows in ordered]
    past, future = [part[:-steps] for part in parts], [part[-steps:] for part in parts]
    return (past, future) if listed else (past[0], future[0])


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
    rows = x.shape[0] if whole else x.numel() // size
    long = (
        covariates is not None and covariates.ndim == 3 and covariates.shape[::2] == (rows, count)
    )
    states, past = read_rows(
        encoder, x[:, -1] if whole else x, covariates[:, -1] if long else covariates
    )
    history = x if whole else states.unsqueeze(1).expand(-1, order, -1)
    return history, covariates if long else past, (rows, size) if whole else tuple(x.shape)
