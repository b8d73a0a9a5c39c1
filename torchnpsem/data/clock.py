"""Where a sequence lies in time, counted in steps from the start of the data fitted on.

That gives new data their phase in each season, and a forecast its index.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchnpsem.io.containers import stamps_of
from torchnpsem.io.ticks import Ticks

DAY = 86_400.0
MONTH = 365.2425 / 12 * DAY
# Month starts and local midnights stray from an even grid, but by less than this share of a step.
STRAYING = 0.3


class Clock(NamedTuple):
    kind: str  # "seconds", "months" or "business days"
    origin: float  # the first time fitted on, counted in that kind
    step: float  # likewise

    @staticmethod
    def of(indexes: list[pd.Index | None]) -> "Clock | None":
        """Return the clock that all the indexes keep, if they are times and keep one."""
        stamps = [part for part in map(stamps_of, indexes) if part is not None]
        if len(stamps) < len(indexes) or len(longest := max(stamps, key=len)) < 3:
            return None
        usual = float(np.median(np.diff(_count(longest, "seconds"))))
        monthly = usual > 27 * DAY and abs(usual / MONTH - round(usual / MONTH)) < 0.1
        for kind in ["months"] * monthly + ["seconds", "business days"]:
            step = float(np.median(np.diff(_count(longest, kind))))
            clock = Clock(kind, min(float(_count(part, kind)[0]) for part in stamps), step)
            if step > 0 and None not in map(clock.position, indexes):
                return clock
        return None

    @property
    def seconds(self) -> float:
        """The mean length of a step."""
        return self.step * {"seconds": 1.0, "months": MONTH, "business days": 1.4 * DAY}[self.kind]

    @property
    def every(self) -> str:
        """The step, as the reader writes it."""
        kind = {"seconds": "dates", "months": "months", "business days": "weekdays"}[self.kind]
        return Ticks(kind, pd.Index([])).describe(
            round(self.step * (10**6 if kind == "dates" else 1))
        )

    def position(self, index: pd.Index | None) -> float | None:
        """Return the step at which `index` begins; None unless it advances as this clock does."""
        stamps = stamps_of(index)
        if stamps is None:
            return None
        steps = (_count(stamps, self.kind) - self.origin) / self.step
        even = np.abs(steps - steps[0] - np.arange(len(steps))).max() < STRAYING
        return float(steps[0]) if even else None

    def times(self, positions: np.ndarray, zone: str | None) -> pd.DatetimeIndex:
        """Undo `position`. A month is at its start."""
        counts = self.origin + positions * self.step
        if self.kind == "seconds":
            stamps = pd.DatetimeIndex(
                (counts * 1e6).round().astype("int64").astype("datetime64[us]")
            )
            return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)
        whole = counts.round().astype("int64")
        days = (
            np.busday_offset(np.datetime64("1970-01-01"), whole)
            if self.kind != "months"
            else (whole - 12 * 1970 - 1).astype("datetime64[M]")
        )
        return pd.DatetimeIndex(days.astype("datetime64[us]")).tz_localize(zone)

    def local_times(self, positions: np.ndarray, zone: str | None) -> pd.DatetimeIndex:
        """Return what a wall clock in `zone` shows at some steps. The kind is "seconds"."""
        seconds = np.round(self.origin + positions * self.step).astype("int64")
        stamps = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
        return (
            stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        )

    def summer_time(self, positions: np.ndarray, zone: str) -> np.ndarray:
        """Return the steps by which the wall clock has been put forward since the origin."""
        positions = np.r_[0.0, positions]
        ahead = self.local_times(positions, zone) - self.local_times(positions, None)
        return np.asarray((ahead[1:] - ahead[0]).total_seconds()) / self.step

    def periods(self) -> list[float]:
        """Return the day, the week and the year in steps, as far as the steps can show them."""
        week = {"seconds": 7 * DAY / self.step, "business days": 5 / self.step}.get(self.kind, 0.0)
        day, year = week / 7 * (self.kind == "seconds"), 12 * MONTH / self.seconds
        return [round(period, 9) for period in (day, week, year) if period >= 2]

    def describe(self, steps: float) -> str:
        """Say a number of steps in the unit of time that suits it."""
        seconds = steps * self.seconds
        units = {"years": 12 * MONTH, "days": DAY, "hours": 3600.0, "minutes": 60.0}
        name = next((name for name, unit in units.items() if seconds >= 1.5 * unit), "seconds")
        return f"{seconds / units.get(name, 1.0):.4g} {name}"


def zone_of(indexes: list[pd.Index | None]) -> str | None:
    """Return the name of the time zone of the first index, if pandas knows it by one."""
    stamps = stamps_of(indexes[0])
    if stamps is None or stamps.tz is None:
        return None
    name = str(stamps.tz).rpartition("zoneinfo/")[2].removesuffix("')")  # dateutil names a file
    try:
        stamps[:1].tz_convert(name)
    except (KeyError, ValueError):
        return None
    return name


def is_zoned(index: pd.Index | None) -> bool | None:
    """Whether its times differ from UTC by their zone. None where that is no question."""
    stamps = stamps_of(index)
    return None if stamps is None or str(stamps.tz) == "UTC" else stamps.tz is not None


def _count(stamps: pd.DatetimeIndex, kind: str) -> np.ndarray:
    if kind == "months":
        return np.asarray(12.0 * stamps.year + stamps.month)
    if kind == "business days":
        days = stamps.tz_localize(None).to_numpy().astype("datetime64[D]")
        return np.busday_count(np.datetime64("1970-01-01"), days).astype(float)
    universal = stamps if stamps.tz is None else stamps.tz_convert(None)
    return (universal.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def recent_past(values: np.ndarray, index: pd.Index | None, end: int, steps: int) -> pd.DataFrame:
    """Return the rows before `end`, for the picture of a forecast of so many steps."""
    rows = slice(max(end - max(3 * steps, 30), 0), end)
    return pd.DataFrame(values[rows], (pd.RangeIndex(end) if index is None else index)[rows])
