"""One series, saved in many ways, gives one reading."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.support import REAL_DATA, needs_real_data
from torchnpsem import read_table

TIMES = pd.date_range("2023-12-29 06:00", periods=120, freq="h", name="time")
FRAME = pd.DataFrame(
    {"hs": np.round(2 + np.sin(np.arange(120) / 7), 2), "p": 1000.5 + np.arange(120)}, TIMES
)
FRAME.iloc[[5, 6, 40], 0] = np.nan
TIME_FORMS = [
    ["%Y-%m-%d %H:%M"],
    ["%Y-%m-%dT%H:%M:%SZ"],
    ["%Y-%m-%dT%H:%M:%S.000+00:00"],
    ["%d/%m/%Y %H:%M"],
    ["%m/%d/%Y %I:%M %p"],
    ["%d.%m.%Y %H:%M:%S"],
    ["%Y/%m/%d %H:%M UTC"],
    ["%d-%b-%y %H:%M"],
    ["%b %d, %Y %H:%M"],
    ["%a %b %d %H:%M:%S %Y"],
    ["%Y%m%d%H%M"],
    ["%Y%m%dT%H%M%SZ"],
    ["%m/%d/%y %H:%M"],
    ["%H:%M %d/%m/%Y"],
    ["%d/%m/%Y", "%H.%M.%S"],
    ["%Y-%m-%d", "%H:%M"],
    ["%Y%m%d", "%H%M"],
    ["%d %B %Y", "%I:%M:%S %p"],
    ["%Y", "%m", "%d", "%H", "%M"],
    ["%Y", "%j", "%H"],
]
TIME_NAMES = {
    1: ["Time"],
    2: ["Date", "Time"],
    3: ["year", "doy", "hour"],
    5: ["YY", "MM", "DD", "hh", "mm"],
}


def check(path, expected=FRAME, **options):
    frame = read_table(path, list(expected), quiet=True, **options).frame
    assert list(frame.index.tz_localize(None)) == list(expected.index)
    assert_allclose(frame, expected, rtol=1e-6)


@settings(max_examples=250)
@given(
    seed=st.integers(0, 10**6),
    forms=st.sampled_from(TIME_FORMS),
    separator=st.sampled_from([",", ";", "\t", "|", "  "]),
    decimal=st.sampled_from(".,"),
    missing=st.sampled_from(["", "NaN", "n/a", "#N/A", "MM", "-", "-999", "9999.0", "-99.9"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    extras=st.sets(
        st.sampled_from(
            [
                "title",
                "comment",
                "units",
                "empty",
                "newest first",
                "absent",
                "repeated",
                "upper",
                "quoted",
                "footer",
            ]
        )
    ),
    step=st.sampled_from(["1h", "3h", "1D"]),
)
def test_random_series_in_random_dialects(
    seed, forms, separator, decimal, missing, encoding, newline, extras, step
):
    rng = np.random.default_rng(seed)
    index = pd.date_range("2021-02-12", periods=rng.integers(30, 80), freq=step)
    frame = pd.DataFrame(np.round(rng.normal(0, 3, (len(index), 2)), 2), index, ["höhe", "b"])
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    rows = [
        [time.strftime(form) for form in forms]
        + [(missing if np.isnan(v) else f"{v:.2f}").replace(".", decimal) for v in values]
        for time, values in zip(index, frame.to_numpy(), strict=True)
    ]
    if "absent" in extras:
        del rows[10:13]
        frame.iloc[10:13] = np.nan
    rows += [rows[4]] * ("repeated" in extras)
    rows = rows[::-1] if "newest first" in extras else rows
    header = TIME_NAMES[len(forms)] + (["HÖHE", "B"] if "upper" in extras else list(frame))
    units = [["UTC"] * len(forms) + ["m", "°C"]] * ("units" in extras)

    def line(cells):
        risky = separator[0]
        return separator.join(
            f'"{c}"' if "quoted" in extras or risky in c or (not c and risky == " ") else c
            for c in cells
        )

    lines = [line(cells) for cells in (header, *units, *rows)]
    lines[20:20] = ["", separator * (len(header) - 1)] * ("empty" in extras) + ["# serviced"] * (
        "comment" in extras
    )
    lines[:0] = ["# logger 7, rev. 2"] * ("comment" in extras) + [
        "Buoy 42, exported 2024-05-01",
        "",
    ] * ("title" in extras)
    lines += ["", "End of data"] * ("footer" in extras)
    Path("f.txt").write_bytes((newline.join(lines) + newline).encode(encoding))
    check("f.txt", frame)


def save_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/a.csv", FRAME.to_csv())
        archive.writestr("README.txt", "About")


def save_workbook(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"note": ["about"]}).to_excel(book, sheet_name="notes")
        FRAME.to_excel(book, sheet_name="data", startrow=3, startcol=1)
        book.sheets["data"]["A1"] = "Buoy 42"


def save_netcdf(path):
    dataset = xarray.Dataset.from_dataframe(FRAME).expand_dims(depth=[0.5], axis=1)
    dataset.to_netcdf(
        path, encoding={"hs": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}}
    )


def with_time(values):
    return FRAME.set_axis(pd.Index(values, name="timestamp")).to_csv


SAVERS = {
    "a.zip": save_zip,
    "gzipped.csv": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode())),
    "a.xlsx": save_workbook,
    "a.parquet": FRAME.to_parquet,
    "a.nc": save_netcdf,
    "aligned.txt": lambda path: path.write_text(FRAME.reset_index().to_string(index=False)),
    "blank cells.txt": lambda path: path.write_text(
        FRAME.reset_index().to_string(index=False, na_rep="")
    ),
    "row numbers.csv": FRAME.reset_index().to_csv,
    "unnamed time.csv": FRAME.rename_axis(None).to_csv,
    "unix.csv": with_time((TIMES - pd.Timestamp(0)).total_seconds().astype(int)),
    "spreadsheet days.csv": with_time((TIMES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")),
    "local time.csv": with_time(TIMES.tz_localize("UTC").tz_convert("America/New_York")),
    "jitter.csv": with_time(
        TIMES + pd.to_timedelta(np.random.default_rng(0).integers(-90, 90, 120), "s")
    ),
    "shuffled.csv": FRAME.sample(frac=1, random_state=0).to_csv,
    "concatenated.csv": lambda path: path.write_text(FRAME[:50].to_csv() + FRAME[50:].to_csv()),
    "thousands.csv": lambda path: FRAME.map("{:,.2f}".format).to_csv(path),
    "units in names.csv": FRAME.set_axis(["Hs (m)", "p [hPa]"], axis=1).to_csv,
    "facts above.csv": lambda path: path.write_text(
        "lat,lon,height\n52.5,13.4,38\n\n" + FRAME.to_csv()
    ),
    "excel hint.csv": lambda path: path.write_text("sep=;\n" + FRAME.to_csv(sep=";", decimal=",")),
    "totals.csv": lambda path: path.write_text(FRAME.to_csv() + "Total,240.1,127200\n"),
    "station.csv": FRAME.assign(station="North pier", flag="ok").to_csv,
}


@pytest.mark.parametrize("name", SAVERS)
def test_other_ways_of_saving(name):
    SAVERS[name](Path(name))
    check(name)


@needs_real_data
@pytest.mark.parametrize(
    ("name", "column", "observed", "mean", "first", "seconds"),
    [
        ("brittany_januaries.csv", "hs", 4464, 1.8634, "1994-01-01T00:00", 3600),
        ("qld_north_moreton_bay_2017.csv", "Hs", 17443, 0.9624, "2017-01-01T00:00", 1800),
        ("qld_mooloolaba_2017.csv", "Hs", 17491, 1.1754, "2017-01-01T00:30", 1800),
        ("ndbc_46097_realtime.txt", "WVHT", 2164, 2.1820, "2019-02-16T00:10", 600),
        ("ndbc_46097h201908qc.txt", "WVHT", 744, 1.1948, "2019-08-01T00:10", 3600),
        ("AirQualityUCI.csv", "CO(GT)", 7674, 2.1527, "2004-03-10T18:00", 3600),
        ("copernicus_IR_201511_TS_MO_61198.nc", "VTDH", 668, 0.8283, "2015-11-01T00:00", 3600),
    ],
)
def test_agency_downloads(name, column, observed, mean, first, seconds):
    summary = read_table(REAL_DATA / name, column, quiet=True).summary()
    found = summary["columns"][column]
    assert (found["observed"], found["first"], summary["step_seconds"]) == (
        observed,
        f"{first}:00",
        seconds,
    )
    assert found["mean"] == pytest.approx(mean, abs=5e-5)


def test_a_separator_at_the_end_of_every_line_adds_no_column():
    Path("a.csv").write_text(FRAME.to_csv(lineterminator=",,\n"))
    assert list(read_table("a.csv", quiet=True).frame) == ["hs", "p"]
    check("a.csv")
