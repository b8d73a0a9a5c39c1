"""Inputs that would give a wrong result if they were taken as they stand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from numpy.testing import assert_allclose

from tests.invented import DAYS, GAPPY, QUICK_FLAGS, quick, quickly_filled, shocks, swell, wander
from tests.support import covered, hasty, rmse, run_command
from torchnpsem import NPSEM, InputError, LinearDynamics, impute, read_table

pytestmark = hasty
EAST = GAPPY["east"]
LONG = GAPPY.melt(ignore_index=False, var_name="site", value_name="level").reset_index()


def fit(y, covariates=None, **options):
    model = NPSEM(LinearDynamics())
    model.fit(y, covariates, iterations=1, seed=0, progress=False, **options)
    return model


@pytest.mark.parametrize(("usual", "price"), [(55, 99.99), (610, 999), (5.2, 9.99), (-62, -99)])
def test_a_value_that_could_be_a_code_stops_until_it_is_settled(usual, price):
    y = pd.Series(usual * (1 + wander(120) / 40), DAYS, name="price").round(2)
    y.iloc[40:50] = price
    for given in (y, y.to_numpy()):
        with pytest.raises(InputError, match=rf"missing={price} or missing=\[\]"):
            fit(given)
        seen = fit(given, missing=[]).smooth(given, sweeps=1).observations
        assert np.array_equal(seen[:, 0], y)
    assert (
        quickly_filled(y, missing=price)
        .iloc[40:50]
        .between(*y.iloc[:40].agg(["min", "max"]) + abs(usual) * np.array([-0.1, 0.1]))
        .all()
    )


def test_a_stream_takes_a_code_for_a_gap():
    model = quick(EAST)
    coded, gappy = (model.stream(seed=0).update(value).mean for value in (-9999.0, np.nan))
    assert torch.equal(coded, gappy)


@pytest.mark.parametrize("low", [0, -180])
def test_a_direction_is_known_by_its_name_and_its_jumps(low):
    truth = (low + 30 * swell(120, 25) + shocks(120) - low) % 360 + low
    y = pd.Series(truth, DAYS, name="WDIR").mask(np.arange(120) % 9 > 6)
    assert abs((quickly_filled(y) - truth + 180) % 360 - 180).max() < 15
    model = fit(y)
    assert model.smooth(y, sweeps=1).names == ["WDIR"]
    assert model.simulate(5).states.shape == model(np.ones((5, 1))).shape == (5, 1)
    with pytest.raises(InputError, match=r"angles='v'.*angles='none'"):
        fit(y.rename("v"))
    assert len(fit(y.rename("v"), angles="none").Q) == 1


def test_a_load_that_switches_is_no_direction():
    y = pd.Series(np.where(swell(120, 20) > 0, 340, 2) + shocks(120).clip(-2, 2), name="phase A")
    assert not fit(y).units.angles


@pytest.mark.parametrize(("gain", "digits"), [(1.8, 12), (-0.3048, 12), (1.8, 1)])
def test_a_copy_is_no_second_measurement(gain, digits):
    truth = wander(300, 3, 0.95)
    first = (truth + 0.5 * shocks(300)).round(2)
    y = pd.DataFrame({"C": first, "F": (32 + gain * first).round(digits)})
    y.iloc[100, 0] = np.nan
    model = fit(y)
    found = model.smooth(y, seed=0)
    assert covered(found, np.c_[truth, 32 + gain * truth]).mean(0).min() > 0.88
    assert np.array_equal(found.observations, y, equal_nan=True)
    assert model.R[1, 1] / model.R[0, 0] == pytest.approx(gain**2, rel=0.01)
    assert model.residuals(y).shape == model(y).shape == y.shape
    with pytest.raises(InputError, match="'F' was 'C' in other units"):
        model.smooth(y.assign(F=y["F"] + 5))


def test_a_logger_s_repeats_are_no_measurements():
    truth = wander(600, 1, 0.98)
    y = np.repeat(truth[::4] + 0.4 * shocks(150), 4)
    found = fit(y).smooth(y, seed=0)
    assert covered(found, truth[:, None]).mean() > 0.85
    assert np.array_equal(found.observations[:, 0], y)


def test_stations_one_after_another_are_not_joined():
    y = EAST.reset_index().assign(station=np.repeat(["Ash", "Elm"], 60))
    with pytest.raises(InputError, match="by='station'"):
        fit(y)
    assert torch.equal(fit(y, by="station").Q, fit([EAST[:60], EAST[60:]]).Q)
    assert torch.equal(fit(y, by="none").Q, fit(EAST).Q)
    wells = y.rename(columns={"station": "well"})
    assert torch.equal(fit(wells).Q, fit(EAST).Q)
    with pytest.raises(InputError, match="by='well'"):
        fit(wells.assign(east=y["east"] + 40 * (y.index >= 60)))


@pytest.mark.parametrize("times", [DAYS[:30], pd.Index(range(30), name="tick")])
def test_sites_may_have_several_keys_and_numbered_steps(times):
    index = pd.MultiIndex.from_product([["a", "b"], ["tea", "rice"], times])
    levels = np.repeat([0, 20, 40, 60], 30)
    y = pd.Series(levels + shocks(120) / 10, index.set_names(["land", "crop"], level=[0, 1]))
    y.iloc[29::30] = np.nan
    with pytest.raises(InputError, match="by='land,crop'"):
        impute(y)
    assert abs(quickly_filled(y, by=["land", "crop"]) - levels).max() < 3


def test_each_site_gets_its_forecast():
    model = fit(LONG, by="site")
    ahead = model.forecast(LONG, 3, seed=0)
    assert list(ahead.index) == [
        (site, DAYS[-1] + pd.Timedelta(days=n)) for site in GAPPY for n in (1, 2, 3)
    ]
    assert_allclose(ahead.mean[::3, 0], GAPPY.iloc[-1], atol=2)
    model.save("model.pt")
    LONG.to_csv("sites.csv", index=False)
    assert run_command("forecast", "model.pt", "sites.csv", "--steps", 3, "--out", "ahead.csv") == 0
    assert pd.read_csv("ahead.csv")["series"].tolist() == ["east"] * 3 + ["west"] * 3


def test_where_fills_one_site_and_leaves_the_rest():
    found, east = quickly_filled(LONG, where={"site": "east"}), LONG["site"] == "east"
    assert_allclose(found["level"][east], quickly_filled(EAST))
    assert found[~east].equals(LONG[~east])


def test_named_covariates_are_remembered_and_their_future_is_in_the_rows():
    table = pd.DataFrame({"push": shocks(120, 3)}, DAYS).assign(level=lambda x: 3 * x["push"])
    given = table.assign(level=(table["level"] + 0.1 * shocks(120))[:115])
    ahead = fit(given, ["push"]).forecast(given, 5, seed=0)
    assert list(ahead.index) == list(DAYS[115:])
    assert rmse(ahead.mean[:, 0], table["level"][115:]) < 0.3


def test_covariates_are_held_only_a_little_past_their_end():
    push = pd.Series(shocks(120, 3), DAYS, name="push")
    assert fit(3 * push + shocks(120) / 10, push[:-2]).Q < 1
    for lacking in (push[:-20], push[20:], push.drop(DAYS[40:80])):
        with pytest.raises(InputError, match=r"covariate 'push'.*no value near"):
            fit(EAST, lacking)


def test_known_noise_and_a_truth_follow_their_rows():
    R, kept = np.where(np.arange(120) % 5, 0.01, 4.0)[:, None], np.flatnonzero(EAST.notna())[::-1]
    options = {"iterations": 1, "seed": 0, "progress": False}
    clean, messy = NPSEM(LinearDynamics()), NPSEM(LinearDynamics())
    clean.fit(EAST, R=R, **options)
    history = messy.fit(EAST.iloc[kept], R=R[kept], truth=EAST.iloc[kept], **options)
    assert_allclose(messy.Q, clean.Q, rtol=1e-4)
    assert history[0].rmse_state < 0.5


@pytest.mark.parametrize("year", [2024, 2041])
def test_a_stray_date_is_not_where_a_forecast_starts(year):
    y = EAST.rename(index={DAYS[50]: DAYS[50].replace(year=year)})
    with pytest.raises(InputError, match=f"row at {year}-03-23"):
        fit(y).forecast(y, 2)


def test_a_model_of_logarithms_takes_and_gives_the_file_s_units():
    y = np.exp(4 + EAST / 4)
    y.to_csv("flow.csv")
    assert run_command("fit", "flow.csv", "--log", "east", "--out", "fit", *QUICK_FLAGS) == 0
    model, plain = NPSEM.load("fit/model.pt"), quick(np.log(y))
    assert_allclose(
        model.smooth(y, seed=0).interval()[0],
        plain.smooth(np.log(y), seed=0).interval()[0].exp(),
        rtol=1e-5,
    )
    assert_allclose(
        model.simulate(9, seed=0, initial_state=[50.0]).states,
        plain.simulate(9, seed=0, initial_state=[np.log(50)]).states.exp(),
        rtol=1e-5,
    )
    assert_allclose(model(np.array([50.0])), plain(np.log([50.0])).exp(), rtol=1e-5)
    assert model.log_likelihood(y) == pytest.approx(
        plain.log_likelihood(np.log(y)) - np.log(y).sum()
    )


def test_histories_of_one_step_give_states():
    assert quick(GAPPY)(np.ones((5, 1, 2))).shape == (5, 2)


QUALITY = {
    "values": {"flag_values": np.array([1, 2, 4], "i1"), "flag_meanings": "good probably_good bad"},
    "masks": {"flag_masks": np.array([1, 2, 4], "i1"), "flag_meanings": "checked low spike_fail"},
}


@pytest.mark.parametrize("kind", QUALITY)
def test_values_that_are_flagged_bad_are_gaps(kind):
    flags = np.resize(np.array([1, 1, 2, 4, 1], "i1"), 120)
    level = ("time", 5 + wander(120) + 9 * (flags == 4), {"ancillary_variables": "qc"})
    y = xarray.Dataset({"level": level, "qc": ("time", flags, QUALITY[kind])}, {"time": DAYS})
    y.to_netcdf("flags.nc")
    assert np.array_equal(read_table("flags.nc", "level").frame["level"].isna(), flags == 4)
    found = quickly_filled(y)
    assert found["qc"].identical(y["qc"])
    assert abs(found["level"] - 5 - wander(120)).max() < 3


@pytest.mark.parametrize("step", ["250us", "1500us", "7s"])
def test_netcdf_keeps_fast_times(step):
    times = pd.date_range("2020", periods=50, freq=step)
    xarray.Dataset({"v": ("time", shocks(50))}, {"time": times}).to_netcdf("fast.nc")
    assert list(read_table("fast.nc").frame.index) == list(times)


@pytest.mark.parametrize(
    ("rate", "digits"), [(512, 3), (300, 3), (60, 2), (700, 3), (3, 1), (44100, 6)]
)
@pytest.mark.parametrize("absent", [0, 12])
def test_times_with_few_digits_give_the_step_that_they_round_from(rate, digits, absent):
    rows = np.r_[:200, 200 + absent : 400]
    Path("f.csv").write_text("time,v\n" + "".join(f"{n / rate:.{digits}f},{n}.5\n" for n in rows))
    table = read_table("f.csv")
    assert np.array_equal(np.flatnonzero(table.frame["v"].notna()), rows)
    assert float(table.step) == pytest.approx(1 / rate, rel=1e-5)


@pytest.mark.parametrize("form", ["%d%m%Y", "%d%m%y"])
@pytest.mark.parametrize("times", [pd.date_range("2019", periods=40, freq="MS"), DAYS[:12]])
def test_a_packed_date_that_could_be_read_both_ways_stops(form, times):
    pd.DataFrame({"date": times.strftime(form), "v": shocks(len(times))}).to_csv(
        "f.csv", index=False
    )
    with pytest.raises(InputError, match="--day-first"):
        read_table("f.csv")
    assert list(read_table("f.csv", month_first=False).frame.index) == list(times)


SIGNAL = (swell(40, 9) + shocks(40) / 10).round(3)
ROWS = [(f"{n * 2e-6:.4E}", value) for n, value in enumerate(SIGNAL)]
BESIDE = ["Record Length,4.0e+01", "Sample Interval,2.0e-06", ",", "Source,CH1", *[","] * 36]
LVM = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2023/01/09\n"
LVM += "***End_of_Header***\t\n\t\nChannels\t1\t\nSamples\t40\t\n"
LVM += "Y_Unit_Label\tV\t\nX0\t0.0E+0\t\nDelta_X\t2.0E-6\t\n***End_of_Header***\t\t\n"
LVM += "X_Value\tProbe\tComment\n"
INSTRUMENTS = {
    "settings beside": (
        "".join(f"{left},,{t},{v},\n" for left, (t, v) in zip(BESIDE, ROWS, strict=True)),
        "column5",
        None,
    ),
    "start and step": (
        "X,CH1,Start,Increment,\nSequence,Volt,0.0e+00,2.0e-06\n"
        + "".join(f"{n},{v},\n" for n, v in enumerate(SIGNAL)),
        "CH1",
        "1",
    ),
    "x-axis": ("x-axis,2\nsecond,Volt\n" + "".join(f"{t},{v}\n" for t, v in ROWS), "2", "2e-06"),
    "LabVIEW": (LVM + "".join(f"{t}\t{v}\n" for t, v in ROWS), "Probe", "2e-06"),
    "LabVIEW without times": (LVM + "".join(f"\t{v}\n" for v in SIGNAL), "Probe", None),
}


@pytest.mark.parametrize("kind", INSTRUMENTS)
def test_an_instrument_s_file(kind):
    text, name, step = INSTRUMENTS[kind]
    Path("trace").write_text(text)
    table = read_table("trace")
    assert np.array_equal(table.frame[name], SIGNAL)
    assert table.step == step


@pytest.mark.parametrize(
    ("name", "encoding", "told"),
    [
        ("Höhe °C", "cp1252", False),
        ("уровень", "cp1251", True),
        ("průtok", "cp1250", True),
        ("水位", "gbk", True),
    ],
)
def test_a_code_page(name, encoding, told):
    EAST.rename(name).to_csv("f.csv", encoding=encoding)
    assert list(read_table("f.csv", encoding=encoding if told else None).frame) == [name]


def test_a_picture_is_in_time_order_and_site_by_site():
    shuffled = EAST.sample(frac=1, random_state=0)
    for line in fit(EAST).smooth(shuffled, sweeps=1).plot(truth=shuffled).axes[0].lines:
        assert np.array_equal(line.get_xdata(), DAYS)
    figure = fit(LONG, by="site").forecast(LONG, 3).plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["level, east", "level, west"]


def test_a_model_of_sines_and_cosines_takes_the_angles_when_told():
    truth = 30 * swell(120, 25) % 360
    y = pd.Series(truth + shocks(120), DAYS, name="vane").mask(EAST.isna()) % 360
    y.to_csv("vane.csv")
    model = fit(read_table("vane.csv", angles="vane").sequences)
    assert abs((impute(y, model=model, angles="vane") - truth + 180) % 360 - 180).max() < 10
    with pytest.raises(InputError, match="not fitted with"):
        fit(EAST).smooth(EAST, angles="east")
