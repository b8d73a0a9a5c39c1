"""Covariates at the times of a series: joined on time, with their holes filled."""

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables.merging import is_angle, merged, rows_per_step, rule_for
from torchnpsem.tables.options import Caution, Notify, ReadOptions
from torchnpsem.tables.time_grid import COARSER, TimeGrid

# Past this share of steps outside a covariate's period, the files probably do not belong together.
LARGEST_UNCOVERED_SHARE = 0.5


def join_covariates(
    records: pd.DataFrame, index: pd.Index, grid: TimeGrid, options: ReadOptions, notify: Notify
) -> pd.DataFrame:
    """Interpolate linearly in time, holding the first and last values at the ends.

    One that has several values in a step is first taken to that step.
    """
    wanted, joined = _positions(index, records.index), {}
    zone, own_zone = (getattr(times, "tz", None) for times in (index, records.index))
    if (zone is None) != (own_zone is None):
        notify(
            Caution(
                "of the series and its covariates only one names a time zone; the other's times "
                "are taken as UTC (--timezone overrules)"
            )
        )
    if zone is not None or own_zone is not None:
        records = (records if own_zone else records.tz_localize("UTC")).tz_convert(zone)
    for name in records:
        column = records[name].dropna()
        if column.empty:
            raise InputError(f"The covariate {name!r} has no values. Leave it out of --covariates.")
        column = _at_the_step(column, index, grid, options, notify)
        known = _positions(column.index, index)
        outside = (wanted < known[0]) | (wanted > known[-1])
        if outside.mean() > LARGEST_UNCOVERED_SHARE:
            raise InputError(
                f"The covariate {name!r} runs from {column.index[0]} to {column.index[-1]}, which "
                f"misses most of {index[0]} to {index[-1]}. Give covariates for that period."
            )
        holes = int((~np.isin(wanted, known)).sum())
        if holes:
            ends = f", {outside.sum()} of them past its ends by the nearest value"
            notify(
                Caution(
                    f"covariate {name!r}: filled {holes} of {len(index)} steps by interpolation"
                    + ends * bool(outside.any())
                )
            )
        if is_angle(name, options):
            joined[name] = np.interp(wanted, known, np.unwrap(column.to_numpy(), period=360)) % 360
        else:
            joined[name] = np.interp(wanted, known, column.to_numpy())
    return pd.DataFrame(joined, index=index)


def _at_the_step(
    column: pd.Series, index: pd.Index, grid: TimeGrid, options: ReadOptions, notify: Notify
) -> pd.Series:
    """Give each step the values from its own time up to the next step's."""
    ticks, begins = grid.clock.ticks(column.index), grid.clock.ticks(index)
    slots = np.searchsorted(begins, ticks, "right") - 1
    inside = (slots >= 0) & (ticks < begins[slots] + grid.step)
    if inside.sum() < 2 or grid.step <= COARSER * np.median(np.diff(ticks)):
        return column
    rule, slots = rule_for(str(column.name), options), slots[inside]
    found = merged(column[inside], slots, rule, options)
    times = index[found.index]
    whole = TimeGrid(grid.clock.of_whole_periods(), grid.step)
    starts = whole.clock.index(begins[found.index])
    due = rows_per_step(column.index, starts, whole.ends(starts)) if rule == "sum" else None
    shares = 1.0 if due is None else np.minimum(np.bincount(slots)[found.index] / due, 1)
    short = np.sum(np.less(shares, 1))
    notify(
        Caution(
            f"covariate {column.name!r} has a finer step; each step gets the {rule} of its values "
            "(--how overrules)" + f", scaled up in {short} that lack some" * bool(short)
        )
    )
    return (found / shares).set_axis(times)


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
        return index.as_unit("us").asi8.astype(np.float64)
    return index.to_numpy(np.float64)
