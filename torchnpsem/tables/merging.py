"""Several rows as one: those that repeat a time, and those within one coarser step."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables.cells import find_column, matches
from torchnpsem.tables.clock import Clock
from torchnpsem.tables.numbers import BELOW
from torchnpsem.tables.options import Caution, Notify, ReadOptions

# Rows are a regular record, in which an absent one is a loss, if so many keep the usual spacing.
REGULAR_SHARE = 0.8


def is_angle(name: str, options: ReadOptions) -> bool:
    return any(matches(angle, [name]) for angle in options.angles or ())


def rule_for(name: str, options: ReadOptions) -> str:
    """Return how a column is taken to a coarser step."""
    rule = options.duplicates or "mean"
    for column, _, asked in sorted(item.rpartition("=") for item in options.how or ()):
        if not column.strip() or matches(column.strip(), [name]):
            rule = asked.strip()
    return "mean" if rule == "sum" and (name.endswith(BELOW) or is_angle(name, options)) else rule


def check_rules(names: Sequence[str], options: ReadOptions) -> None:
    for column, _, rule in (item.rpartition("=") for item in options.how or ()):
        if not column.strip():
            continue
        try:
            name = names[find_column(column.strip(), names)]
        except InputError as error:
            raise InputError(
                f"--how takes names from --columns and --covariates. {error}"
            ) from None
        if rule.strip() == "sum" and is_angle(name, options):
            raise InputError(f"{name!r} is an angle, which has no sum. Use --how mean or last.")


def merged(column: pd.Series, keys: np.ndarray, rule: str, options: ReadOptions) -> pd.Series:
    groups = column.groupby(keys)
    if rule == "sum":
        return groups.sum(min_count=1)
    if rule != "mean":
        return groups.agg(rule)
    mean, lowest = groups.mean(), groups.min()
    if is_angle(str(column.name), options):
        sine, cosine = (turn(np.radians(column)).groupby(keys).mean() for turn in (np.sin, np.cos))
        mean = np.degrees(np.arctan2(sine, cosine)).round(12) % 360
    return mean.where(lowest < groups.max(), lowest)


def merge_repeats(frame: pd.DataFrame, options: ReadOptions, notify: Notify) -> pd.DataFrame:
    """Make one row of those that share a time. Different values need a rule."""
    if frame.index.is_unique:
        return frame
    groups, rule = frame.groupby(level=0, sort=False), options.duplicates
    lowest, highest = groups.min(), groups.max()
    clashes = np.argwhere((lowest < highest).to_numpy())
    if len(clashes) and rule is None:
        row, column = clashes[0]
        raise InputError(
            f"Column {frame.columns[column]!r} has two values for the time {lowest.index[row]}: "
            f"{lowest.iat[row, column]:g} and {highest.iat[row, column]:g}. If that is the "
            "repeated hour of summer time, give --timezone; if the table mixes stations, --by. Or "
            "choose with --duplicates first, last or mean."
        )
    how = f", taking the {rule} where they differ" if len(clashes) else ""
    notify(f"merged {len(frame) - len(lowest)} rows that repeat a time{how}")
    if rule is None:
        return lowest
    keys = groups.ngroup().to_numpy()
    return frame.apply(merged, args=(keys, rule, options)).set_axis(lowest.index)


def rows_per_step(times: pd.Index, begins: pd.Index, ends: pd.Index) -> np.ndarray | None:
    """Return how many rows of a regular record lie in each step. One of events has none."""
    if len(times) < 3:
        return None
    clock = Clock.of(times, None)
    spacings = np.diff(clock.ticks(times))
    usual = np.median(spacings)
    if np.mean(abs(spacings - usual) < 0.3 * usual) < REGULAR_SHARE:
        return None
    return np.floor((clock.ticks(ends) - clock.ticks(begins)) / usual + 0.05)


def coarsened(
    rows: pd.DataFrame,
    slots: np.ndarray,
    due: np.ndarray | None,
    options: ReadOptions,
    notify: Notify,
) -> pd.DataFrame:
    """Return a row for each distinct slot. A sum with fewer values than are `due` is unknown."""
    columns = {}
    for name, column in rows.items():
        columns[name] = merged(column, slots, rule := rule_for(name, options), options)
        if rule == "sum" and due is not None:
            short = (column.groupby(slots).count() < due) & columns[name].notna()
            columns[name] = columns[name].mask(short)
            if short.any():
                notify(Caution(f"{name!r}: {short.sum()} sums lack some values, and count as gaps"))
    return pd.DataFrame(columns)
