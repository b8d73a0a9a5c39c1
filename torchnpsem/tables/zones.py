"""Wall-clock times in a named zone, across the changes of summer time."""

from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.tables.options import Caution, Notify


def in_zone(walls: pd.DatetimeIndex, zone: Any, notify: Notify) -> pd.DatetimeIndex:
    """`walls` are in the order of their rows, which tells the two passes of a repeated hour."""
    if (walls == walls.normalize()).all():  # Dates are days, also one that has no midnight.
        return walls.tz_localize(zone, np.ones(len(walls), bool), "shift_forward")
    early, late = (walls.tz_localize(zone, np.full(len(walls), x), "NaT") for x in (True, False))
    if early.hasnans:
        raise InputError(
            f"The time {walls[early.isna()][0]} does not exist in {zone}, where the clocks went "
            "forward. If this clock keeps one offset all year, give that, as --timezone +01:00."
        )
    twice, second = np.flatnonzero(early != late), np.zeros(len(walls), bool)
    rises = np.sign(np.diff(walls.asi8))
    ordered = len(rises) and abs(rises.mean()) > 0.5
    for day in walls[twice].normalize().unique():
        rows = twice[walls[twice].normalize() == day][:: -1 if rises.sum() < 0 else 1]
        back = np.maximum.accumulate(np.diff(walls[rows].asi8, prepend=-(2**62)) <= 0)
        second[rows] = back if ordered else walls[rows].duplicated()
        if not (ordered and back.any()):
            notify(
                Caution(
                    f"{walls[rows[0]]} comes twice in {zone}, and the rows do not show which is "
                    "meant: the first is taken as summer time"
                )
            )
    return early.where(~second, late)
