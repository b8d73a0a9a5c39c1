"""From standardised summaries on the device back to the user's sequences, units and index."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchnpsem.core.inputs import Sequences
from torchnpsem.core.posterior import Posterior
from torchnpsem.core.runtime import chunks, placed
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.smoothing import Summary


def column_names(model: Estimates) -> tuple[list[str], list[str]]:
    """Return the names of the state's components and of the observed columns."""
    encoder = model.encoder
    given, width = encoder.notes["names"], len(encoder.observations)
    if model.H is None:
        names = given or _numbered("x", width)
        return names, names
    observed = given or _numbered("y", width)
    states = _numbered("x", len(encoder.states))
    return _numbered("state", len(states)) if set(states) & set(observed) else states, observed


def posteriors(model: Estimates, summary: Summary, y: Sequences) -> list[Posterior]:
    def place(values: Tensor) -> Tensor:
        return placed(values, model.device, y.dtype)

    scale, (names, observation_names) = model.encoder.states, column_names(model)
    mean, std = place(scale.restore(summary.mean)), place(summary.variance.sqrt() * scale.spread)
    runs = chunks(len(summary.samples), summary.mean.numel(), model.device)
    samples = torch.cat([place(scale.restore(summary.samples[run])) for run in runs])
    outlying, results, first = summary.outlier_probability, [], 0
    for length, index in zip(y.lengths, y.indexes, strict=True):
        steps, first = slice(first, first + length), first + length
        results.append(
            Posterior(
                mean[steps],
                std[steps],
                samples[:, steps],
                place(y.values[steps]),
                names,
                observation_names,
                pd.RangeIndex(length) if index is None else index,
                None if outlying is None else place(outlying[steps]),
            )
        )
    return results


def following_index(index: pd.Index | None, length: int, steps: int) -> pd.Index:
    """Continue an index of times or numbers; any other continues as step numbers."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pd.DatetimeIndex) and (frequency := _frequency(index)):
        return pd.date_range(index[-1], periods=steps + 1, freq=frequency, name=index.name)[1:]
    if index is None or len(index) < 2 or index.dtype.kind not in "iufmM":
        return pd.RangeIndex(length, length + steps)
    step = (index[1:] - index[:-1]).sort_values()[(len(index) - 1) // 2]
    return pd.Index([index[-1] + step * ahead for ahead in range(1, steps + 1)], name=index.name)


def _frequency(index: pd.DatetimeIndex) -> Any:
    """Calendar steps, such as months, are not a fixed length of time."""
    if index.freq is not None or len(index) < 3:
        return index.freq
    return pd.DatetimeIndex(index, freq="infer").freq


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}{position}" for position in range(count)]
