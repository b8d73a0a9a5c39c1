"""Finding the time of each row: in one column or spread over several, as text or as numbers."""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from torchnpsem.errors import InputError
from torchnpsem.io.cells import Grid, bare, find_column, folded, kind_of, month_of
from torchnpsem.io.date_parts import (
    are_decimal_years,
    as_one_year,
    duration,
    from_decimal_years,
    from_parts,
    packed_clock,
    packed_dates,
    unnamed_parts,
)
from torchnpsem.io.dates import MICROSECONDS, Times, by_the_calendar, parse_clocks, parse_texts
from torchnpsem.io.options import NONE, Notify, ReadOptions
from torchnpsem.io.stations import LABEL_NAME

PART_NAMES = {
    "year": "year yy yyyy yr jahr annee année an ano año anno",
    "month": "month mm mo mon monat mois mes mese",
    "day": "day dd dy da tag jour dia día giorno dom dayofmonth dateofmonth date",
    "day of year": "doy dayofyear yday jday julianday",
    "week": "week wk weeknumber weekofyear isoweek epiweek mmwrweek woche kw semaine semana",
    "quarter": "quarter qtr quartal trimestre",
    "hour": "hour hh hr hours stunde heure hora ora hhmm hrmn time",
    "minute": "minute mm mn min mi minutes minuto",
    "second": "second ss sec seconds",
}
TIME_NAME = re.compile(
    r"(.*[\W_])?(date|time|datetime|timestamp|datum|zeit|fecha|epoch|unixtime|yyyymm\w*)([\W_].*)?"
)
DURATION = re.compile(
    r"\d+ days?,? ?([\d:.]+)?|P(\d+D)?T[\d.HMS]+|(2[5-9]|[3-9]\d|\d{3,}):\d\d:\d\d(\.\d+)?"
)
YEAR_NAME = re.compile(r"year|\byr\b|decimal|^date$")
# A clock under such a name tells when something happened, not when the row was taken.
EVENT = re.compile(r"max|minimum|gust|peak|sun(rise|set)|high|lowest")
HOURS_FROM_TO = re.compile(r"(\d\d?:\d\d)\s*[-\u2013]\s*(\d\d?:\d\d)")
# Packed dates need no name among the first columns, which a station's codes and place may fill.
LEADING_COLUMNS = 8
COUNTER_NAMES = ("t", "step", "seconds", "year", "day", "hour", "x_value", "x-axis")
# An instrument may call its first column anything, but states its unit.
AXIS_UNIT = re.compile(r"[mun\u00b5]?s|sec(ond)?s?|sequence", re.IGNORECASE)
EPOCH_UNITS = {1e8: MICROSECONDS, 1e11: 1000, 1e14: 1, 1e17: 1e-3}
SPREADSHEET_DAY_ZERO = np.datetime64("1899-12-30", "us")
MODIFIED_JULIAN_ZERO = np.datetime64("1858-11-17", "us")


