"""Results as NetCDF, by the CF conventions."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchnpsem.core.names import told_apart
from torchnpsem.environment import VERSION
from torchnpsem.errors import WriteError, import_extra
from torchnpsem.io.result import SERIES, Result

TIME_UNITS = {"seconds": "s", "milliseconds": "ms", "microseconds": "us"}


def netcdf_contents(result: Result) -> bytes:
    netcdf = import_extra("netCDF4", "netcdf", "Writing NetCDF")
    # A file that the library builds in memory cannot be added to later, and loses its order.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.nc")
        try:
            with netcdf.Dataset(path, "w") as dataset:
                _fill(dataset, result)
        except (OSError, RuntimeError) as error:
            raise WriteError(
                f"Cannot build the NetCDF file in {path.parents[1]}: {error}. Free some disk space."
            ) from error
        return path.read_bytes()


def _fill(dataset: Any, result: Result) -> None:
    dataset.setncatts(
        {"Conventions": "CF-1.10", "source": f"torchnpsem {VERSION}", "history": result.command}
    )
    steps, times = result.frame.index.factorize(sort=True)
    _write_times(dataset, times)
    places, dimensions = [steps], ["time"]
    if result.labels is not None:  # Each site gets a column, on the times of them all.
        sites, labels = pd.factorize(result.labels)
        dataset.createDimension(SERIES, len(labels))
        dataset.createVariable(SERIES, str, (SERIES,))[:] = np.asarray(labels, object)
        places, dimensions = [steps, sites], ["time", SERIES]
    given = [*result.frame, *(f"{name}_samples" for name in result.samples)]
    legal = [
        re.sub(r"^(?=\W|$)", "x", re.sub(r"[/\x00-\x1f\x7f]", "_", name.strip())) for name in given
    ]
    names = dict(
        zip(given, told_apart([*dimensions, "sample", *legal])[-len(given) :], strict=True)
    )
    for name, cells in result.frame.items():
        about = {"long_name": name} | result.about.get(name, {})
        beside = [
            names[own] for end in ("filled", "lower", "upper") if (own := f"{name}_{end}") in names
        ]
        variable = _write(dataset, names[name], dimensions, tuple(places), cells)
        variable.setncatts(
            about
            | (
                {"ancillary_variables": " ".join(beside)}
                if beside and " " not in "".join(beside)
                else {}
            )
        )
    for name, draws in result.samples.items():
        if "sample" not in dataset.dimensions:
            dataset.createDimension("sample", len(draws))
        own = names[f"{name}_samples"]
        variable = dataset.createVariable(own, "f8", ("sample", *dimensions), fill_value=np.nan)
        whole = np.full(variable.shape, np.nan)
        whole[:, *places] = draws
        variable[...] = whole
        variable.setncatts(result.about.get(name, {}) | {"long_name": f"sample paths of {name}"})


def _write_times(dataset: Any, times: pd.Index) -> None:
    dataset.createDimension("time", len(times))
    about, counts = {"axis": "T"}, times.to_numpy()
    if isinstance(times, pd.DatetimeIndex):
        unit = next(
            name for name, short in TIME_UNITS.items() if (times.as_unit(short) == times).all()
        )
        counts = times.as_unit(TIME_UNITS[unit]).asi8
        zone = (
            f"UTC; the data's own zone is {times.tz}"
            if times.tz
            else "as the data had them, with no zone"
        )
        about |= {
            "standard_name": "time",
            "units": f"{unit} since 1970-01-01 00:00:00",
            "calendar": "proleptic_gregorian",
            "comment": f"Times are {zone}.",
        }
    variable = dataset.createVariable("time", counts.dtype, ("time",))
    variable[:] = counts
    variable.setncatts(about)


def _write(dataset: Any, name: str, dimensions: list[str], places: tuple, cells: pd.Series) -> Any:
    shape, kind = [len(dataset.dimensions[own]) for own in dimensions], cells.dtype.kind
    if kind not in "fiub":
        whole = np.full(shape, "", object)
        whole[places] = cells.astype(str).where(cells.notna(), "").to_numpy(object)
        variable = dataset.createVariable(name, str, dimensions)
    else:
        stored, empty = {"f": ("f8", np.nan), "b": ("i1", -127)}.get(kind, ("i8", 2 - 2**63))
        whole = np.full(shape, empty, stored)
        whole[places] = cells.astype("Int8" if kind == "b" else cells.dtype).to_numpy(
            stored, na_value=empty
        )
        # With a fill value, readers turn whole numbers into floats.
        lacking = kind == "f" or (whole == empty).any()
        variable = dataset.createVariable(
            name, stored, dimensions, "zlib", fill_value=empty if lacking else False
        )
    variable[...] = whole
    if kind == "b":
        variable.setncatts({"flag_values": np.array([0, 1], "i1"), "flag_meanings": "no yes"})
    return variable
