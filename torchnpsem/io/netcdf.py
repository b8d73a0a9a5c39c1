"""NetCDF, in and out, by the CF conventions.

The library applies fill values, valid ranges and scales, so nothing is guessed.
"""

import math
import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.environment import VERSION
from torchnpsem.errors import InputError, WriteError, import_extra
from torchnpsem.io.cells import SERIES, Grid, Result, matches, told_apart
from torchnpsem.io.containers import flagged_bad
from torchnpsem.io.options import (
    EXTRACT,
    MOST_COLUMNS,
    MOST_STEPS,
    MOST_VALUES,
    Notify,
    check_limit,
    damage_reported,
)

MOST_LEVELS = 200
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def read_netcdf(contents: bytes, wanted: Sequence[str], whole: bool, notify: Notify) -> Grid:
    """Read the `wanted` variables, or if `whole` all that share their time."""
    netcdf = import_extra("netCDF4", "netcdf", "Reading NetCDF")
    with damage_reported("NetCDF file"), netcdf.Dataset("in memory", memory=contents) as dataset:
        numeric = {
            n: v
            for n, v in dataset.variables.items()
            if getattr(v.dtype, "kind", "") in tuple("fiub")
        }
        names = list(numeric)
        asked = [names[i] for name in wanted for i in matches(name.split("[")[0], names)]
        time = _time_variable(numeric, asked, notify)
        dimension, steps = _longest(time), math.prod(time.shape)
        check_limit(steps, MOST_STEPS, "The number of times", EXTRACT)
        along = [n for n, v in numeric.items() if dimension in v.dimensions and v is not time]
        chosen = asked if wanted and len(asked) >= len(wanted) and not whole else along
        levels = {name: math.prod(numeric[name].shape) // max(steps, 1) for name in chosen}
        for name in asked:
            check_limit(
                levels[name],
                MOST_LEVELS,
                f"The points per time of {name!r}",
                "Extract one point first.",
            )
        if gridded := [name for name, count in levels.items() if count > MOST_LEVELS]:
            notify(f"{gridded} have over {MOST_LEVELS} points per time; extract one to read them")
        levels = {name: count for name, count in levels.items() if name not in gridded}
        check_limit(sum(levels.values()), MOST_COLUMNS, "The number of columns", EXTRACT)
        check_limit(sum(levels.values()) * steps, MOST_VALUES, "The number of values", EXTRACT)
        columns = {time.name: _times(netcdf, time, notify)}
        stated: dict[str, str] = {}
        for name in levels:
            columns |= (own := _levels(numeric[name], numeric, dimension, name in asked, notify))
            stated |= dict.fromkeys(own, str(getattr(numeric[name], "units", "")))
    units = {place: stated[name] for place, name in enumerate(columns) if stated.get(name)}
    return replace(Grid.of(pd.DataFrame(columns)), units=units)


def _longest(variable: Any) -> str:
    return variable.dimensions[int(np.argmax(variable.shape))]


def _time_variable(variables: dict[str, Any], asked: list[str], notify: Notify) -> Any:
    series = [v for v in variables.values() if v.ndim and math.prod(v.shape) == max(v.shape)]
    dated = [v for v in series if " since " in str(getattr(v, "units", ""))]
    found = dated or [v for v in series if v.name.casefold() in ("time", "t", "step")]
    if not found:
        raise InputError("The NetCDF file has no time coordinate. Add one, or export it as CSV.")
    shared = [v for v in found if all(_longest(v) in variables[name].dimensions for name in asked)]
    if not shared:
        raise InputError(
            f"{asked} do not lie along one time axis. Read them apart; a covariate can come from "
            "the same file again, through --covariates-file."
        )
    time = max(shared, key=lambda v: (max(v.shape), v.name in v.dimensions))
    if not asked and (others := [v.name for v in found if _longest(v) != _longest(time)]):
        notify(f"the variables along {others} are left out; name one in --columns to read it")
    return time


def _numbers(variable: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(variable[...]).astype(np.float64), np.nan)


def _times(netcdf: ModuleType, time: Any, notify: Notify) -> Any:
    counts, units = _numbers(time).ravel(), str(getattr(time, "units", ""))
    if " since " not in units:
        return counts
    calendar = getattr(time, "calendar", "standard").casefold()
    unit, _, since = units.partition(" since ")
    known, unit = np.isfinite(counts), unit.strip().casefold()
    counts = np.where(known, counts, np.nanmin(counts))
    if unit.startswith(("month", "year")):
        first, day = netcdf.num2date(0, f"days since {since}", calendar), 86400 * 10**6
        months, share = np.divmod(counts * (12 if unit[0] == "y" else 1) + 1e-6, 1)
        starts = (
            (months + 12 * (first.year - 1970) + first.month - 1)
            .astype(np.int64)
            .astype("datetime64[M]")
        )
        values = starts + (np.minimum(first.day - 1 + (30 * share).round(), 27) * day).astype(
            "timedelta64[us]"
        )
    elif calendar in REAL_CALENDARS:
        # Only the first is converted, since the library makes an object of each.
        fine = 1e-3 if unit.startswith("nano") else 1.0
        units = f"microseconds since {since}" if fine < 1 else units
        first, second = netcdf.num2date(
            math.floor(counts[0] * fine) + np.arange(2), units, calendar
        )
        elapsed = (counts * fine - math.floor(counts[0] * fine)) * (
            (second - first) / timedelta(microseconds=1)
        )
        values = np.datetime64(first.isoformat(), "us") + elapsed.round().astype("timedelta64[us]")
    else:
        dates = netcdf.num2date(counts, units, calendar)
        monthly = len({(date.year, date.month) for date in dates[:40]}) == len(dates[:40])
        if not monthly and calendar not in ("noleap", "365_day"):
            notify(f"the calendar {calendar} has days that ours lacks, so time stays in {units}")
            return np.where(known, counts, np.nan)
        notify(
            f"the calendar is {calendar}" + ("" if monthly else ", so each 29 February is a gap")
        )
        values = np.array(
            [
                date.replace(day=min(date.day, 28) if monthly else date.day).isoformat()
                for date in dates
            ],
            "datetime64[us]",
        )
    # Times stored as fractions of a day come back a few microseconds off.
    slow = len(values) < 2 or np.median(abs(np.diff(values))) > np.timedelta64(100, "ms")
    return pd.DatetimeIndex(values).round("ms" if slow else "us").where(known)


def _levels(
    variable: Any, variables: dict[str, Any], dimension: str, asked: bool, notify: Notify
) -> dict[str, Any]:
    """Return a variable as one column, or as name[0], name[1], ... if it has several levels."""
    values, name = _numbers(variable), variable.name
    for flags in map(variables.get, str(getattr(variable, "ancillary_variables", "")).split()):
        if flags is not None and flags.dimensions == variable.dimensions[: flags.ndim]:
            bad = flagged_bad(
                _numbers(flags), {key: flags.getncattr(key) for key in flags.ncattrs()}
            )
            if count := np.isfinite(values[bad]).sum():
                notify(f"{name!r}: {count} values that {flags.name} flags as bad are gaps")
            values[bad] = np.nan
    values = np.moveaxis(values, variable.dimensions.index(dimension), 0)
    values = values.reshape(len(values), -1)
    filled = np.flatnonzero(~np.isnan(values).all(0))
    if len(filled) > 1:
        return {f"{name}[{level}]": values[:, level] for level in filled}
    if values.shape[1] > 1 and asked:
        notify(f"{name!r} has values at one of its {values.shape[1]} levels, which is the one read")
    return {name: values[:, filled[0] if len(filled) else 0]}


def netcdf_contents(result: Result) -> bytes:
    xarray = import_extra("xarray", "netcdf", "Writing NetCDF")
    steps, times = result.frame.index.factorize(sort=True)
    places, axes = [steps], {"time": times}
    if result.labels is not None:  # Each site gets a column, on the times of them all.
        sites, axes[SERIES] = pd.factorize(result.labels)
        places.append(sites)
    if result.origins is not None:
        forecasts, origins = result.origins.factorize(sort=True)
        axes["origin"] = origins.tz_convert(None) if getattr(origins, "tz", None) else origins
        places.append(forecasts)
    rows = np.full([*map(len, axes.values())], -1)
    rows[*places] = np.arange(len(steps))
    given = [*result.frame, *(f"{name}_samples" for name in result.samples)]
    legal = [
        re.sub(r"^(?=\W|$)", "x", re.sub(r"[/\x00-\x1f\x7f]", "_", name.strip())) for name in given
    ]
    names = dict(zip(given, told_apart([*axes, "sample", *legal])[-len(given) :], strict=True))
    variables = {}
    for name, cells in result.frame.items():
        values, about, stored = _stored(cells.reset_index(drop=True), rows)
        beside = [
            names[own] for end in ("filled", "lower", "upper") if (own := f"{name}_{end}") in names
        ]
        if beside and " " not in "".join(beside):
            about["ancillary_variables"] = " ".join(beside)
        variables[names[name]] = (
            [*axes],
            values,
            {"long_name": name} | result.about.get(name, {}) | about,
            stored,
        )
    for name, draws in result.samples.items():
        about = result.about.get(name, {}) | {"long_name": f"sample paths of {name}"}
        variables[names[f"{name}_samples"]] = (
            ["sample", *axes],
            np.where(rows < 0, np.nan, draws[:, rows]),
            about,
            {},
        )
    about = {"axis": "T"}
    if isinstance(times, pd.DatetimeIndex):
        zone = (
            f"UTC; the data's own zone is {times.tz}"
            if times.tz
            else "as the data had them, with no zone"
        )
        about |= {"standard_name": "time", "comment": f"Times are {zone}."}
        times = times.tz_convert(None) if times.tz else times
    whole = {"Conventions": "CF-1.10", "source": f"torchnpsem {VERSION}", "history": result.command}
    dataset = xarray.Dataset(variables, axes | {"time": ("time", times.to_numpy(), about)}, whole)
    # A file that the library builds in memory cannot be added to later, and loses its order.
    with tempfile.TemporaryDirectory() as folder:
        try:
            dataset.to_netcdf(path := Path(folder, "result.nc"), engine="netcdf4")
        except (OSError, RuntimeError) as error:
            raise WriteError(
                f"Cannot build the NetCDF file in {path.parents[1]}: {error}. Free some disk space."
            ) from error
        return path.read_bytes()


def _stored(
    cells: pd.Series, rows: np.ndarray
) -> tuple[np.ndarray, dict[str, Any], dict[str, Any]]:
    """Return the cells at `rows` (-1 for none), their attributes and their encoding."""
    if (kind := cells.dtype.kind) not in "fiub":
        return (
            np.append(cells.astype(str).where(cells.notna(), "").to_numpy(object), "")[rows],
            {},
            {},
        )
    stored, empty = {"f": ("f8", np.nan), "b": ("i1", -127)}.get(kind, ("i8", 2 - 2**63))
    values = cells.astype("Int8" if kind == "b" else cells.dtype).to_numpy(stored, na_value=empty)
    values = np.append(values, np.array(empty, stored))[rows]
    about: dict[str, Any] = (
        {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "no yes"} if kind == "b" else {}
    )
    # With a fill value, readers turn whole numbers into floats.
    return (
        values,
        about | ({"_FillValue": empty} if (values == empty).any() else {}),
        {"zlib": True},
    )
