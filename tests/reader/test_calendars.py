"""Zones, calendars, and going from one step to another."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.invented import QUICK_FLAGS, quick, shocks, swell, wander
from tests.support import run_command
from torchnpsem import InputError, read_table
from torchnpsem.io.time_grid import following_index

HOURS = pd.date_range("2023-03-01", periods=240, freq="h", name="time")
WEEKDAYS = pd.bdate_range("2023-01-02", periods=110)


def read(frame, *names, form=None, **options):
    frame.to_csv("f.csv", index_label="time", date_format=form)
    return read_table("f.csv", *names, quiet=True, **options)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2010-01-01", periods=50, freq="MS") + pd.Timedelta(days=14, hours=12),
        pd.DatetimeIndex([f"{year}-07-15" for year in range(1970, 2020)]),
        WEEKDAYS.delete([8, 43]),
        pd.Index(WEEKDAYS.date),
        WEEKDAYS.strftime("%F"),
        pd.date_range("2023-02-01", periods=60, tz="Europe/Paris").delete(5),
        pd.date_range("2023-10-27", periods=58, freq="h", tz="Europe/Paris").delete(5),
    ],
    ids=["mid-month", "mid-year", "holidays", "dates", "text", "local days", "local hours"],
)
def test_a_forecast_keeps_to_the_calendar(index):
    found = following_index(index[:-10], len(index) - 10, 10)
    assert list(pd.to_datetime(found)) == list(pd.to_datetime(index[-10:]))


def test_a_file_of_weekdays_is_forecast_on_weekdays():
    table = read(pd.DataFrame({"close": wander(98)}, WEEKDAYS[:100].delete([8, 43])))
    assert (table.step, len(table.frame)) == ("1B", 100)
    assert run_command("fit", "f.csv", "--out", "fit", *QUICK_FLAGS) == 0
    assert (
        run_command("forecast", "fit/model.pt", "f.csv", "--steps", 10, "--out", "ahead.csv") == 0
    )
    assert list(pd.to_datetime(pd.read_csv("ahead.csv")["time"])) == list(WEEKDAYS[100:])


@pytest.mark.parametrize("step", ["h", "10min"])
@pytest.mark.parametrize("direction", [1, -1])
def test_local_times_cross_the_end_of_summer(step, direction):
    times = pd.date_range("2023-10-28 20:00", periods=80, freq=step, tz="Europe/Rome")
    frame = pd.DataFrame({"load": np.arange(80.0)}, times)
    with pytest.raises(InputError, match="--timezone"):
        read(frame, form="%F %R")
    table = read(frame[::direction], form="%F %R", timezone="Europe/Rome")
    assert list(table.frame.index) == list(times)
    assert table.frame["load"].tolist() == list(range(80))
    assert table.summary()["time_zone"] == "Europe/Rome"


def test_a_zone_s_odd_hours_are_told():
    once = pd.DataFrame({"v": range(9)}, pd.date_range("2023-10-29", periods=9, freq="h"))
    table = read(once, timezone="Europe/Rome")
    assert np.flatnonzero(table.frame["v"].isna()).tolist() == [3]
    assert any("comes twice" in notice for notice in table.notices)
    with pytest.raises(InputError, match="2023-03-26 02:00:00 does not exist"):
        read(once.shift(-217, "D"), timezone="Europe/Rome")
    with pytest.raises(InputError, match="such as Europe/Rome"):
        read(once, timezone="europe/roma")


def test_times_without_a_zone_are_in_that_of_the_fit():
    y = pd.Series(3 * swell(240, 24) + 0.3 * shocks(240), HOURS)
    zoned = y.tz_localize("Asia/Tokyo")
    model = quick(zoned, seasons=[24])
    naive, right = (model.forecast(part, 3, seed=0) for part in (y, zoned))
    assert_allclose(naive.mean, right.mean)
    assert list(naive.index) == list(right.index.tz_localize(None))
    with pytest.raises(InputError, match="time zone"):
        quick(y, seasons=[24]).smooth(zoned)


@pytest.mark.parametrize("how", ["mean", "sum", "last"])
@pytest.mark.parametrize(
    ("every", "rule", "times"),
    [
        ("1D", "D", HOURS),
        ("6h", "6h", HOURS.tz_localize("Asia/Kolkata")),
        ("1D", "D", pd.date_range("2023-03-24", periods=119, freq="h", tz="Europe/Paris")),
        ("1month", "MS", pd.date_range("2023-01-01", "2023-06-30")),
    ],
    ids=["days", "half-hour zone", "summer time", "months"],
)
def test_a_coarser_step_is_what_pandas_makes_of_it(how, every, rule, times):
    frame = pd.DataFrame({"a": shocks(len(times)), "b": shocks(len(times), 1)}, times)
    zone = times.tz and str(times.tz)
    found = read(frame, every=every, how={"a": how}, timezone=zone).frame
    expected = frame.resample(rule).agg({"a": how, "b": "mean"})
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected)


def test_a_sum_that_lacks_values_is_a_gap():
    table = read(pd.DataFrame({"rain": 1.0}, HOURS.delete(30)), every="1D", how="sum")
    assert_allclose(table.frame["rain"], [24, np.nan, *[24] * 8])
    assert any("1 sums lack" in notice for notice in table.notices)
    with pytest.raises(InputError, match="--how takes names"):
        read_table("f.csv", every="1D", how={"snow": "sum"})


def test_directions_are_averaged_and_interpolated_the_short_way_round():
    vane = pd.DataFrame({"v": 1.0, "wind": np.resize([350.0, 14.0], 240)}, HOURS)
    means = read(vane, "wind", every="2h", angles="wind").frame
    assert_allclose(means["wind (sine)"], np.sin(np.radians(2)))
    vane.loc[HOURS[1::4], "wind"] = np.nan
    vane.loc[HOURS[2::4], "wind"] = 20.0
    between = read(vane, "v", "wind", angles="wind").covariates[0].iloc[1::4]
    assert_allclose(between["wind (sine)"], np.sin(np.radians(5)))


@pytest.mark.parametrize("how", ["mean", "sum"])
def test_a_finer_covariate_counts_whole(how):
    rain = pd.Series(np.where(HOURS.hour == 15, abs(shocks(240)), 0), HOURS, name="level")
    rain.to_csv("gauge.csv")
    well = pd.DataFrame({"level": shocks(10)}, HOURS[::24])
    table = read(well, "level", "level", Path("gauge.csv"), how=how)
    assert_allclose(table.covariates[0]["level"], rain.resample("D").agg(how))
    assert any("finer step" in notice for notice in table.notices)
