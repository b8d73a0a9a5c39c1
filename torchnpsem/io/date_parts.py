"""Dates from numbers: a column for each part, all parts packed in one, or years with decimals."""

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.dates import MICROSECONDS, PIVOT_YEAR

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


def packed_dates(values: np.ndarray, day_first: bool | None, named: bool) -> np.ndarray | None:
    """Read numbers such as 2024013118, 240131, 202401 or 2024.01."""
    known = values[np.isfinite(values)]
    if len(known) and (dates := _year_first(values)) is not None:
        return dates
    # So few could be anything, unless they stand under the name of a date.
    few = len(pd.unique(known[:10_000])) <= LARGEST["month"]
    if (known % 1).any():
        hundredths = np.round(100 * values, 6)
        return None if few or np.nanmax(hundredths % 1) else _in_form(hundredths, SHORT_FORMS[0])
    if known.min(initial=np.inf) < 10_000 or not len(known) or (few and not named):
        return None
    barred = {True: "month", False: "day", None: ""}[day_first]
    readings = [
        (first, dates)
        for form in SHORT_FORMS
        if (first := next(iter(form))) != barred and (dates := _in_form(values, form)) is not None
    ]
    if not readings:
        return None
    first, best = min(
        readings, key=lambda x: (round(_unevenness(x[1]), 1), np.ptp(x[1][~np.isnat(x[1])]))
    )
    if not (
        _is_more_even(best, values)
        or (named and first != "year" and np.diff(np.unique(known)).min(initial=100) >= 100)
    ):
        return None
    if first != "year" and {"day", "month"} <= {part for part, _ in readings}:
        raise _day_or_month(f"In dates such as {known[-1]:.0f}, the")
    return best


def _day_or_month(lead: str) -> InputError:
    return InputError(
        f"{lead} day or the month could come first. Say which with --day-first or --month-first."
    )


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


