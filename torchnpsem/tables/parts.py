"""Columns of whole numbers that are a year, a month and so on, although no name says so."""

import numpy as np

from torchnpsem.errors import InputError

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
                raise InputError(
                    "The day or the month could come first. Say which with --day-first or "
                    "--month-first."
                )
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
