"""A stream that is told the time, or the noise, agrees with the filter that is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.invented import QUICK_FLAGS, quick, shocks, swell, wander
from tests.support import covered, fitted, run_command
from torchnpsem import NPSEM, InputError, LinearDynamics

HOURS = pd.date_range("2023-06-01", periods=300, freq="h", name="time")
PUSH = pd.Series(np.linspace(0, 2, 300), HOURS)
Y = pd.Series(4 * swell(300, 24) + wander(300) + 0.4 * shocks(300, 1), HOURS)
LATER = Y[240:].mask((np.arange(60) >= 20) & (np.arange(60) < 31))


@pytest.fixture(scope="module")
def model():
    return quick(Y[:240], seasons=[24])


def means(updates):
    return [update.mean.item() for update in updates]


def test_skipped_steps_are_a_gap_with_its_covariates():
    model = quick(Y[:240], PUSH, seasons=[24])
    stream, seen = model.stream(seed=0), LATER.dropna()
    found = means(stream.update(y, PUSH[time], time=time) for time, y in seen.items())
    expected = model.filter(LATER, PUSH, seed=0).to_frame().iloc[:, 1]
    assert_allclose(found, expected[seen.index], atol=1e-3)
    assert stream.steps == 60


def test_a_stream_resumes_after_an_outage_in_phase(model):
    stream = model.stream(start=LATER.index[0], seed=0)
    means(map(stream.update, LATER[:20]))
    stream.save("stream.pt")
    resumed = model.stream(resume="stream.pt", start=LATER.index[31])
    expected = model.filter(LATER, seed=0).mean[31:, 0]
    assert_allclose(means(map(resumed.update, LATER[31:])), expected, atol=1e-3)


@pytest.mark.parametrize(
    "time", [HOURS[4], HOURS[5] + pd.Timedelta("30min"), "2500-01-01", "soon", 7]
)
def test_a_time_that_is_not_a_later_step_changes_nothing(model, time):
    stream = model.stream(seed=0)
    stream.update(1.0, time=HOURS[4])
    with pytest.raises(InputError, match="time"):
        stream.update(1.0, time=time)
    assert stream.steps == 1


@pytest.mark.parametrize("options", [{}, {"seasons": [24], "drift": True, "volatility": True}])
def test_known_variances_weigh_each_step(options):
    R = np.where(np.arange(120) % 6 == 2, 30.0, 0.2)[:, None]
    model, y = quick(Y[:120], R=R, **options), Y[:40]
    stream = model.stream(start=HOURS[0], seed=0)
    found = means(stream.update(value, R=variance) for value, variance in zip(y, R, strict=False))
    assert_allclose(found, model.filter(y, R=R[:40], seed=0).mean[:, 0], atol=1e-3)
    with pytest.raises(InputError, match="positive definite"):
        stream.update(1.0, R=-1.0)


def test_a_model_of_logarithms_streams_in_the_file_s_units():
    truth = np.exp(5 + 0.2 * wander(300))
    y = pd.Series(truth * np.exp(0.1 * shocks(300, 2)), HOURS, name="flow")
    y[:240].to_csv("flow.csv")
    assert run_command("fit", "flow.csv", "--log", "flow", "--out", "fit", *QUICK_FLAGS) == 0
    model = NPSEM.load("fit/model.pt")
    updates = [*map(model.stream(seed=0).update, y[240:])]
    assert np.mean([u.lower < x < u.upper for u, x in zip(updates, truth[240:], strict=True)]) > 0.8
    assert_allclose(means(updates), model.filter(y[240:], seed=0).mean[:, 0], rtol=1e-3)


def test_the_filter_s_band_allows_for_an_R_that_came_out_too_small():
    shares = []
    for seed in range(8):
        truth = 2.5 * wander(100, seed)
        y = truth + 0.3 * shocks(100, seed + 20)
        model = fitted(y, iterations=0, dynamics=LinearDynamics())
        if model.R < 0.02:
            shares.append(covered(model.filter(y, seed=0), truth[:, None]).mean())
    assert len(shares) > 1
    assert np.mean(shares) > 0.85