RANGES = {
    "month": (1, 12),
    "day": (1, 31),
    "day of year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
CLOCK_PARTS = ("hour", "minute", "second")
DATE_ORDERS = (
    ("year", "day of year", "month", "day"),
    ("year", "month", "day"),
    ("year", "day of year"),
    ("day", "month", "year"),
    ("month", "day", "year"),
)


def unnamed_parts(
    columns: dict[int, np.ndarray], chosen: bool, day_first: bool | None
) -> dict[str, int]:
    """Name the leading columns by their ranges. If the user has `chosen` them, all must be used.

    Otherwise they must put the rows in order, and no more are taken than that needs.
    """
    for count in [len(columns)] if chosen else range(2, len(columns) + 1):
        found = []
        for order in DATE_ORDERS:
            parts = dict(zip((*order, *CLOCK_PARTS)[:count], columns, strict=False))
            whole = (
                len(parts) == count > 1
                and "year" in parts
                and (count >= len(order) or order[1] == "month")
            )
            if whole and _plausible({part: columns[c] for part, c in parts.items()}, chosen):
                found.append(parts)
        if (
            len(found) > 1
            and all(list(parts)[2] == "year" for parts in found if len(parts) > 2)
            and count > 2
        ):
            if day_first is None:
                raise _day_or_month("The")
            return found[not day_first]
        if found:
            return found[0]
    if chosen and len(columns) > 2:
        raise InputError(
            "The columns of --time are not a year, a month, a day and so on. List them in that "
            "order."
        )
    return {}


def _plausible(parts: dict[str, np.ndarray], chosen: bool) -> bool:
    table = np.array(list(parts.values()))
    parts = dict(zip(parts, table[:, ~np.isnan(table).any(0)], strict=True))
    years = parts["year"]
    short = chosen and not any(((part > 1800) & (part < 2200)).all() for part in parts.values())
    if (
        not len(years)
        or not (((years > 1000) & (years < 2300)) | (short & (years >= 0) & (years < 100))).all()
    ):
        return False
    for part, values in parts.items():
        lowest, highest = RANGES.get(part, (0, 2300))
        highest = 2400 if chosen and part == "hour" else highest
        if values.min() < lowest or values.max() > highest or (values % 1).any():
            return False
    if (
        "day of year" in parts
        and "day" in parts
        and (abs(parts["day of year"] - 30.5 * (parts["month"] - 1) - parts["day"]) > 3).any()
    ):
        return False
    # Quarters, weeks or pentads would pass for the first months or days of each year.
    for part, count in (("month", 6), ("day of year", 73)):
        early = set(parts) == {"year", part} and parts[part].max() <= count
        if early and np.ptp(years) and not chosen:
            return False
    keys = np.zeros(len(years))
    for part in ("year", *RANGES):
        keys = keys * 400 + parts[part] if part in parts else keys
    rises = np.diff(keys)
    # A typical year takes each month from another.
    if "day" in parts and len(years) > 100 and (np.diff(parts["month"]) >= 0).all():
        rises = np.diff(keys % 400 ** (len(parts) - 1))
    # A count of years beside any small numbers is in order too.
    return chosen or bool(((rises > 0).all() or (rises < 0).all()) and (np.diff(years) == 0).any())


# Rows a day, a week, half a month, a month, two months or a quarter apart.
ROWS_A_YEAR = np.array([365.25, 52.18, 24, 12, 6, 4])


def are_decimal_years(values: np.ndarray, named_so: bool) -> bool:
    """Unless a name says that they are years, their spacing must be one of the calendar's."""
    known = np.unique(values[~np.isnan(values)])
    if len(known) < 4 or known[0] < 1600 or known[-1] > 2300 or not (known % 1).any():
        return False
    spacings = np.diff(known)
    usual = spacings[spacings < 1.5 * np.median(spacings)].mean()
    return bool(named_so or (len(known) > 12 and (abs(usual * ROWS_A_YEAR - 1) < 0.03).any()))


def from_decimal_years(values: np.ndarray) -> np.ndarray:
    """Values that are months apart name their month, whether by its start or its middle."""
    known = ~np.isnan(values)
    years = np.where(known, values, np.nanmin(values)) - 1970
    if np.median(np.diff(np.unique(years))) > 0.8 / 12:
        turn = np.angle(np.exp(24j * np.pi * years[known]).mean()) / (2 * np.pi)
        months = np.round(12 * years - (turn % 1 if abs(turn) > 0.15 else 0))
        times = months.astype(np.int64).astype("datetime64[M]").astype("datetime64[us]")
    else:
        whole = np.floor(years).astype(np.int64).astype("datetime64[Y]")
        first, following = (year.astype("datetime64[m]") for year in (whole, whole + 1))
        minutes = np.round(years % 1 * (following - first).astype(float))
        times = (first + minutes.astype("timedelta64[m]")).astype("datetime64[us]")
    return np.where(known, times, np.datetime64("NaT"))


def as_one_year(times: np.ndarray) -> np.ndarray | None:
    """Put a typical year, whose months come from different years, into one. None if it is not."""
    if not 100 < len(times) < 600_000 or np.isnat(times).any():
        return None
    if np.ptp(times) < np.timedelta64(367, "D") or (np.diff(times) > np.timedelta64(0)).all():
        return None
    # Where hours run from 1 to 24, a month's last belongs to it.
    ending = times[0] != times[0].astype("datetime64[D]")
    months = (times - np.timedelta64(int(ending), "s")).astype("datetime64[M]")
    within, numbers = times - months, months.astype(np.int64) % 12
    leap = ((numbers == 1) & (within > np.timedelta64(28, "D"))).any()
    moved = (np.datetime64("2000" if leap else "2001", "M") + numbers) + within
    changes = np.count_nonzero(np.diff(months).astype(np.int64))
    steps = np.diff(moved)
    even = (steps > np.timedelta64(0)).all() and (steps == steps[0]).mean() > 0.9
    whole = changes == np.count_nonzero(np.diff(numbers))  # A mistyped year breaks into a month.
    return moved if even and whole and 2 < changes < 12 else None
