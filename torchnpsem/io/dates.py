"""Dates and clocks written as text, in the usual spellings, and their time zone.

A wall clock repeats an hour and skips one each year, which the order of the rows resolves.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import month_of
from torchnpsem.io.options import Caution, Notify, ReadOptions

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[-+]\d\d:?\d\d)?)?")
_DAY = r"\d{1,4}[-./]\d\d?[-./]\d{1,4}"
_PERIOD = re.compile(rf"({_DAY}(?:[T ]\d[^/]*?)?)(?:/|\s[-\u2013]\s|\sto\s|--)(?:{_DAY}|PT?\d).*")
_PART_OF_YEAR = re.compile(r"(\d{4})[- ]?([QMW])(\d\d?)")
_ZONE = (
    r"\s*(?:[ap]\.?m\b\.?)?\s*(?:(?!jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{1,5}\b)?"
    r"\s*(?:[-+]\d\d?:?(?:\d\d)?(?!\d))?"
)
_CLOCK_PART = re.compile(
    rf"(?<![\d+])\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)?{_ZONE}"
    rf"|(?<=[\sT_])(?:\d\d?[.-]\d\d(?:[.-]\d\d)?|\d\d?(?=\s*[ap]\.?m)){_ZONE}$"
    rf"|(?:(?<=\d{{8}}[\sT_:-])|(?<=\d{{4}}-\d\d-\d\d[\sT_]))(?:\d\d){{1,3}}{_ZONE}$",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(\d\d?)(?:[:h.-]?(\d\d)(?:[:.-]?(\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\b\.?)?\s*([a-z]{1,5})?"
    r"\s*(?:([-+])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
_OFFSET = re.compile(
    r"\s*(?:(?![ap]m)[a-z]{3,5}|z|ut)?\s*(?:[-+]\d\d?:?(?:\d\d)?)?$", re.IGNORECASE
)
# Hours east of Greenwich. Abbreviations with several meanings, such as IST, are left out.
ZONES = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0),
    **{"west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3},
    **{"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
    **{"jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
MICROSECONDS = 1_000_000
# Two-digit years from this one on are in the 1900s, as in POSIX.
PIVOT_YEAR = 69
NOT_A_TIME = np.datetime64("NaT", "us")


@dataclass(frozen=True)
class Times:
    values: np.ndarray  # datetime64[us], or float64 where time is a plain number; NaT where unread
    in_utc: bool = False
    day_first: bool | None = None


def parse_texts(cells: pd.Series, options: ReadOptions, notify: Notify) -> Times:
    """Read cells that hold a date, a clock, or both. A period counts from its start."""
    example = str(cells.iloc[0] if pd.notna(cells.iloc[0]) else cells.dropna().iloc[0])
    if period := _PERIOD.fullmatch(example):
        notify("each time is a period, and counts from its start")
        cells, example = cells.str.replace(_PERIOD, r"\1", regex=True), period[1]
    first = _ISO.fullmatch(example)
    if first and (times := _parse_iso(cells, bool(first["zone"]))):
        return times
    dates: dict[str, int] = {}
    clocks: dict[str, int] = {}
    date_codes, clock_codes = [], []
    for cell in cells.fillna("").tolist():
        cell = str(cell).strip(" '=\"")
        found = _CLOCK_PART.search(cell)
        day = f"{cell[: found.start()]} {cell[found.end() :]}" if found else cell
        date_codes.append(dates.setdefault(day, len(dates)))
        clock_codes.append(clocks.setdefault(found[0].strip() if found else "", len(clocks)))
    days, day_first = parse_dates(list(dates), options, notify)
    offsets, in_utc = parse_clocks(list(clocks), notify)
    times = Times(days[date_codes] + offsets[clock_codes], in_utc, day_first)
    if in_utc and len(clocks) <= 3:
        walls, _ = parse_clocks([_OFFSET.sub("", clock) for clock in clocks], notify)
        return by_the_calendar(times, days[date_codes] + walls[clock_codes])
    return times


def by_the_calendar(times: Times, local: np.ndarray) -> Times:
    """Rows at local midnight name days or months. In UTC they would fall on the day before."""
    shifts = (local - times.values)[~np.isnat(local)]
    clocks = (local - local.astype("datetime64[D]"))[~np.isnat(local)]
    daily = len(clocks) and (clocks == clocks[0]).all()
    if daily and shifts.any() and (not clocks[0] or (shifts != shifts[0]).any()):
        return replace(times, values=local, in_utc=False)
    return times


def _parse_iso(cells: pd.Series, zoned: bool) -> Times | None:
    times = _by_arrow(cells, zoned)
    try:
        if times is None:
            if zoned and not cells.dropna().str.contains(r"(?:Z|:\d\d[.\d]*[-+]\d\d:?\d\d)$").all():
                return None
            parsed = pd.to_datetime(
                np.asarray(cells.array), format="ISO8601", utc=zoned, cache=False
            )
            times = Times(parsed.tz_localize(None).as_unit("us").to_numpy(), zoned)
    except (ValueError, TypeError, AttributeError):
        return None
    if zoned and cells.head(1000).dropna().head(50).str[11:16].nunique() == 1:
        walls = pd.to_datetime(
            cells.str.replace(r"(Z|[-+]\d\d:?\d\d)$", "", regex=True), format="ISO8601"
        )
        return by_the_calendar(times, walls.dt.as_unit("us").to_numpy())
    return times


def _by_arrow(cells: pd.Series, zoned: bool) -> Times | None:
    """Arrow is ten times as quick as pandas, but knows fewer spellings."""
    if getattr(cells.dtype, "storage", None) == "pyarrow":
        arrow = import_module("pyarrow")
        with suppress(ValueError):
            times = arrow.array(cells.array).cast(arrow.timestamp("us", "UTC" if zoned else None))
            return Times(times.to_numpy(zero_copy_only=False), zoned)
    return None


def parse_clocks(texts: Sequence[str], notify: Notify) -> tuple[np.ndarray, bool]:
    """Return the time since midnight, in UTC if the clocks name a zone, and whether they do."""
    offsets = np.zeros(len(texts), "timedelta64[us]")
    zones: dict[str, str] = {}
    for position, text in enumerate(texts):
        found = _CLOCK.fullmatch(text)
        if not found:
            offsets[position] = np.timedelta64("NaT") if text else 0
            continue
        hour, minute, second, half, zone, sign, zone_hour, zone_minute = found.groups("")
        hours, zone = int(hour), zone.casefold()
        seconds = 60 * int(minute or 0) + float(second.replace(",", ".") or 0)
        valid = int(minute or 0) < 60 and (hours <= 12 if half else 3600 * hours + seconds <= 86400)
        hours = hours % 12 + 12 * (half.casefold() == "p") if half else hours
        east = (
            int(f"{sign}1") * (int(zone_hour) + int(zone_minute or 0) / 60)
            if sign
            else ZONES.get(zone, 0)
        )
        zones["known" if sign or zone in ZONES else zone] = text
        total = round(MICROSECONDS * (3600 * (hours - east) + seconds))
        offsets[position] = total if valid else np.timedelta64("NaT")
    if len(zones) > 1:
        raise InputError(
            f"Times with and without a known zone are mixed, as in {list(zones.values())}. Write "
            "them all with an offset such as +01:00, or all without."
        )
    if set(zones) - {"", "known"}:
        notify(f"the zone {next(iter(zones)).upper()} is not known, so times stay as written")
    return offsets, "known" in zones


def parse_dates(
    texts: Sequence[str], options: ReadOptions, notify: Notify
) -> tuple[np.ndarray, bool | None]:
    """Return the dates, and whether the day comes first where that was a question."""
    fields = [_fields(text) for text in texts]
    readings = {name: _dates(fields, order) for name, order in ORDERS.items()}
    open_texts = [text for text, (_, settled) in zip(texts, fields, strict=True) if not settled]
    if not open_texts:
        return readings["year first"], None
    if options.day_first is not None:
        return readings["day first" if options.day_first else "month first"], options.day_first
    failures = {name: int(np.isnat(days).sum()) for name, days in readings.items()}
    possible = [name for name in ORDERS if failures[name] == min(failures.values())]
    if "year first" in possible and len(possible) > 1:
        # Two-digit years: read from the wrong end, the days become years and the span explodes.
        spans = {name: _span(readings[name]) for name in possible}
        shortest = min(spans, key=spans.__getitem__)
        possible = [shortest] if shortest == "year first" else possible[:-1]
    if len(possible) == 2:
        if np.array_equal(readings[possible[0]], readings[possible[1]], equal_nan=True):
            return readings["day first"], None
        if options.usually_day_first is None:
            raise InputError(
                f"Dates such as {open_texts[-1].strip()!r} can be read with the day or the month "
                "first. Say which with --day-first or --month-first."
            )
        possible = ["day first" if options.usually_day_first else "month first"]
    notify(f"dates are read {possible[0]}")
    return readings[possible[0]], {"day first": True, "month first": False}.get(possible[0])


def full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < PIVOT_YEAR else 1900)


def _fields(text: str) -> tuple[tuple[str, ...], bool]:
    """Return a date's three numbers, and whether they are known to be year, month and day."""
    if found := _PART_OF_YEAR.fullmatch(re.sub(r"(Q\d)[- ](\d{4})", r"\2\1", text.strip())):
        year, kind, number = found.groups()
        if kind != "W":
            return (year, str(int(number) if kind == "M" else 3 * int(number) - 2), "1"), True
        with suppress(ValueError):
            return tuple(str(date.fromisocalendar(int(year), int(number), 1)).split("-")), True
    numbers = re.findall(r"\d+", text)
    months = [month for word in re.findall(r"[^\W\d_]{3,}", text) if (month := month_of(word))]
    if months and len(numbers) in (1, 2):
        numbers = ["1", *numbers] if len(numbers) == 1 else numbers
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return (year, str(months[-1]), day), True
    if re.search(r"\d[a-su-z]|[a-z]\d", text, re.IGNORECASE):
        return (), True  # a letter typed for a digit
    if len(numbers) == 1 and len(numbers[0]) == 8:
        return (numbers[0][:4], numbers[0][4:6], numbers[0][6:]), True
    if len(numbers) == 2 and 4 in map(len, numbers):
        return (*sorted(numbers, key=len, reverse=True), "1"), True
    return (tuple(numbers), len(numbers[0]) == 4) if len(numbers) == 3 else ((), True)


def _dates(fields: list[tuple[tuple[str, ...], bool]], order: tuple[int, ...]) -> np.ndarray:
    days = np.full(len(fields), NOT_A_TIME)
    for position, (numbers, settled) in enumerate(fields):
        try:
            year, month, day = numbers if settled else (numbers[place] for place in order)
            if len(year) in (2, 4):
                whole = int(year) if len(year) == 4 else full_year(int(year))
                days[position] = date(whole, int(month), int(day))
        except (ValueError, OverflowError):
            continue
    return days


def _span(days: np.ndarray) -> float:
    known = days[~np.isnat(days)].astype(np.int64)
    return float(np.ptp(known)) if len(known) else 0.0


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
