"""Times as whole numbers of ticks, and back: microseconds, calendar months, or a plain number's."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError

_MONTHS = re.compile(r"(\d*)\s*(months?|mo|MS|ME|years?|y|Y|YS)")
_PARTS = re.compile(r"1/[23]month")
_UNITS = (
    ("D", 86400 * 10**6),
    ("h", 3600 * 10**6),
    ("min", 60 * 10**6),
    ("s", 10**6),
    ("ms", 1000),
)


@dataclass(frozen=True)
class Clock:
    kind: str  # "dates", "months" or "numbers"
    example: pd.Index
    ticks_per_unit: float = 1.0
    days: tuple[int, ...] = (1,)  # where months come in parts, the day on which each begins

    @staticmethod
    def of(index: pd.Index, every: str | None) -> "Clock":
        if not isinstance(index, pd.DatetimeIndex):
            spacing = float(np.median(np.diff(index))) if len(index) > 1 else 1.0
            scale = 10.0 ** (6 - math.floor(math.log10(spacing)))
            return Clock(
                "numbers", index, min(scale, 10.0 ** (17 - len(f"{np.abs(index).max():.0f}")))
            )
        if (every is None or _PARTS.fullmatch(every)) and (days := _parts_of_months(index)):
            return Clock("months", index, days=days)
        if every is not None:
            return Clock("months" if _MONTHS.fullmatch(every) else "dates", index)
        head = index[:500]
        monthly = len(head) > 2 and (head[1:] - head[:-1]).min() >= pd.Timedelta(days=28)
        monthly = monthly and (head.day.max() - head.day.min() <= 3)
        return Clock("months" if monthly else "dates", index)

    def ticks(self, index: pd.Index) -> np.ndarray:
        if self.kind == "numbers":
            return np.round(index.to_numpy(np.float64) * self.ticks_per_unit).astype(np.int64)
        unit = "M" if self.kind == "months" else "us"
        ticks = index.tz_localize(None).to_numpy().astype(f"datetime64[{unit}]").astype(np.int64)
        if len(self.days) == 1:
            return ticks
        return ticks * len(self.days) + np.searchsorted(self.days, index.day, "right") - 1

    def index(self, ticks: np.ndarray) -> pd.Index:
        if self.kind == "numbers":
            values = ticks / self.ticks_per_unit
            return pd.Index(values if (values % 1).any() else values.astype(np.int64), name="time")
        if self.kind == "dates":
            return pd.DatetimeIndex(ticks.astype("datetime64[us]"), name="time").tz_localize(
                self.example.tz
            )
        ticks, parts = np.divmod(ticks, len(self.days))
        months = pd.DatetimeIndex(
            ticks.astype("datetime64[M]").astype("datetime64[us]"), name="time"
        )
        day = 31 if self.example.is_month_end.all() else self.example.day.min()
        day = day if len(self.days) == 1 else np.array(self.days)[parts]
        days = pd.to_timedelta(np.minimum(day, months.days_in_month) - 1, "D")
        return (months + days).rename("time").tz_localize(self.example.tz)

    def parse_step(self, every: str) -> int:
        try:
            if len(self.days) > 1:
                step = int(every == self.describe(1))
            elif self.kind == "months" and (found := _MONTHS.fullmatch(every)):
                step = int(found[1] or 1) * (12 if found[2][0] in "yY" else 1)
            elif re.fullmatch(r"[\d.]+(e-?\d+)?", every):
                step = round(float(every) * self.ticks_per_unit) if self.kind == "numbers" else 0
            else:
                spelled = (
                    every.casefold().replace("d", "D")
                    if every[-1:] in "dDH" and "sec" not in every
                    else every
                )
                duration = pd.Timedelta(spelled if every[:1].isdigit() else f"1{spelled}")
                step = round(
                    duration.total_seconds()
                    * (10**6 if self.kind == "dates" else self.ticks_per_unit)
                )
        except (ValueError, OverflowError):
            step = 0
        if step <= 0:
            example = "0.5" if self.kind == "numbers" else "10min, 1h, 1D or 1month"
            raise InputError(
                f"--every {every!r} is not a step for these times. Write it as {example}."
            )
        return step

    def describe(self, step: int) -> str:
        """Return a step as `parse_step` reads it."""
        if len(self.days) > 1:
            return f"{step}/{len(self.days)}month"
        if self.kind != "dates":
            return f"{step}month" if self.kind == "months" else f"{step / self.ticks_per_unit:.12g}"
        unit, size = next(((u, size) for u, size in _UNITS if step % size == 0), ("us", 1))
        return f"{step // size}{unit}"

    def seconds(self, step: int) -> float | None:
        if self.kind == "numbers":
            return None
        seconds = (
            step * 30.436875 * 86400 / len(self.days) if self.kind == "months" else step / 10**6
        )
        return round(seconds) if abs(seconds - round(seconds)) < 1e-7 else seconds


def _parts_of_months(index: pd.DatetimeIndex) -> tuple[int, ...]:
    """Return the days of rows that come two or three times a month, as on the 1st and 15th."""
    head = index[:500]
    if len(head) < 8 or (head[1:] - head[:-1]).min() < pd.Timedelta(days=7):
        return ()
    days = np.unique(index.day)
    clusters = np.split(days, np.flatnonzero(np.diff(days) > 3) + 1)
    narrow = all(np.ptp(cluster) <= 3 for cluster in clusters)
    return (
        tuple(int(cluster[0]) for cluster in clusters) if narrow and len(clusters) in (2, 3) else ()
    )
