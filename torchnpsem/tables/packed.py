"""Dates from numbers: a number for each part, or all the parts packed into one."""

import numpy as np
import pandas as pd

from torchnpsem.tables.dates import MICROSECONDS, PIVOT_YEAR

HOUR, WEEK = 3600 * MICROSECONDS, np.timedelta64(7, "D")
# The parts of a short number, from the left, each with its digits. The first may lose a zero.
SHORT_FORMS = (
    {"year": 4, "month": 2},
    {"year": 4, "week": 2},
    {"year": 4, "day of year": 3},
    {"year": 2, "month": 2, "day": 2},
    {"day": 2, "month": 2, "year": 4},
    {"month": 2, "day": 2, "year": 4},
    {"day": 2, "month": 2, "year": 2},
    {"month": 2, "day": 2, "year": 2},
)
LARGEST = {"month": 12, "week": 53, "day": 31, "day of year": 366}


def from_parts(parts: dict[str, np.ndarray]) -> np.ndarray:
    years = parts["year"]
    years = np.where(years < 100, years + np.where(years < PIVOT_YEAR, 2000, 1900), years)
    by_month = "month" in parts and ("day" in parts or "day of year" not in parts)
    fields = {"year": years, "month": 1, "day": 1}
    if by_month:
        fields |= {part: parts[part] for part in ("month", "day") if part in parts}
    elif "quarter" in parts:
        fields["month"] = 3 * parts["quarter"] - 2
    days = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(fields), errors="coerce")).as_unit("us")
    if "week" in parts:
        return _weeks(days, parts["week"])
    counted = "day of year" in parts and not by_month
    return days.to_numpy() + (duration(parts["day of year"] - 1, 24 * HOUR) if counted else 0)


def _weeks(new_years: pd.DatetimeIndex, weeks: np.ndarray) -> np.ndarray:
    """Week 1 holds 4 January. It begins on Monday, or on Sunday where the 53rd weeks say so."""
    weekday = new_years.day_of_week.to_numpy()
    monday, sunday = (
        new_years.to_numpy() + duration(7 * weeks - 4 - (weekday + shift) % 7, 24 * HOUR)
        for shift in (3, 4)
    )
    return max(monday, sunday, key=lambda days: (abs(np.diff(days)) == WEEK).sum())


def duration(counts: np.ndarray, microseconds: float) -> np.ndarray:
    total = np.round(counts * microseconds)
    return np.where(np.abs(total) < 2**62, total, np.nan).astype("timedelta64[us]")


def packed_dates(values: np.ndarray) -> np.ndarray | None:
    """Read numbers such as 2024013118, 240131, 202401 or 2024.01."""
    known = values[np.isfinite(values)]
    if len(known) and (dates := _year_first(values)) is not None:
        return dates
    if len(pd.unique(known[:10_000])) <= LARGEST["month"]:
        return None
    if (known % 1).any():
        hundredths = np.round(100 * values, 6)
        return None if np.nanmax(hundredths % 1) else _in_form(hundredths, SHORT_FORMS[0])
    if known.min() < 10_000:
        return None
    readings = [dates for form in SHORT_FORMS if (dates := _in_form(values, form)) is not None]
    best = min(readings, key=_unevenness, default=None)
    return best if best is not None and _is_more_even(best, values) else None


def packed_clock(values: np.ndarray) -> np.ndarray | None:
    """Return seconds for numbers such as 1830, if that makes their steps more even."""
    if not (values.min() >= 0 and values.max() <= 2400 and (values % 100 < 60).all()):
        return None
    seconds = np.unwrap(values // 100 * 3600 + values % 100 * 60, period=86400)
    return seconds if _is_more_even(seconds, values) else None


def _is_more_even(times: np.ndarray, numbers: np.ndarray) -> bool:
    """Packed times jump where a part comes round, and a counter does not."""
    return max(_unevenness(times), 1) < _unevenness(numbers) - 0.05


def _unevenness(times: np.ndarray) -> float:
    spacings = np.diff(np.unique(times[~pd.isna(times)])).astype(np.float64)
    return float(spacings.mean() / np.median(spacings)) if len(spacings) else np.inf


def _in_form(values: np.ndarray, form: dict[str, int]) -> np.ndarray | None:
    parts, rest = {}, values
    for part, digits in reversed(form.items()):
        rest, parts[part] = np.divmod(rest, 10**digits)
        lowest, highest = (
            (1, LARGEST[part]) if part in LARGEST else ((0, 99), (1700, 2200))[digits > 2]
        )
        if np.nanmin(parts[part]) < lowest or np.nanmax(parts[part]) > highest:
            return None
    if np.nanmax(rest) or (np.isnat(dates := from_parts(parts)) != np.isnan(values)).any():
        return None
    rises = np.diff(dates[~np.isnat(dates)].astype(np.int64))
    return dates if max((rises >= 0).mean(), (rises <= 0).mean()) > 0.98 else None


def _year_first(values: np.ndarray) -> np.ndarray | None:
    digits = len(f"{np.nanmedian(values):.0f}")
    if digits not in (8, 10, 12, 14) or np.nanmax(values % 1) > 0:
        return None
    padded = values * 10.0 ** (14 - digits)
    year, month, day, hour, minute, second = (
        padded // 10.0**power % (100 if power < 10 else 10_000) for power in (10, 8, 6, 4, 2, 0)
    )
    valid = (year > 1700) & (year < 2200) & (hour <= 24) & (minute < 60) & (second < 60)
    days = from_parts({"year": np.where(valid, year, np.nan), "month": month, "day": day})
    if np.isnat(days).sum() > np.isnan(values).sum() + 0.02 * len(values):
        return None
    return days + duration(3600 * hour + 60 * minute + second, MICROSECONDS)
