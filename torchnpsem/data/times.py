"""Uneven times. An interval longer than dt gets hidden steps, and is crossed as a gap is."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnpsem.core.runtime import placed
from torchnpsem.data.inputs import as_array
from torchnpsem.data.series import Series
from torchnpsem.errors import InputError

# An interval that passes a multiple of dt by less than this share of it has only been rounded.
ROUNDING = 0.05
# More hidden steps than this would not fit in memory, and mean that dt is in other units.
MOST_HIDDEN_STEPS = 2_000_000


class Times(NamedTuple):
    values: Tensor  # (T,), float64, on the CPU
    dt: float


def read_times(given: Any, lengths: list[int], dt: float | None) -> Times | None:
    """Read (T,) for all the sequences, or one array for each."""
    if given is None:
        return None
    if dt is None:
        raise InputError(
            "times= needs ODEDynamics, since other dynamics know only whole steps. For those, put "
            "the values on an even grid, with NaN where there are none."
        )
    first: Any = next(iter(given), 0) if np.iterable(given) else 0
    several = np.ndim(first) > 0 and len(given) == len(lengths)
    try:
        items = [as_array(item, "times") for item in (given if several else [given] * len(lengths))]
    except InputError as error:
        raise InputError(
            "times must be numbers in the unit of dt. From dates, take for example "
            '(dates - dates[0]) / pandas.Timedelta("1h").'
        ) from error
    for number, (item, length) in enumerate(zip(items, lengths, strict=True)):
        where = f" of sequence {number}" * (len(lengths) > 1)
        if item.shape not in ((length,), (length, 1)):
            raise InputError(
                f"times{where} have the shape {item.shape}, but {length} steps need them. Give "
                "one time for each row, and for several sequences one array each."
            )
        rises = np.diff(item.ravel(), prepend=-np.inf)
        if len(bad := np.flatnonzero(~((rises > 0) & np.isfinite(item.ravel())))):
            raise InputError(
                f"times must be finite and increase, but row {bad[0]}{where} has "
                f"{item.ravel()[bad[0]]:g}. Sort the rows, and merge those of equal times."
            )
    if (steps := sum(np.ptp(item) for item in items) / dt) > sum(lengths) + MOST_HIDDEN_STEPS:
        raise InputError(
            f"times span {steps:.3g} steps of dt={dt:g}, too many to integrate. Give both in the "
            "same unit, or cut the series into sequences at its long gaps."
        )
    return Times(torch.from_numpy(np.concatenate(items, axis=None, dtype=np.float64)), dt)


def at_times(series: Series, times: Times) -> Series:
    """Cut each interval into equal steps of at most dt. Its row's covariates hold through it."""
    ends, device = times.values, series.starts.device
    intervals = ends.diff(prepend=ends[:1]).masked_fill(series.starts.cpu(), times.dt)
    counts = (intervals / times.dt - ROUNDING).ceil().clamp_min(1).long()
    rows = torch.repeat_interleave(counts)
    left = counts.cumsum(0)[rows] - torch.arange(len(rows))  # 1 at a row's own step
    lengths = (intervals / counts)[rows]
    spans = torch.stack([ends[rows] - left * lengths, lengths], 1)
    between = (left > 1).to(device)
    return replace(
        series.map(lambda part: part[rows.to(device)]).without(between.unsqueeze(1)),
        between=between,
        spans=placed(spans, device, series.raw_covariates.dtype),
        pace=placed((lengths / times.dt).sqrt().unsqueeze(1), device, series.values.dtype),
    )