def find_times(
    grid: Grid, taken: Collection[int], options: ReadOptions, notify: Notify
) -> tuple[Times | None, list[int]]:
    """Return each row's time and the columns that give it. `taken` columns hold the values."""
    if options.time is not None and [name.casefold() for name in options.time] == [NONE]:
        return None, []
    if options.time is None:
        columns = [column for column in grid.cells if column not in taken]
    else:
        columns = [find_column(name, grid.names) for name in options.time]
    kinds = {column: _kind(grid.cells[column]) for column in columns}
    columns = [column for column in columns if kinds[column] != "empty"]
    parts = _parts(grid, [column for column in columns if kinds[column] != "date"])
    if not _date_parts(parts) and "date" not in kinds.values():
        numeric = list(itertools.takewhile(lambda column: kinds[column] == "number", columns))
        parts = (
            unnamed_parts(
                {c: _numbers(grid.cells[c]) for c in numeric[:7]},
                bool(options.time),
                options.day_first,
            )
            or parts
        )
    lasting = next((column for column in columns if kinds[column] == "duration"), None)
    clocks = [column for column in columns if kinds[column] == "clock"]
    clock = next((c for c in clocks if options.time or not EVENT.search(bare(grid.names[c]))), None)
    named = [c for c in columns if options.time or TIME_NAME.fullmatch(bare(grid.names[c]))]
    dated = [column for column in columns if kinds[column] == "date"]

    if dated:
        used = [max(dated, key=lambda column: grid.cells[column].head(1000).nunique())]
        times = _from_dates(grid.cells[used[0]], options, notify)
    elif calendar := _date_parts(parts):
        used = [parts[part] for part in calendar]
        times = Times(from_parts({part: _numbers(grid.cells[parts[part]]) for part in calendar}))
    elif lasting is not None and (lasting in named or lasting == columns[0]):
        durations = pd.to_timedelta(grid.cells[lasting], errors="coerce")
        return Times(durations.dt.total_seconds().to_numpy()), [lasting]
    elif (column := _decimal_years(grid, columns, named, kinds, options)) is not None:
        notify(f"{grid.names[column]!r} is read as decimal years")
        return Times(from_decimal_years(_numbers(grid.cells[column]))), [column]
    elif found := _from_numbers(grid, columns, named, kinds, options, notify):
        times, used = found
    elif clock is not None:
        return Times(_elapsed(_clock_offsets(grid.cells[clock], notify)[0])), [clock]
    else:
        _refuse_unread(grid, named, kinds, bool(options.time))
        return None, []
    if times.values.dtype.kind != "M":
        return times, used
    if _only_midnights(times.values[:100]) and _only_midnights(times.values):
        after = used[-1] + 1
        if after in columns and kinds[after] == "number" and _divides_the_day(grid, after, times):
            parts = {"hour": after} | parts
        timed = _with_clock(grid, times, used, clock, parts, notify)
        if options.time or _is_the_rows_clock(times.values, timed[0].values):
            times, used = timed
        else:
            notify("there is one row a day, at changing hours, so the date alone is its time")
    if (typical := as_one_year(times.values)) is not None:
        notify(f"the months come from different years, and are read as those of {typical[0]!s:.4}")
        times = replace(times, values=typical)
    return times, used


