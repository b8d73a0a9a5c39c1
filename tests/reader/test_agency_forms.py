"""Layouts in the manner of agencies and loggers. Each holds the same thirty hours."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torchnpsem import read_table

TIMES = pd.date_range("1998-07-13 01:00", periods=30, freq="h")
VALUES = np.round(12 + np.sin(np.arange(30)), 1)
# What stands above the rows, a row, the code for a missing value, and the column to ask for.
FORMS = {
    "field widths under the header": (
        "# Provisional data, subject to revision\n#\n"
        "agency\tsite\tdatetime\ttz\tflow\tflow_cd\n5s\t15s\t20d\t6s\t14n\t10s",
        "ABCD\t01646500\t{t:%Y-%m-%d %H:%M}\tEST\t{v}\tP",
        "",
        "flow",
    ),
    "four header lines": (
        '"LOG5","site","CR1","123"\n"TIMESTAMP","RECORD","T_Avg","Volt"\n'
        '"TS","RN","Deg C","Volts"\n"","","Avg","Smp"',
        '"{t:%Y-%m-%d %H:%M:%S}",{n},{v},12.1',
        '"NAN"',
        "T_Avg",
    ),
    "a commented header, padded cells": (
        "SOURCE: THE INSTITUTE\nT = Temperature, in 0.1 degrees\n\n# STN,YYYYMMDD,   HH,    T\n",
        "  260,{t:%Y%m%d},{t.hour:5},{v:>5}",
        "",
        "T",
    ),
    "a packed time and a closing field": (
        "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor",
        "   44;{t:%Y%m%d%H};    3;{v:>6};eor",
        "-999",
        "TT_TU",
    ),
    "a block of facts, then parts": (
        "-BEGIN HEADER-\nDates: 07/13/1998 through 07/14/1998\nLatitude 47.4, Longitude -3.1\n"
        "-END HEADER-\nYEAR,MO,DY,HR,T2M",
        "{t.year},{t.month},{t.day},{t.hour},{v}",
        "-999.0",
        "T2M",
    ),
    "two-digit years": ("YY MM DD hh WD  ATMP", "{t:%y %m %d %H} 120 {v:>5}", "999.0", "ATMP"),
    "a colon between date and clock": (
        "Latitude (decimal degrees):\t45.000\nElevation (m):\t250\n\ntime,G(i),T2m",
        "{t:%Y%m%d:%H%M},0.0,{v}",
        "",
        "T2m",
    ),
    "commas inside quoted names": (
        '"Plot Title: 1042"\n"#","Date Time, GMT+02:00","Temp, °C (S/N: 1042)","Stopped"',
        "{n},{t:%m/%d/%y %I:%M:%S %p},{v},",
        "",
        "Temp, °C (S/N: 1042)",
    ),
    "a units row with a zone": (
        "station,time,wtmp\n,UTC,degree_C",
        "41004,{t:%Y-%m-%dT%H:%M:%SZ},{v}",
        "NaN",
        "wtmp",
    ),
    "spaces after commas": (
        "Date Time, Water Level, Sigma, Quality",
        "{t:%Y-%m-%d %H:%M}, {v}, 0.01, v",
        "",
        "Water Level",
    ),
    "a rule under the names": (
        "Date        Time      Air temp   Wind\n----------  --------  --------   ----",
        "{t:%d/%m/%Y}  {t:%H:%M:%S}  {v:>8}    3.0",
        "---",
        "Air temp",
    ),
    "start and end of each period": (
        "start;end;value",
        "{t:%d.%m.%Y %H:%M};{end:%d.%m.%Y %H:%M};{v}",
        "n.d.",
        "value",
    ),
    "no header": ("", "{t:%Y-%m-%d %H:%M},{v}", "", "column2"),
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("named", [True, False])
def test_a_form_is_recognised(name, named):
    head, row, code, column = FORMS[name]
    lines = [
        row.format(n=n, t=time, end=time + pd.Timedelta("1h"), v=code if n == 7 else str(value))
        for n, (time, value) in enumerate(zip(TIMES, VALUES, strict=True))
    ]
    Path("f.txt").write_text("\n".join([head, *lines]), encoding="utf-8")
    found = read_table("f.txt", column if named else None, quiet=True).frame[column]
    assert list(found.index.tz_localize(None)) == list(TIMES)
    assert_allclose(found, np.where(np.arange(30) == 7, np.nan, VALUES))
