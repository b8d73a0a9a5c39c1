"""Times as whole numbers of ticks, and the step between rows.

A tick is a microsecond, a month or a weekday, whichever makes the times even. The step is then
found from whole numbers, among which there may be holes.
"""

import math
import re
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError

# In microseconds: 1, 2, 5, 10, ... up to a second, then round counts of seconds up to a week.
ROUND_STEPS = np.array(
    [digit * 10**power for power in range(6) for digit in (1, 2, 5)]
    + [unit * 10**6 * n for unit in (1, 60) for n in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [3600 * 10**6 * n for n in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
)
# A row may lie this share of a step off the grid; one row in twenty may lie further.
JITTER, STRAY_SHARE = 0.3, 0.05
# A finer grid may be at most this many times finer than the usual spacing.
FINEST_DIVISION = 12


def candidate_steps(ticks: np.ndarray) -> list[int]:
    """Return the steps worth trying for distinct, increasing times, the likeliest first."""
    spacings = np.diff(ticks)
    if not len(spacings):
        return []
    exact, found = int(np.gcd.reduce(spacings)), []
    for share in (0.5, 0.1):
        typical = np.quantile(spacings, share, method="lower")
        near = spacings[(spacings > 0.6 * typical) & (spacings < 1.45 * typical)]
        distinct, counts = np.unique(near, return_counts=True)
        usual = [int(distinct[counts.argmax()])] if 2 * counts.max() > len(near) else []
        nearest = ROUND_STEPS[np.abs(np.log(ROUND_STEPS / near.mean())).argmin()]
        rounded = [int(nearest)] if abs(nearest / near.mean() - 1) < 0.1 else []
        # A clock that runs fast and is set back again has a usual spacing that is not its step.
        reset = usual and abs(nearest - near.mean()) < abs(usual[0] - near.mean())
        found += rounded + usual if reset else usual + rounded
        multiples = np.round(spacings / near.mean())
        short = multiples < 10
        found.append(round(spacings[short].sum() / multiples[short].sum()))
    finer = [exact] if exact * FINEST_DIVISION >= np.median(spacings) else []
    # Where all times lie exactly on a grid not much finer, nothing needs moving.
    exact_first = finer if (spacings == exact).mean() > STRAY_SHARE else []
    return list(dict.fromkeys([*exact_first, *found, *finer]))


def find_phase(ticks: np.ndarray, step: int) -> int:
    """Return the offset, from a multiple of `step`, that the times cluster around."""
    residues = ticks % step
    if not np.ptp(residues):
        return int(residues[0])
    distinct, counts = np.unique(residues, return_counts=True)
    if 3 * counts.max() > len(ticks):
        return int(distinct[0] if 1.2 * counts[0] > counts.max() else distinct[counts.argmax()])
    mean = np.exp(2j * np.pi * residues / step).mean()
    turn = np.angle(mean) / (2 * np.pi)
    return 0 if abs(turn) < 0.15 or abs(mean) < 0.3 else round(turn * step) % step


def nearest_slots(ticks: np.ndarray, step: int, phase: int) -> np.ndarray:
    return (ticks - phase + (step - 1) // 2) // step


def fits(ticks: np.ndarray, step: int, phase: int) -> bool:
    offsets = ticks - phase - step * nearest_slots(ticks, step, phase)
    return bool((np.abs(offsets) > JITTER * step).mean() <= STRAY_SHARE)


def unrounded(times: pd.Index, every: str | None) -> pd.Index:
    """Return the even times that these, in order, are when printed with few digits."""
    if (
        len(times) < 8
        or not np.ptp(np.diff(times[:2000].astype(np.int64 if times.dtype.kind == "M" else float)))
        or not times.is_unique
    ):
        return times
    head = Ticks.of(times[:2000], None)
    if head.kind not in ("dates", "numbers") or _rounded_slots(head, times[:2000]) is None:
        return times
    clock = Ticks.of(times, None)
    if (slots := _rounded_slots(clock, times)) is None:
        return times
    ticks, unit = clock.ticks(times), _whole_unit(clock)
    digit, fitted = np.gcd.reduce(np.diff(ticks)), np.polyfit(slots, ticks - ticks[0], 1)[0]
    asked = [] if every is None else [clock.parse_step(every)]
    for step in (*asked, unit / max(round(unit / fitted), 1), fitted):
        if np.ptp(ticks - ticks[0] - step * slots) <= 1.02 * digit + slots[-1] * (step in asked):
            return clock.index(ticks[0] + round(step) * slots)
    return times


def _whole_unit(clock: "Ticks") -> float:
    """The ticks in a second, or in one of a number's own units."""
    return 10**6 if clock.kind == "dates" else clock.ticks_per_unit


def _rounded_slots(clock: "Ticks", times: pd.Index) -> np.ndarray | None:
    """Rounding shows as two spacings that differ by the last digit."""
    spacings = np.diff(clock.ticks(times))
    digit, least = np.gcd.reduce(spacings), spacings.min()
    near, unit = spacings[spacings <= least + digit], _whole_unit(clock)
    # Single and double digits are also what a few absent rows look like, or every so many.
    doubles = np.flatnonzero(spacings == 2 * digit)
    rare = near.mean() < 1.5 * digit and (len(doubles) < 10 or not np.ptp(np.diff(doubles)))
    absent = least == digit and (digit >= unit or rare)
    if not least or near.max() == least or absent or digit > unit or np.log10(unit / digit) % 1:
        return None
    steps = np.where(spacings <= least + digit, 1, np.round(spacings / near.mean()))
    return np.r_[0, np.cumsum(steps)].astype(np.int64)


def round_step(ticks: np.ndarray, kind: str) -> int:
    """Return a step near the usual spacing, to suggest where none fits."""
    usual = max(float(np.median(np.diff(ticks))), 1.0)
    if kind == "dates" and usual <= ROUND_STEPS[-1]:
        return int(ROUND_STEPS[np.abs(np.log(ROUND_STEPS / usual)).argmin()])
    unit = 86400 * 10**6 if kind == "dates" else 1
    return int(float(f"{usual / unit:.1g}")) * unit


_MONTHS = re.compile(r"(\d*)\s*(months?|mo|MS|ME|years?|y|Y|YS)")
_PARTS = re.compile(r"1/[23]month")
_WEEKDAYS = re.compile(r"(\d*)\s*(B|weekdays?)")
DAY = 86400 * 10**6
# Fewer rows could miss the weekends by chance.
FEWEST_WEEKDAYS = 12
_UNITS = (
    ("D", DAY),
    ("h", 3600 * 10**6),
    ("min", 60 * 10**6),
    ("s", 10**6),
    ("ms", 1000),
)


@dataclass(frozen=True)
class Ticks:
    kind: str  # "dates", "months", "weekdays" or "numbers"
    example: pd.Index
    ticks_per_unit: float = 1.0
    days: tuple[int, ...] = (1,)  # where months come in parts, the day on which each begins
    local: bool = False  # whether dates count on the wall clock, as whole days in a zone do

    @staticmethod
    def of(index: pd.Index, every: str | None) -> "Ticks":
        if not isinstance(index, pd.DatetimeIndex):
            spacing = float(np.median(np.diff(index))) if len(index) > 1 else 1.0
            scale = 10.0 ** (6 - math.floor(math.log10(spacing)))
            return Ticks(
                "numbers", index, min(scale, 10.0 ** (17 - len(f"{np.abs(index).max():.0f}")))
            )
        if (every is None or _PARTS.fullmatch(every)) and (days := _parts_of_months(index)):
            return Ticks("months", index, days=days)
        if every is not None:
            if _MONTHS.fullmatch(every) or _WEEKDAYS.fullmatch(every):
                return Ticks("months" if _MONTHS.fullmatch(every) else "weekdays", index)
            return Ticks("dates", index, local=Ticks("dates", index).parse_step(every) % DAY == 0)
        head = index[:500].tz_localize(None)
        monthly = len(head) > 2 and (head[1:] - head[:-1]).min() >= pd.Timedelta(days=28)
        monthly = monthly and min(np.ptp(head.day), np.ptp(head.days_in_month - head.day)) <= 3
        if monthly or _time_of_day(head) is None or _time_of_day(index) is None:
            return Ticks("months" if monthly else "dates", index)
        next_day = np.diff(head.to_numpy()) == np.timedelta64(1, "D")
        trading = len(head) >= FEWEST_WEEKDAYS and next_day.mean() > 0.5
        return Ticks(
            "weekdays" if trading and index.day_of_week.max() < 5 else "dates", index, local=True
        )

    def ticks(self, index: pd.Index) -> np.ndarray:
        if self.kind == "numbers":
            return np.round(index.to_numpy(np.float64) * self.ticks_per_unit).astype(np.int64)
        universal = self.kind == "dates" and not self.local and index.tz is not None
        times = (index.tz_convert(None) if universal else index.tz_localize(None)).to_numpy()
        if self.kind == "weekdays":
            return np.busday_count("1970-01-01", times.astype("datetime64[D]"))
        unit = "M" if self.kind == "months" else "us"
        ticks = times.astype(f"datetime64[{unit}]", copy=False).view(np.int64)
        if len(self.days) == 1:
            return ticks
        return ticks * len(self.days) + np.searchsorted(self.days, index.day, "right") - 1

    def index(self, ticks: np.ndarray) -> pd.Index:
        if self.kind == "numbers":
            values = ticks / self.ticks_per_unit
            return pd.Index(values if (values % 1).any() else values.astype(np.int64), name="time")
        if self.kind == "dates":
            return self._in_zone(ticks.astype("datetime64[us]"))
        if self.kind == "weekdays":
            return self._at_usual_hour(np.busday_offset(np.datetime64(0, "D"), ticks))
        ticks, parts = np.divmod(ticks, len(self.days))
        months = pd.DatetimeIndex(
            ticks.astype("datetime64[M]").astype("datetime64[us]"), name="time"
        )
        day = 31 if self.example.is_month_end.all() else self.example.day.min()
        day = day if len(self.days) == 1 else np.array(self.days)[parts]
        days = pd.to_timedelta(np.minimum(day, months.days_in_month) - 1, "D")
        return self._at_usual_hour((months + days).to_numpy())

    def _at_usual_hour(self, days: np.ndarray) -> pd.Index:
        hour = _time_of_day(self.example) or np.timedelta64(0, "us")
        return self._in_zone(days.astype("datetime64[us]") + hour)

    def _in_zone(self, times: np.ndarray) -> pd.Index:
        index, zone = pd.DatetimeIndex(times, name="time"), self.example.tz
        if zone is None:
            return index
        if self.kind == "dates" and not self.local:
            return index.tz_localize("UTC").tz_convert(zone)
        return index.tz_localize(zone, np.ones(len(index), bool), "shift_forward")

    def of_whole_periods(self) -> "Ticks":
        """Return the clock that names a coarser step by its beginning."""
        if self.kind not in ("months", "weekdays"):
            return self
        return replace(self, example=pd.DatetimeIndex(["2001-01-01 00:00"], tz=self.example.tz))

    def origin(self, first: pd.Index) -> int:
        """Return the tick from which coarser steps count: the first midnight, or January."""
        return int(self.ticks(first.normalize())[0]) if self.kind == "dates" else 0

    def parse_step(self, every: str) -> int:
        try:
            if len(self.days) > 1:
                step = int(every == self.describe(1))
            elif self.kind == "months" and (found := _MONTHS.fullmatch(every)):
                step = int(found[1] or 1) * (12 if found[2][0] in "yY" else 1)
            elif self.kind == "weekdays":
                step = int(found[1] or 1) if (found := _WEEKDAYS.fullmatch(every)) else 0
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
        if self.kind == "weekdays":
            return f"{step}B"
        if self.kind != "dates":
            return f"{step}month" if self.kind == "months" else f"{step / self.ticks_per_unit:.12g}"
        unit, size = next(((u, size) for u, size in _UNITS if step % size == 0), ("us", 1))
        return f"{step // size}{unit}"

    def seconds(self, step: int) -> float | None:
        if self.kind == "numbers":
            return None
        days = {"months": 30.436875 / len(self.days), "weekdays": 1.4}.get(self.kind)
        seconds = step / 10**6 if days is None else step * days * 86400
        return round(seconds) if abs(seconds - round(seconds)) < 1e-7 else seconds


def as_length(given: object) -> str:
    """Write a number of steps, or any kind of duration, as `steps_in` reads it."""
    if isinstance(given, timedelta | np.timedelta64 | pd.offsets.Tick):
        return f"{pd.Timedelta(given) // pd.Timedelta('1us')}us"
    return str(given).removesuffix(".0")


def steps_in(length: str, flag: str, seconds: float | None) -> float:
    """Read a number of steps, or a duration where a step lasts so many `seconds`."""
    if length.isdecimal():
        return int(length)
    if seconds is None:
        raise InputError(f"{flag} {length}: the rows have no dates. Give a whole number of steps.")
    try:
        clock = Ticks.of(pd.DatetimeIndex([]), length)
        return round((clock.seconds(clock.parse_step(length)) or 0) / seconds, 6)
    except InputError:
        raise InputError(
            f"{flag} {length!r} is not a length. Write it as 6h, 2D or 1month, or as a number of "
            "steps."
        ) from None


def _time_of_day(index: pd.DatetimeIndex) -> np.timedelta64 | None:
    """Return what the wall clock shows, if that is the same in every row."""
    times = index.tz_localize(None).to_numpy()
    clocks = (times - times.astype("datetime64[D]")).astype("timedelta64[us]")
    return clocks[0] if len(clocks) and (clocks == clocks[0]).all() else None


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
