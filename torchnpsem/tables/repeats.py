"""Values that a logger writes again between two real measurements."""

import numpy as np
import pandas as pd

from torchnpsem.tables.numbers import BELOW
from torchnpsem.tables.options import Notify

# A repeat may be rounded otherwise, so values change off the beat too: at most this much as often.
OFF_BEAT_SHARE = 0.12
FEWEST_CHANGES = 12


def held_values(column: pd.Series) -> np.ndarray:
    """Mark the repeats, where a column changes only on a beat slower than its rows."""
    values, held = column.to_numpy(), np.zeros(len(column), bool)
    known = ~np.isnan(values)
    values = values if known.all() else values[known]
    repeats = np.count_nonzero(same := values[1:] == values[:-1])
    if len(same) - repeats < FEWEST_CHANGES or repeats < 0.3 * len(same):
        return held
    seen = np.flatnonzero(known)
    times = np.asarray(column.index[seen] - column.index[seen[0]])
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
        if (held := held_values(frame[name])).any():
            outcome = (
                "they are left out" if drop else "a fit leaves them out, or R would fall to zero"
            )
            notify(f"{name!r}: {held.sum()} values only repeat the last measurement; {outcome}")
            frame = frame.assign(**{name: frame[name].mask(held)}) if drop else frame
    return frame
