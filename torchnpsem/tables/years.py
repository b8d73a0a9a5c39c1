"""Years that are not plain: written as decimals, or changing from month to month."""

import numpy as np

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
    return moved if even and 2 < changes < 12 else None
