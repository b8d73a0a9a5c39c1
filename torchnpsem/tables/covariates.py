"""Covariates at the times of a series: joined on time, with their holes filled."""

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables.options import Notify

# Past this share of steps outside a covariate's period, the files probably do not belong together.
LARGEST_UNCOVERED_SHARE = 0.5


def join_covariates(records: pd.DataFrame, index: pd.Index, notify: Notify) -> pd.DataFrame:
    """Interpolate linearly in time, holding the first and last values at the ends."""
    wanted, joined = _positions(index, records.index), {}
    if (getattr(index, "tz", None) is None) != (getattr(records.index, "tz", None) is None):
        notify("only one of the two files names a time zone; the other's times are taken as UTC")
    for name in records:
        column = records[name].dropna()
        if column.empty:
            raise InputError(f"The covariate {name!r} has no values. Leave it out of --covariates.")
        known = _positions(column.index, index)
        outside = (wanted < known[0]) | (wanted > known[-1])
        if outside.mean() > LARGEST_UNCOVERED_SHARE:
            raise InputError(
                f"The covariate {name!r} runs from {column.index[0]} to {column.index[-1]}, which "
                f"misses most of {index[0]} to {index[-1]}. Give covariates for that period."
            )
        holes = int((~np.isin(wanted, known)).sum())
        if holes:
            ends = (
                f", {outside.sum()} of them past its ends by the nearest value"
                if outside.any()
                else ""
            )
            notify(
                f"covariate {name!r}: filled {holes} of {len(index)} steps by interpolation{ends}"
            )
        joined[name] = np.interp(wanted, known, column.to_numpy())
    return pd.DataFrame(joined, index=index)


def reaches(records: pd.DataFrame, index: pd.Index) -> bool:
    """Whether every covariate has a value at or after the last time of `index`."""
    ends = [records[name].dropna().index[-1:] for name in records]
    return all(_positions(end, index)[0] >= _positions(index, end)[-1] for end in ends)


def _positions(index: pd.Index, other: pd.Index) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex) != isinstance(other, pd.DatetimeIndex):
        raise InputError(
            "Only one of the two files has dates, so they cannot be joined. Give both dates."
        )
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).as_unit("us").to_numpy().astype(np.int64).astype(np.float64)
    return index.to_numpy(np.float64)
