"""Series of the kinds that users bring, under the default settings."""

import numpy as np
import pandas as pd
import pytest

from tests.invented import shocks, swell, wander
from tests.support import covered, fitted, rmse
from torchnpsem import NPSEM, FitWarning, LinearDynamics, impute


def forecast_of(y, steps):
    return fitted(y, iterations=None).forecast(y, steps, seed=0)


@pytest.mark.long
def test_a_bill_on_the_first_of_the_month_is_foreseen():
    days = pd.date_range("2017-03-05", periods=960)
    truth = 7 + 12.0 * (days.day == 1)
    ahead = forecast_of(pd.Series(truth + shocks(960), days)[:900], 60)
    assert np.abs(ahead.mean.numpy()[:, 0] - truth[900:]).max() < 2.5


@pytest.mark.long
def test_each_sequence_keeps_its_own_level():
    levels = (5, 80, 2000)
    y = [level + wander(160, level, 0.6) / 2 + 0.4 * shocks(160, level + 1) for level in levels]
    for ahead, level in zip(forecast_of(y, 20), levels, strict=True):
        assert (ahead.mean - level).abs().max() < 3


@pytest.mark.long
def test_a_meter_that_starts_again_spoils_no_other_gap():
    total = 30_000 + np.cumsum(2 + np.abs(shocks(600)) / 2)
    total[330:] -= total[330]
    lost = np.arange(600) % 100 // 10 == 6
    y = pd.Series(total).mask(lost)
    straight = rmse(y.interpolate()[lost], total[lost])
    assert rmse(impute(y, seed=0)[lost], total[lost]) < 2 * straight


def test_a_forecast_of_showers_stays_among_them():
    rain = np.maximum(0, 2 * wander(400, 3) - 1.5) ** 2
    ahead = forecast_of(np.where(shocks(400, 4) > 1, np.nan, rain), 50)
    assert 0 <= ahead.mean.min() <= ahead.mean.max() < rain.max()


@pytest.mark.long
def test_a_column_in_two_units_fills_itself():
    metres = wander(300) + 0.3 * shocks(300, 1)
    both = np.c_[metres, metres / 0.3048]
    lost = np.c_[np.arange(300) % 9 == 2, np.arange(300) % 9 == 6]
    found = impute(np.where(lost, np.nan, both), seed=0)
    assert rmse(found[lost], both[lost]) < 0.2


def test_an_opening_gap_has_the_band_of_the_series_and_not_of_the_prior():
    truth = wander(500, 2, 0.7)
    y = np.r_[np.full(40, np.nan), (truth + 0.3 * shocks(500))[40:]]
    posterior = fitted(y, iterations=None, dynamics=LinearDynamics()).smooth(y, seed=0)
    assert posterior.std[:10].mean() == pytest.approx(truth.std(), rel=0.25)
    assert covered(posterior, truth[:, None]).mean() > 0.88


def test_a_fill_that_runs_away_is_told():
    growth = 1.05 ** np.arange(100) + 0.05 * swell(100, 3)
    model = NPSEM(LinearDynamics(), start_iterations=20, fit_uncertainty=False)
    with pytest.warns(FitWarning, match="far outside all that was observed"):
        impute(np.r_[growth, np.full(100, np.nan)], model=model, seed=0)
