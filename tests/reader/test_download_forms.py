"""Invented files, each in a form that real downloads have."""

import gzip
import json
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.support import hasty, run_command
from torchnpsem import NPSEM, InputError, read_table

COUNT = 120
VALUES = (
    30 + 8 * np.cos(np.arange(COUNT) / 4) + np.random.default_rng(1).normal(size=COUNT)
).round(1)
HOURS, DAYS, MONTHS = (pd.date_range("2021-03-01", periods=COUNT, freq=f) for f in ("h", "D", "MS"))
KEY = "".join(
    f"{letter}: the depth of {letter}, in steps of 0.5, or blank\n" for letter in "pqrstu"
)


def lines(form, times=HOURS, values=VALUES):
    return "".join(form.format(t=t, v=v) + "\n" for t, v in zip(times, values, strict=True))


def read(contents, column="v", **options):
    Path("file").write_text(contents)
    return read_table("file", column, quiet=True, **options)


def check(table, times, values=VALUES):
    assert_allclose(table.frame.iloc[:, 0], values)
    assert list(table.frame.index) == list(times)


MIDDLES = MONTHS + (MONTHS.days_in_month - 1) * pd.Timedelta("12h")
THIRDS = [month + pd.Timedelta(days=day) for month in MONTHS[:40] for day in (0, 10, 20)]
FAST = HOURS + pd.to_timedelta(np.arange(COUNT) % 6 * 3, "s")
FORMS = {
    "a clock that is set back": ("time,v\n" + lines("{t},{v}", FAST), HOURS, {}),
    "middles of months": ("time,v\n" + lines("{t},{v}", MIDDLES), MIDDLES, {}),
    "thirds of months": ("time,v\n" + lines("{t},{v}", THIRDS), THIRDS, {}),
    "chosen parts": ("p,q,r,v\n" + lines("{t:%d,%m,%Y},{v}", DAYS), DAYS, {"time": list("pqr")}),
    "unnamed parts": ("p,q,r,s,v\n" + lines("{t:%Y,%m,%d,%H},{v}"), HOURS, {}),
    "summer time": ("time,v\n" + lines("{t},{v}", DAYS.tz_localize("Europe/Oslo")), DAYS, {}),
    "zones by name": (
        "time,v\n" + lines("{t:%d %b %Y %H:%M %Z},{v}", DAYS.tz_localize("CET")),
        DAYS,
        {},
    ),
    "durations": ("time,v\n" + lines("{t},{v}", HOURS - HOURS[0]), 3600 * np.arange(COUNT), {}),
    "a unit like the name": ("time,v\nTS,V\n,Avg\n" + lines("{t},{v}"), HOURS, {}),
    "more rows of names": (
        "id;when;v\n42;unit;cm\nNr;Zeit;Pegel\n" + lines("1;{t};{v}"),
        HOURS,
        {},
    ),
    "a legend above": (
        KEY + "  5   5 cm\n  9   ice\n\nn,date,v\n" + lines("3,{t:%Y%m%d},{v}", DAYS),
        DAYS,
        {},
    ),
    "a legend below": ("time,v\n" + lines("{t},{v}") + "\n" + 30 * KEY, HOURS, {}),
    "marks": (
        "time,v\n" + lines("{t},{v}", values=[f"{v}{'*' * int(v > 33)}" for v in VALUES]),
        HOURS,
        {},
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_is_read_right(name):
    contents, times, options = FORMS[name]
    check(read(contents, **options), times)


def test_a_numeric_title_is_not_a_row():
    table = read("Ridge 2\n 47.1 8.2 450 m\n" + lines("{t:%Y %j %m %d %H} {v} 0"), "column6")
    check(table, HOURS)


def test_months_across_become_one_column():
    wide = pd.DataFrame(VALUES.reshape(-1, 12), range(2001, 2011), MONTHS.strftime("%b")[10:22])
    table = read(wide.assign(Annual=1).to_csv(index_label="Year"), "value")
    check(table, pd.date_range("2001", periods=COUNT, freq="MS"))


def test_minus_one_is_a_code_in_counts_and_true_in_a_frost():
    counts = np.maximum(5 * (VALUES - 25), 0).round()
    holes = np.arange(COUNT) % 11 == 3
    assert_allclose(
        read("v\n" + lines("{v}", values=np.where(holes, -1, counts))).frame["v"],
        np.where(holes, np.nan, counts),
    )
    frost = (7 + 8 * np.cos(np.arange(COUNT) / 6)).round()
    assert_allclose(read("v\n" + lines("{v}", values=frost)).frame["v"], frost)


@pytest.mark.parametrize(("rule", "value"), [("half", 12), ("limit", 24), ("missing", np.nan)])
def test_values_below_a_limit(rule, value):
    contents = "time,v\n" + lines(
        "{t},{v}", values=np.where(VALUES < 24, "<24", VALUES.astype(str))
    )
    with pytest.raises(InputError, match="--below-limit"):
        read(contents)
    check(read(contents, below_limit=rule), HOURS, np.where(VALUES < 24, value, VALUES))


def stations(label="gauge", shift="0min"):
    first, second = (
        pd.DataFrame({label: n, "time": HOURS + pd.Timedelta(s), "v": VALUES + k})
        for n, s, k in (("up", "0min", 0), ("down", shift, 50))
    )
    return pd.concat([first, second]).sort_values("time").to_csv(index=False)


@pytest.mark.parametrize("shift", ["0min", "20min"])
@pytest.mark.parametrize("label", ["gauge", "station_id"])
def test_stations_are_never_mixed(label, shift):
    with pytest.raises(InputError, match=f"--where {label}="):
        read(stations(label, shift))
    check(read(stations(label, shift), where={label: "up"}), HOURS)
    table = read(stations(label, shift), by=label)
    assert_allclose(dict(zip(table.labels, table.sequences, strict=True))["down"]["v"], VALUES + 50)


@hasty
@pytest.mark.long
def test_a_fit_by_station_labels_its_rows():
    Path("long.csv").write_text(stations())
    assert (
        run_command(
            "fit", "long.csv", "--columns", "v", "--by", "gauge", "--out", "out", "--iterations", 1
        )
        == 0
    )
    assert pd.read_csv("out/smoothed.csv").groupby("series")["v"].mean().diff().iloc[
        1
    ] == pytest.approx(-50)


def test_a_name_with_a_comma_needs_no_quoting(capsys):
    Path("file").write_text('time,"Temp, C"\n' + lines("{t},{v}"))
    assert run_command("inspect", "file", "--columns", "Temp, C", "--json") == 0
    assert json.loads(capsys.readouterr().out)["columns"]["Temp, C"]["observed"] == COUNT


def test_an_archive_s_metadata_are_passed_over():
    with zipfile.ZipFile("file", "w") as archive:
        archive.writestr("stations.txt", "id;height\n3;450\n")
        archive.writestr("values.txt", "time;v\n" + lines("{t};{v}"))
    check(read_table("file", quiet=True), HOURS)


@pytest.mark.parametrize("times", [DAYS, MONTHS], ids=["days", "months"])
def test_zoned_parquet_keeps_its_calendar(times):
    pd.DataFrame({"v": VALUES}, times.tz_localize("Europe/Oslo")).to_parquet("file")
    check(read_table("file", quiet=True), times)


@pytest.mark.parametrize(
    "times",
    [np.arange(COUNT) ** 1.5 / 70, HOURS[0] + pd.to_timedelta(np.arange(COUNT) ** 1.5, "s")],
)
def test_the_step_that_an_error_suggests_works(times):
    contents = "time,v\n" + lines("{t},{v}", times)
    with pytest.raises(InputError, match="not evenly spaced") as error:
        read(contents)
    table = read(contents, every=re.search(r"--every (\S+)", str(error.value))[1])
    assert 0.5 * COUNT < table.frame["v"].count() <= COUNT


def netcdf(units="hours since 2021-03-01", calendar="standard", **attributes):
    from netCDF4 import Dataset

    with Dataset("file", "w") as file:
        for name, count in (("time", COUNT), ("fine", 3 * COUNT)):
            file.createDimension(name, count)
            time = file.createVariable(name, "f8", name)
            time[:], time.units, time.calendar = np.arange(count), units, calendar
        file.createVariable("other", "f8", "fine")[:] = 1.0
        values = file.createVariable("v", "f8", "time")
        values[:-1] = VALUES[:-1]  # The last keeps the format's own fill value.
        values.setncatts(attributes)
    return read_table("file", "v", quiet=True)


def test_netcdf_s_ranges_fill_values_axes_and_calendars():
    values = np.r_[VALUES[:-1], np.nan]
    check(netcdf(valid_range=[0.0, 35.0]), HOURS, np.where(values > 35, np.nan, values))
    check(netcdf("months since 2021-03-01", "360_day"), MONTHS, values)
    check(netcdf("days since 2021-03-01", "noleap"), DAYS, values)
    check(netcdf("days since 2021-01-01", "360_day"), range(COUNT), values)
    with pytest.raises(InputError, match="one time axis"):
        read_table("file", ["v", "other"])


def test_oversized_inputs_are_refused_before_the_work():
    from netCDF4 import Dataset
    from openpyxl import Workbook

    with Dataset("long.nc", "w") as file:
        file.createDimension("time", 2 * 10**8)
        file.createVariable(
            "time", "f8", "time", chunksizes=[1000]
        ).units = "seconds since 2000-01-01"
    book = Workbook()
    book.active.append(["v"])
    book.active["A2"] = book.active["XFD1000000"] = 1
    book.save("stray.xlsx")
    Path("rows").write_text("1\n" * 20_000_001)
    Path("packed").write_bytes(gzip.compress(b"1" * 2**24) * 65)
    causes = {
        "long.nc": "number of times",
        "stray.xlsx": "XFD1000000",
        "rows": "lines",
        "packed": "unpacked",
    }
    for path, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_table(path)


def fit(frame, flags):
    frame.set_axis(pd.date_range("2021-03-01", periods=len(frame), freq="h", name="time")).to_csv(
        "file.csv"
    )
    assert (
        run_command("fit", "file.csv", "--out", "out", "--iterations", 3, *shlex.split(flags)) == 0
    )
    assert run_command("smooth", "out/model.pt", "file.csv", "--out", "again.csv") == 0
    assert Path("again.csv").read_text() == Path("out/smoothed.csv").read_text()
    return pd.read_csv("again.csv")


@hasty
def test_a_fit_leaves_out_values_that_only_repeat_a_measurement():
    assert_allclose(fit(pd.DataFrame({"v": VALUES.repeat(3)}), "--columns v")["v"], VALUES)
    coarse = (4 * np.sin(np.arange(400) / 23) ** 3).round()
    assert not any(
        "repeat" in notice for notice in read("v\n" + lines("{v}", coarse, coarse)).notices
    )


def test_impute_keeps_the_repeats_and_fills_between_the_measurements():
    smooth = 30 + 8 * np.cos(np.arange(6 * COUNT) / 24)
    logged = pd.Series(np.nan, pd.date_range("2021-03-01", periods=6 * COUNT, freq="10min"))
    logged.iloc[::6] = logged.iloc[1::6] = VALUES
    logged.rename("v").rename_axis("time").to_csv("file.csv")
    assert run_command("impute", "file.csv", "--columns", "v", "--out", "filled.csv") == 0
    filled, seen = pd.read_csv("filled.csv")["v"].to_numpy(), logged.notna().to_numpy()
    assert_allclose(filled[seen], logged[seen])
    assert (filled - smooth)[~seen].std() < 0.7


def test_directions_are_filled_across_north():
    truth = (40 * np.sin(np.arange(300) / 12) + np.random.default_rng(0).normal(0, 2, 300)) % 360
    found = fit(
        pd.DataFrame({"d": truth}).mask((np.arange(300) // 4 % 9 == 0)[:, None]),
        "--columns d --angles d --dynamics linear --order 2",
    )
    assert found["d_mean"].between(0, 360).all()
    assert abs((found["d_mean"] - truth + 180) % 360 - 180).max() < 20
    assert (found["d_upper"] - found["d_lower"]).between(0, 60).all()


@hasty
def test_zeros_words_and_the_file_s_units(capsys):
    frame = pd.DataFrame(
        {"v": (VALUES - 24).clip(0) * 20, "sky": np.where(VALUES > 30, "Rain", "dry")}
    )
    found = fit(frame, "--columns v --log1p v --covariates sky")
    assert_allclose(found["v"], frame["v"], atol=1e-9)
    assert run_command("fit", "file.csv", "--columns", "v", "--log", "v", "--out", "other") == 2
    assert "Use --log1p v" in capsys.readouterr().err
    model, table = NPSEM.load("out/model.pt"), read_table("file.csv", "v", "sky")
    (posterior,) = model.smooth(table.sequences, table.covariates, seed=0)
    assert_allclose(posterior.mean[:, 0], found["v_mean"], atol=1e-6)


@settings(max_examples=150)
@given(st.data())
def test_any_mix_of_forms_gives_the_series_or_names_the_cause(data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    separator, times = (
        pick(",", ";", "\t"),
        pick(HOURS, FAST, DAYS, MONTHS, MIDDLES, pd.DatetimeIndex(THIRDS)),
    )
    head, form = pick(
        ("time", "%Y-%m-%d %H:%M:%S"),
        ("year,month,day,hour", "%Y,%m,%d,%H"),
        ("p,q,r,s", "%Y,%m,%d,%H"),
        ("date", "%Y%m%d%H"),
    )
    holes, code, mark = (
        np.arange(COUNT) % pick(7, 1000) == 5,
        pick("", "-1", "-999", "NA", "<5"),
        pick("", "*"),
    )
    cells = [
        code if hole else f"{v}{mark * int(v > 33)}" for hole, v in zip(holes, VALUES, strict=True)
    ]
    rows = [f"{t:{form}},{cell}" for t, cell in zip(times, cells, strict=True)]
    if long := pick(False, True):
        head, rows = (
            f"{head},site",
            [
                f"{t:{form}},{site},{v}"
                for t, cell in zip(times, cells, strict=True)
                for site, v in (("a", cell), ("b", 70))
            ],
        )
    table = "\n".join([f"{head},v", *rows]).replace(",", separator)
    contents = pick("", "Gauge 12\n\n", KEY + "\n") + table + pick("\n", "\n\n" + KEY)
    found = read(contents, where="site=a" if long else None, below_limit="missing")
    if holes.sum() == 1 and code == "-1" and found.frame["v"].min() == -1:
        assert any("-1 is its only negative" in notice for notice in found.notices)
    else:
        assert_allclose(found.frame["v"], np.where(holes, np.nan, VALUES))
    assert abs(found.frame.index - times).max() < pd.Timedelta("1min") or holes.any()
