"""Several rows as one: those that repeat a time, and those within one coarser step.

A logger may also write a value again between two real measurements, which adds nothing.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import find_column, folded, matches
from torchnpsem.io.numbers import BELOW
from torchnpsem.io.options import Caution, Notify, ReadOptions
from torchnpsem.io.ticks import Ticks

# Rows are a regular record, in which an absent one is a loss, if so many keep the usual spacing.
REGULAR_SHARE = 0.8


DIRECTION = re.compile(r"dir|heading|bearing|angle|azimuth|course|phase|yaw|richtung|\bm?wd|\bdd\b")


def is_angle(column: pd.Series, options: ReadOptions) -> bool:
    """Unless some are named, an angle is known by its name and its values together."""
    name = str(column.name)
    if options.angles:
        return any(matches(angle, [name]) for angle in options.angles)
    return bool(DIRECTION.search(folded(name))) and wraps_round(column.to_numpy(), 1)


def wraps_round(values: np.ndarray, fewest: int) -> bool:
    """Whether degrees jump between their two ends, where on a circle they move as usual."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not (high - low > 300 and (0 <= low < high <= 360 or -180 <= low < high <= 180)):
        return False
    jumps = abs(np.diff(values[~np.isnan(values)]))
    across, halfway = jumps > 300, (jumps > 150) & (jumps < 210)
    if across.all() or across.sum() < fewest + halfway.sum():
        return False
    return bool(np.median(360 - jumps[across]) <= 3 * np.quantile(jumps[~across], 0.9))


def rule_for(column: pd.Series, options: ReadOptions) -> str:
    """Return how a column is taken to a coarser step."""
    rule, name = options.duplicates or "mean", str(column.name)
    for named, _, asked in sorted(item.rpartition("=") for item in options.how or ()):
        if not named.strip() or matches(named.strip(), [name]):
            rule = asked.strip()
    return "mean" if rule == "sum" and (name.endswith(BELOW) or is_angle(column, options)) else rule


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
        if rule.strip() == "sum" and matches(name, options.angles or ()):
            raise InputError(f"{name!r} is an angle, which has no sum. Use --how mean or last.")


def merged(column: pd.Series, keys: np.ndarray, rule: str, options: ReadOptions) -> pd.Series:
    groups = column.groupby(keys)
    if rule == "sum":
        return groups.sum(min_count=1)
    if rule != "mean":
        return groups.agg(rule)
    mean, lowest = groups.mean(), groups.min()
    if is_angle(column, options):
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
    clock = Ticks.of(times, None)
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
        columns[name] = merged(column, slots, rule := rule_for(column, options), options)
        if rule == "sum" and due is not None:
            short = (column.groupby(slots).count() < due) & columns[name].notna()
            columns[name] = columns[name].mask(short)
            if short.any():
                notify(Caution(f"{name!r}: {short.sum()} sums lack some values, and count as gaps"))
    return pd.DataFrame(columns)


# A repeat may be rounded otherwise, so values change off the beat too: at most this much as often.
OFF_BEAT_SHARE = 0.12
FEWEST_CHANGES = 12


def held_values(values: np.ndarray, index: pd.Index | np.ndarray) -> np.ndarray:
    """Mark the repeats, where a column changes only on a beat slower than its rows."""
    held, known = np.zeros(len(values), bool), ~np.isnan(values)
    values = values if known.all() else values[known]
    repeats = np.count_nonzero(same := values[1:] == values[:-1])
    if len(same) - repeats < FEWEST_CHANGES or repeats < 0.3 * len(same):
        return held
    seen = np.flatnonzero(known)
    times = np.asarray(index[seen] - index[seen[0]])
    times = times / np.timedelta64(1, "us") if times.dtype.kind == "m" else times.astype(float)
    changes, row = times[1:][~same], np.quantile(np.diff(times), 0.25)
    beat = _commonest(np.diff(changes))
    if beat < 1.9 * row:
        return held
    since = times - _commonest(changes % beat)
    on_beat = abs(since - beat * (since / beat).round()) < row / 2
    # A coarse sensor repeats itself too, but changes at any time.
    on, off = (
        np.mean(~same[rows]) if rows.any() else np.nan for rows in (on_beat[1:], ~on_beat[1:])
    )
    if off < OFF_BEAT_SHARE * on:
        held[seen] = ~on_beat
    return held


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def without_repeats(frame: pd.DataFrame, drop: bool, notify: Notify) -> pd.DataFrame:
    for name in (name for name in frame if not str(name).endswith(BELOW)):
        if (held := held_values(frame[name].to_numpy(), frame.index)).any():
            outcome = (
                "they are left out" if drop else "a fit leaves them out, or R would fall to zero"
            )
            notify(f"{name!r}: {held.sum()} values only repeat the last measurement; {outcome}")
            frame = frame.assign(**{name: frame[name].mask(held)}) if drop else frame
    return frame
