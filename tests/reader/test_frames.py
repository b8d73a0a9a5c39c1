"""In Python, times, sites and codes mean what they mean in a file."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import torch
import xarray
from numpy.testing import assert_allclose

from tests.invented import (
    DAYS,
    GAPPY,
    HOLES,
    TRUTH,
    quick,
    quickly_filled,
    shocks,
    swell,
    wander,
)
from tests.support import rmse
from torchnpsem import NPSEM, FitWarning, InputError, LinearDynamics, censored, impute
from torchnpsem.sklearn import NPSEMImputer

LONG = GAPPY.melt(ignore_index=False, var_name="site", value_name="level").reset_index()
EAST = GAPPY["east"]


@pytest.fixture(scope="module")
def model():
    return quick(EAST)


def check_filled(values, name="east"):
    values, holes = np.asarray(values, float).ravel(), HOLES[name].to_numpy()
    assert np.abs(values - TRUTH[name])[holes].max() < 0.8
    assert np.array_equal(values[~holes], GAPPY[name][~holes])


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG.sort_values("time").drop(columns="time").reset_index(drop=True),
        LONG.assign(site=LONG["site"].map({"east": 7, "west": 12})).set_index(["time", "site"]),
        LONG.assign(time=LONG["time"].dt.date).set_index(["site", "time"]),
    ],
    ids=["columns", "no time", "numbered levels", "dates"],
)
def test_a_long_table_is_refused_with_the_name_of_its_column(table):
    with pytest.raises(InputError, match="by='site'"):
        impute(table)
    if table.index.nlevels > 1:
        with pytest.raises(InputError, match="several series"):
            quick(table)


def test_sites_come_back_in_the_table_s_own_order():
    table = LONG.rename(columns={"time": "when"}).sample(frac=1, random_state=1)
    found = quickly_filled(table, by="site", time="when")
    assert found.drop(columns="level").equals(table.drop(columns="level"))
    for name, rows in found.sort_index().groupby("site"):
        check_filled(rows["level"], name)


@pytest.mark.parametrize("by", [None, "site"])
def test_a_dataset_keeps_its_sites_apart_and_its_other_variables(by):
    y = xarray.Dataset(
        {"level": (("site", "time"), GAPPY.T), "crs": 4326, "height": ("site", [3.0, 8.0])},
        {"time": DAYS, "site": [7, 12]},
    )
    found = quickly_filled(y, by=by)
    assert found.drop_vars("level").identical(y.drop_vars("level"))
    for name, values in zip(GAPPY, found["level"].values, strict=True):
        check_filled(values, name)


CONTAINERS = {
    "point of a grid": (
        xarray.DataArray(
            EAST.to_numpy()[None, :, None, None], {"time": DAYS}, [*"z", "time", *"yx"]
        ),
        np.ravel,
    ),
    "valid range": (
        xarray.DataArray(EAST.fillna(31), attrs={"valid_range": [-10.0, 10.0]}),
        np.ravel,
    ),
    "lazy": (polars.from_pandas(EAST.reset_index()).lazy(), lambda y: y.collect()["east"]),
    "arrow": (pyarrow.Table.from_pandas(EAST.reset_index()[::-1]), lambda y: y["east"][::-1]),
    "objects": (EAST.astype(object).where(EAST.notna(), pd.NA).to_frame(), lambda y: y["east"]),
    "code": (EAST.fillna(-9999).to_numpy(), np.ravel),
    "shuffled": (
        EAST.reset_index().rename(columns={"time": "seen_at"}).sample(frac=1, random_state=0),
        lambda y: y.sort_index()["east"],
    ),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_comes_back_as_its_own_kind(kind, model):
    given, values_of = CONTAINERS[kind]
    found = impute(given, model=model, seed=0)
    assert type(found) is type(given)
    check_filled(values_of(found))


def test_decimals_stay_decimals(model):
    cells = [None if np.isnan(value) else Decimal(f"{value:.2f}") for value in EAST]
    found = impute(pd.DataFrame({"east": cells}, DAYS), model=model, seed=0)["east"]
    assert {(type(cell), cell.as_tuple().exponent) for cell in found} == {(Decimal, -2)}
    assert np.abs(found.astype(float) - TRUTH["east"]).max() < 0.8


@pytest.mark.parametrize("index", [DAYS, DAYS.strftime("%F"), DAYS.to_period("D")])
def test_absent_rows_are_a_gap(index, model):
    kept = np.r_[:37, 52:120]  # The crest at 36 is lost, and the next row lies in the trough.
    with pytest.warns(FitWarning, match="15 steps of 1D have none"):
        found = impute(EAST.set_axis(index).iloc[kept], model=model, seed=0)
    assert found.index.equals(index[kept])
    assert found.iloc[36] == pytest.approx(TRUTH["east"].iloc[36], abs=1)


def test_uneven_times_are_refused_or_put_on_the_step_that_is_asked_for():
    seconds = np.cumsum(np.random.default_rng(0).integers(100, 4000, 200))
    truth, lost = 5 * np.sin(seconds / 30_000), np.arange(200) % 10 == 4
    times = pd.Timestamp("2023-01-01") + pd.to_timedelta(seconds, "s")
    y = pd.DataFrame({"at": times, "level": np.where(lost, np.nan, truth + 0.05 * shocks(200))})
    with pytest.raises(InputError, match=r"not evenly spaced.*every='30min'"):
        quickly_filled(y)
    assert rmse(quickly_filled(y, every="1h")["level"][lost], truth[lost]) < 0.4


@pytest.mark.parametrize(("kind", "code"), [("uint16", 65535), ("int16", -32768), ("f8", -9999)])
def test_a_code_is_a_gap_to_impute_and_to_a_fit(kind, code):
    truth = (900 + 40 * TRUTH["east"]).round().to_numpy()
    y = np.where(HOLES["east"], code, truth).astype(kind)
    assert torch.equal(quick(y).Q, quick(np.where(HOLES["east"], np.nan, truth)).Q)
    with pytest.warns(FitWarning, match=f"{code} means missing"):
        found = quickly_filled(y)
    assert found.dtype == y.dtype
    assert np.abs(found - truth).max() < 30
    assert np.array_equal(quickly_filled(y, missing=[]), y)


def test_the_transformer_reads_times_and_codes_as_impute_does():
    given = GAPPY.fillna(-9999).drop(DAYS[40:44]).iloc[::-1]
    imputer = NPSEMImputer(NPSEM(LinearDynamics()), random_state=0)
    found = imputer.fit_transform(given)
    assert np.abs(found - TRUTH.loc[given.index]).max(axis=None) < 0.8
    assert_allclose(found, impute(given, model=imputer.model, seed=imputer.seed_))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (
            GAPPY.assign(west=GAPPY["west"].fillna(np.inf)),
            "infinite value at row 11, column 'west'",
        ),
        (EAST.astype(str), "to_numeric"),
    ],
)
def test_a_column_that_cannot_be_filled_is_not_passed_over(given, words):
    with pytest.raises(InputError, match=words):
        quickly_filled(given)


def test_whole_numbers_neither_wrap_round_nor_lose_digits():
    truth, lost = np.clip(128 + 170 * swell(200, 40), 0, 255).round(), np.arange(200) % 7 == 2
    model = quick(pd.Series(truth + shocks(200)), order=2, seasons=[40])
    y = pd.Series(truth).mask(lost).astype("UInt8")
    for given in (y, np.ma.array(truth.astype("uint8"), mask=lost), polars.from_pandas(y)):
        assert np.abs(np.asarray(impute(given, model=model, seed=0), float) - truth).max() < 40
    counter = 10**17 + 1001 * np.arange(200) + (50 * shocks(200)).astype(int)
    found = np.asarray(quickly_filled(np.ma.array(counter, mask=lost)))
    assert np.array_equal(found[~lost], counter[~lost])
    assert np.abs(found - counter).max() < 1000


@pytest.mark.parametrize("longest", [3, "3D", pd.Timedelta(hours=80)])
def test_longer_gaps_stay_empty_and_are_counted(longest, model):
    y = EAST.copy()
    y.iloc[np.r_[10:13, 40:44, 70:76]] = np.nan
    with pytest.warns(FitWarning, match=r"2 gap\(s\) are longer than max_gap=, and their 10"):
        found = impute(y, model=model, max_gap=longest, seed=0)
    assert np.flatnonzero(found.isna()).tolist() == [*range(40, 44), *range(70, 76)]


def test_angles_are_filled_across_north():
    truth = 25 * swell(120, 12) + shocks(120)
    y = pd.DataFrame({"wind": truth % 360}).mask(HOLES[["east"]].to_numpy())
    found = quickly_filled(y, angles=["wind"])["wind"]
    assert np.abs((found - truth + 180) % 360 - 180).max() < 10


def test_covariates_come_as_names_rows_or_a_table_of_their_own():
    push = pd.Series(shocks(120, 3), DAYS, name="push")
    y = (3 * push + 0.1 * shocks(120)).mask(HOLES["east"]).rename("push")
    expected = quickly_filled(y, push.to_numpy())
    assert rmse(expected, 3 * push) < 0.3
    assert quickly_filled(y[::-1], push.sample(frac=1, random_state=0))[::-1].equals(expected)
    both = pd.DataFrame({"level": y, "push": push})
    assert_allclose(quickly_filled(both, ["push"])["level"], expected)


@pytest.mark.parametrize("keys", [["time"], ["time", "site"]])
def test_covariates_are_paired_by_their_columns_of_time_and_site(keys):
    drivers = LONG[["time", "site"]].assign(z=np.tile(shocks(120, 7), 2))
    truth = 3 * drivers["z"] + 50 * (LONG["site"] == "west")
    y = LONG.assign(level=(truth + 0.05 * shocks(240)).where(LONG["level"].notna()))
    shuffled = drivers[[*keys, "z"]].drop_duplicates().sample(frac=1, random_state=0)
    found = quickly_filled(y, shuffled.reset_index(drop=True), by="site")
    assert (found["level"] - truth).abs().max() < 0.5


def test_angles_are_filled_in_their_column_s_own_range():
    truth = 40 * swell(120, 30)
    y = pd.Series(truth + shocks(120), DAYS, name="heading").mask(HOLES["east"])
    assert (quickly_filled(y, angles="heading") - truth).abs().max() < 8


def test_detection_limits_follow_their_rows():
    y = censored(EAST.clip(lower=-2), below=(EAST < -2).to_numpy())
    model = NPSEM(LinearDynamics(), order=2)
    in_order, reversed_ = (impute(part, model=model, seed=0) for part in (y, y[::-1]))
    assert in_order.equals(reversed_[::-1])
    assert not in_order.equals(impute(EAST.clip(lower=-2), model=model, seed=0))


def test_future_covariates_are_paired_by_date():
    price = pd.Series(shocks(120, 2), DAYS, name="price")
    y = (3 * price + 0.1 * shocks(120))[:100]
    model = quick(y, price)
    for options in (
        {"covariates": price[:100], "future_covariates": price[100:105][::-1]},
        {"covariates": price[::-1]},
    ):
        assert rmse(model.forecast(y, 5, seed=0, **options).mean[:, 0], 3 * price[100:105]) < 0.3
    with pytest.raises(InputError, match=r"future_covariates.*labels differ"):
        model.forecast(y, 5, price[:100], future_covariates=price[110:115])


def test_known_noise_is_paired_by_date_and_by_name():
    R = pd.DataFrame({"east": np.where(np.arange(120) % 5, 0.01, 4.0), "west": 0.02}, DAYS)
    mixed = R.sample(frac=1, random_state=0)[["west", "east"]]
    plain, labelled = quick(GAPPY, R=R.to_numpy()), quick(GAPPY, R=mixed)
    expected = plain.smooth(GAPPY, seed=0, sweeps=2).mean
    assert torch.equal(labelled.smooth(GAPPY, seed=0, sweeps=2).mean, expected)
    assert torch.equal(plain.smooth(GAPPY, seed=0, sweeps=2, R=mixed).mean, expected)
    by_name = quick(GAPPY, R=pd.Series({"west": 0.5, "east": 0.1}))
    assert_allclose(by_name.R.diagonal(), [0.1, 0.5], rtol=1e-5)


def test_row_numbers_out_of_order_could_be_steps_or_not():
    y = pd.Series(wander(60), range(1900, 1960))
    with pytest.raises(InputError, match=r"time='index'.*time='none'"):
        quick(y[::-1])
    model = quick(y)
    assert list(model.forecast(y[::-1], 2, time="index").index) == [1960, 1961]
    backwards = (
        model.filter(part, seed=0, time="none").mean for part in (y[::-1], y.to_numpy()[::-1])
    )
    assert torch.equal(*backwards)


@pytest.mark.parametrize("trace", [np.resize([0, 5e-17], 110), 1e-4 * shocks(110, 5)])
def test_a_covariate_that_hardly_varied_is_told_when_it_does(trace):
    y, setting = 20 + wander(110), np.r_[0.3 + trace, np.full(5, 0.5)]
    with pytest.warns(FitWarning, match="reaches 0.5, but in the fit"):
        found = quick(y, setting[:110]).forecast(y, 5, setting, seed=0)
    assert trace.max() > 1e-10 or (found.mean - 20).abs().max() < 3


def test_an_estimate_gives_way_to_an_observed_name():
    y = GAPPY.set_axis(["wind", "wind_mean"], axis=1)
    with pytest.warns(FitWarning, match="same name"):
        table = quick(y).smooth(y, sweeps=1).to_frame()
    assert table.columns.is_unique
    assert table["wind_mean"].equals(y["wind_mean"])
