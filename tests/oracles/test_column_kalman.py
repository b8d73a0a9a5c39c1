"""One column's filter and smoother, against statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.column import (
    FIRST_VARIANCE,
    HIDDEN,
    Column,
    Lags,
    State,
    Steps,
    Tangent,
    Volatility,
)
from torchnpsem.ssm.measure import BoxCox, End, Measure

LEVEL, SLOPE, SEASON, Q, R, PHI = 0.02, 1e-4, 0.003, 0.3, 0.2, 0.6
COLUMN = Column(
    Lags([PHI], [], Q, R),
    (
        State("level", 0, LEVEL, 4.0, link=1.0),
        State("slope", HIDDEN, SLOPE, 0.1),
        State("season", 1, SEASON, 1.0),
        State("season", 2, SEASON, 1.0),
    ),
    measure=Measure(BoxCox(0.0, 1.0)),
)


def steps_of(count=150):
    times, rng = np.arange(count), np.random.default_rng(0)
    design = np.c_[np.ones(count), np.cos(times * np.pi / 6), np.sin(times * np.pi / 6)]
    values = 0.02 * times + design[:, 1] + rng.standard_normal(count)
    values[rng.random(count) < 0.2], values[60:75] = np.nan, np.nan
    return Steps(times == 0, design, values, np.zeros(count))


def test_it_is_statsmodels_structural_model():
    steps, season = steps_of(), [{"period": 12, "harmonics": 1}]
    model = UnobservedComponents(steps.values, "lltrend", freq_seasonal=season, autoregressive=1)
    model.ssm.initialize_known(np.zeros(5), np.diag([4.0, 0.1, 1.0, 1.0, FIRST_VARIANCE]))
    theirs, ours = (
        model.smooth([R, LEVEL, SLOPE, SEASON, Q, PHI]),
        ColumnPass.settled(COLUMN, steps),
    )
    loading = model.ssm["design"][0]
    assert_allclose(ours.means[:, [0, 1, 4]], theirs.smoothed_state[[0, 1, 4]].T, atol=1e-8)
    assert_allclose(ours.cumulants_r[2], loading @ theirs.smoothed_state, atol=1e-8)
    assert_allclose(ours.variance, loading @ theirs.smoothed_state_cov.T @ loading, atol=1e-8)
    assert_allclose(ours.log_likelihoods, theirs.filter_results.llf_obs, atol=1e-8)


@pytest.mark.parametrize("slope", [PHI, -2.0])
def test_drawn_errors_have_the_smoother_s_variance_even_under_an_unstable_tangent(slope):
    steps = steps_of(1500)
    times = np.flatnonzero(~np.isnan(steps.values[:-1])) + 1
    ones, rng = np.ones(len(times)), np.random.default_rng(0)
    tangent = Tangent(times, slope * ones[:, None], 0 * ones, Q * ones, R)
    found = ColumnPass.settled(COLUMN, replace(steps, tangent=tangent))
    errors = [found.error(rng) for _ in range(200)]
    squares = np.mean([(found.baseline(error) + error[:, -1]) ** 2 for error in errors], 0)
    assert abs(np.log(squares / found.variance)).max() < 0.5
    assert abs(np.mean(squares / found.variance) - 1) < 0.02


def test_the_compiled_passes_are_the_plain_ones(monkeypatch):
    measure = Measure(BoxCox(0.0, 1.0), step=0.5, low=End(0.0, True, True))
    volatility = Volatility([0.2] * 5, {"1": 0.3}, freedom=4.0, of_Q=True, of_R=0.5)
    column = replace(COLUMN, measure=measure, volatility=volatility, break_share=0.5)
    steps = steps_of()
    steps = replace(
        steps, values=(2 * steps.values).round().clip(0) / 2 + 9 * (np.arange(150) > 99)
    )

    def results():
        found = ColumnPass.settled(column, steps)
        return found.means, found.variance, found.log_likelihoods

    compiled = results()
    monkeypatch.setenv("TORCHNPSEM_KERNELS", "0")
    for ours, theirs in zip(compiled, results(), strict=True):
        assert_allclose(ours, theirs, atol=1e-7)