def _divides_the_day(grid: Grid, column: int, days: Times) -> bool:
    """Whether numbers beside repeated dates are hours or hhmm, whatever their name."""
    if LABEL_NAME.fullmatch(bare(grid.names[column])) or pd.Index(days.values).is_unique:
        return False
    numbers = np.unique(_numbers(grid.cells[column]))
    if len(numbers) < 4 or not 0 <= numbers[0] <= numbers[-1] <= 2400:
        return False
    minutes = np.unique(
        (60 * numbers if numbers[-1] <= 24 else numbers // 100 * 60 + numbers % 100) % 1440
    )
    steps = np.diff(minutes, append=minutes[0] + 1440)
    return not np.ptp(steps)


def _is_the_rows_clock(days: np.ndarray, times: np.ndarray) -> bool:
    """Beside one date a row, a clock that keeps no rhythm is something that was measured."""
    if len(days) < 10 or np.array_equal(days, times) or not pd.Index(days).is_unique:
        return True
    hours, steps = (times - days) / np.timedelta64(1, "h"), np.diff(times)
    return bool(np.ptp(hours) < 2 or (steps[1:] == steps[:-1]).mean() > 0.5)


def _kind(cells: pd.Series) -> str:
    present = cells.iloc[:: 1 + len(cells) // 5000].dropna()
    present = cells.dropna() if len(present) < 100 else present
    if present.empty:
        return "empty"
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return "date"
    if cells.dtype.kind in "fiub":
        return "number"
    sample = [str(cell) for cell in present.iloc[:: 1 + len(present) // 100]]
    if cells.dtype.kind == "m" or DURATION.fullmatch(sample[-1]):
        return "duration"
    # 18.00.00 is a clock, and 18.03.04 a date: a date has no month 0 or above 12.
    dotted = [re.fullmatch(r"\d\d?\.(\d\d)\.\d\d", cell) for cell in sample]
    if any(found and not 0 < int(found[1]) <= 12 for found in dotted):
        return "clock"
    if all(HOURS_FROM_TO.fullmatch(x) or re.fullmatch(r"\d{4} ?(UTC|GMT|Z)", x) for x in sample):
        return "clock"
    counts = Counter(map(kind_of, sample))
    del counts["empty"]
    return counts.most_common(1)[0][0] if counts else "empty"


def _parts(grid: Grid, columns: list[int]) -> dict[str, int]:
    """Match columns to year, month and so on. Of two called MM, the first is the month."""
    parts: dict[str, int] = {}
    for column in columns:
        name = re.sub(r"[\W_]", "", bare(grid.names[column]))
        for part, spellings in PART_NAMES.items():
            if part not in parts and name in spellings.split():
                if part in ("minute", "second") and "hour" not in parts:
                    continue
                if name == "date" and not np.nanmax(_numbers(grid.cells[column]), initial=0) <= 31:
                    continue
                parts[part] = column
                break
    return parts


def _date_parts(parts: dict[str, int]) -> list[str]:
    """Return those that make a date, or none."""
    weekly = "week" in parts and not {"day", "day of year"} & set(parts)
    for within in (["week"] * weekly, ["month", "day", "day of year"], ["quarter"]):
        found = [part for part in within if part in parts]
        if "year" in parts and set(found) - {"day"}:
            return ["year", *found]
    return []


def _numbers(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind not in "fiub":
        spelled = {
            cell: month_of(str(cell)) or str(cell).replace(",", ".").lstrip("QW")
            for cell in cells.dropna().unique()
        }
        cells = pd.to_numeric(cells.astype(object).map(spelled), errors="coerce")
    return cells.to_numpy(np.float64, na_value=np.nan)


def _from_dates(cells: pd.Series, options: ReadOptions, notify: Notify) -> Times:
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind != "M":
        return parse_texts(
            cells if cells.dtype != object else cells.astype("string"), options, notify
        )
    index = pd.DatetimeIndex(cells)
    zoned = index.tz is not None
    times = Times((index.tz_convert(None) if zoned else index).as_unit("us").to_numpy(), zoned)
    return (
        by_the_calendar(times, index.tz_localize(None).as_unit("us").to_numpy()) if zoned else times
    )


def _decimal_years(
    grid: Grid, columns: list[int], named: list[int], kinds: dict, options: ReadOptions
) -> int | None:
    if re.fullmatch(r"[\d.]+", options.every or ""):  # Such a step asks for plain numbers.
        return None
    for column in (column for column in columns if kinds[column] == "number"):
        name, values = folded(grid.names[column]), _numbers(grid.cells[column])
        before = np.r_[0, values[:-1]]
        ordered = max(np.mean(values >= before), np.mean(values <= before))
        years = bool(YEAR_NAME.search(name))
        timelike = column in named or (
            ordered > 0.95 and (years or re.fullmatch(r"column\d", name))
        )
        if (
            timelike
            and are_decimal_years(values, years)
            and packed_dates(values, True, False) is None
        ):
            return column
    return None


def _from_numbers(
    grid: Grid,
    columns: list[int],
    named: list[int],
    kinds: dict,
    options: ReadOptions,
    notify: Notify,
) -> tuple[Times, list[int]] | None:
    counters = [column for column in columns if bare(grid.names[column]) in COUNTER_NAMES]
    counters += [
        column for column in columns[:1] if AXIS_UNIT.fullmatch(grid.unit_of(column) or "")
    ]
    numeric = [c for c in (*named, *counters, *columns[:LEADING_COLUMNS]) if kinds[c] == "number"]
    for column in numeric:
        values = _numbers(grid.cells[column])
        steps = np.diff(values[np.isfinite(values)])
        ordered = steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.98
        if options.by and column in counters:  # Each site counts its own steps.
            named, ordered = [*named, column], True
        if not ordered and column not in named:
            continue
        if (dates := packed_dates(values, options.day_first, column in named)) is not None:
            return Times(dates), [column]
        name = bare(grid.names[column])
        if name == "mjd":
            seconds = np.round(values * 86400)
            return Times(MODIFIED_JULIAN_ZERO + duration(seconds, MICROSECONDS)), [column]
        if column not in named and not (column in counters and steps.all()):
            continue
        typical = np.nanmedian(values)
        for least, unit in EPOCH_UNITS.items():
            if least <= typical < 50 * least:
                notify(f"{grid.names[column]!r} is read as Unix time")
                return Times(np.datetime64(0, "us") + duration(values, unit), True), [column]
        spreadsheet_like = "dat" in name or np.median(np.abs(steps)) < 0.9
        if np.nanmin(values) > 20_000 and np.nanmax(values) < 80_000 and spreadsheet_like:
            notify(f"{grid.names[column]!r} is read as spreadsheet day numbers")
            seconds = np.round(values * 86400)
            return Times(SPREADSHEET_DAY_ZERO + duration(seconds, MICROSECONDS)), [column]
        if column in named and (clock := packed_clock(values)) is not None:
            notify(f"{grid.names[column]!r} is read as hours and minutes")
            return Times(clock), [column]
        if ordered or options.time or name == "time":
            return Times(values), [column]
    return None


def _only_midnights(values: np.ndarray) -> bool:
    return bool(((values == values.astype("datetime64[D]")) | np.isnat(values)).all())


def _with_clock(
    grid: Grid, times: Times, used: list[int], clock: int | None, parts: dict, notify: Notify
) -> tuple[Times, list[int]]:
    if clock is not None:
        offsets, in_utc = _clock_offsets(grid.cells[clock], notify)
        return replace(times, values=times.values + offsets, in_utc=in_utc), [*used, clock]
    if "hour" not in parts or parts["hour"] in used:
        return times, used
    hours = _numbers(grid.cells[parts["hour"]])
    if np.nanmax(hours, initial=0) > 24:  # as 1830, or 183000
        packed = hours * (100 if np.nanmax(hours) <= 2400 else 1)
        hours = packed // 10_000 + packed // 100 % 100 / 60 + packed % 100 / 3600
    elif 0 < np.nanmax(hours, initial=0) < 1:  # a spreadsheet's fraction of a day
        hours = 24 * hours
    seconds, used = np.round(3600 * hours), [*used, parts["hour"]]
    for part, size in (("minute", 60), ("second", 1)):
        if part in parts:
            seconds, used = seconds + size * _numbers(grid.cells[parts[part]]), [*used, parts[part]]
    return replace(times, values=times.values + duration(seconds, MICROSECONDS)), used


def _clock_offsets(cells: pd.Series, notify: Notify) -> tuple[np.ndarray, bool]:
    codes, distinct = pd.factorize(cells)
    texts = [str(cell).strip() for cell in distinct]
    spans = [found for text in texts if (found := HOURS_FROM_TO.fullmatch(text))]
    # 01:00-02:00 could name an offset, but a zone has two at most.
    if len(spans) == len(texts) and len({span[2] for span in spans}) > 2:
        texts = [span[1] for span in spans]
    offsets, in_utc = parse_clocks(texts, notify)
    return np.append(offsets, np.timedelta64("NaT"))[codes], in_utc


def _elapsed(offsets: np.ndarray) -> np.ndarray:
    """Return seconds for clocks without a date: a jump back of over half a day is a midnight."""
    seconds = offsets / np.timedelta64(1, "s")
    known = ~np.isnan(seconds)
    seconds[known] = np.unwrap(seconds[known], period=86400)
    return seconds


def _refuse_unread(grid: Grid, named: list[int], kinds: dict, chosen: bool) -> None:
    for column in named:
        example = str(grid.cells[column].dropna().iloc[-1])
        if chosen or (kinds[column] == "text" and re.search(r"\d", example)):
            raise InputError(
                f"Column {grid.names[column]!r} holds values such as {example[:60]!r}, which "
                "cannot be read as times. Write them as 2024-01-31 18:30, choose other columns "
                "with --time, or take the rows as steps with --time none."
            )
