import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

from tests.support import A, Q, R, linear_data, series_of, statsmodels_smoother
from torchnpsem.environment import SWITCH
from torchnpsem.fitting.column_lags import NoisyAutoregression
from torchnpsem.smoothers.linear import linear_posterior
from torchnpsem.ssm.transition import LinearModel

B, OFFSET = np.array([[0.5], [-1.0]]), np.array([[0.1], [0.2]])


def model_of(coefficients=None, R=R):
    coefficients = np.c_[A, np.zeros(2)] if coefficients is None else coefficients
    return LinearModel(*map(torch.tensor, (coefficients, Q, R)))


@pytest.mark.parametrize("steps", [1, 2, 3, 64, 101])
@pytest.mark.parametrize("H", [None, np.array([[1.0, 0.5], [0.0, 2.0]])])
@pytest.mark.parametrize("kernels", "01")
def test_agrees_with_statsmodels_on_partly_missing_rows_under_a_full_R(
    steps, H, kernels, monkeypatch
):
    monkeypatch.setenv(SWITCH, kernels)
    _, y = linear_data(steps, H=H, missing=0.3)
    z = np.random.default_rng(1).standard_normal((steps, 1))
    ours = linear_posterior(model_of(np.c_[A, B, OFFSET]), series_of(y, covariates=z, H=H))
    theirs = statsmodels_smoother(y, H=H, forcing=z @ B.T + OFFSET.T)
    assert_allclose(ours.mean, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(ours.covariances[0], theirs.smoothed_state_cov.T, atol=1e-8)
    assert_allclose(ours.covariances[1].mT, theirs.smoothed_state_autocov.T[:-1], atol=1e-8)
    assert_allclose(ours.log_likelihood(), theirs.llf_obs.sum(), atol=1e-7)


def test_sequences_are_independent():
    _, y = linear_data(50, missing=0.2)
    ours = linear_posterior(model_of(), series_of(y, starts=(0, 17, 18)))
    parts = [statsmodels_smoother(part) for part in np.split(y, [17, 18])]
    assert_allclose(ours.mean, np.vstack([part.smoothed_state.T for part in parts]), atol=1e-8)
    assert_allclose(ours.log_likelihood(), sum(part.llf_obs.sum() for part in parts))


def test_sampled_paths_have_the_smoothing_moments():
    smoothed = linear_posterior(model_of(), series_of(linear_data(12, missing=0.3)[1]))
    noise = torch.tensor(np.random.default_rng(0).standard_normal((12, 2, 40_000)))
    offsets = smoothed.deviations(noise)
    lagged = torch.einsum("sti,stj->tij", offsets[:, :-1], offsets[:, 1:]) / len(offsets)
    assert_allclose(offsets.var(0), smoothed.covariances[0].diagonal(0, 1, 2), rtol=0.04)
    assert_allclose(lagged, smoothed.covariances[1].mT, atol=0.015)


def test_two_lags_under_noise_reach_the_likelihood_that_statsmodels_finds():
    rng = np.random.default_rng(0)
    y = lfilter([0.3], [1, -1.2, 0.5], rng.normal(size=500)) + 0.3 * rng.normal(size=500)
    y[rng.random(500) < 0.2] = np.nan
    theirs = SARIMAX(y, order=(2, 0, 0), measurement_error=True).fit(disp=False)
    fitter = NoisyAutoregression(~np.isnan(y), np.arange(500))
    ours = fitter.fit(y, 2)
    assert_allclose([*ours.lags, ours.R, ours.Q], theirs.params, rtol=0.01)
    # Ours leaves out the constant of each value and of each step.
    constant = np.isfinite(y).sum() * np.log(2 * np.pi) / 2 + 250 * np.log(2 * np.pi)
    assert fitter.log_likelihood(ours, np.nan_to_num(y)) - constant == pytest.approx(
        theirs.llf, abs=0.01
    )


@pytest.mark.parametrize("size", [1, 3, 7])
@pytest.mark.parametrize("kernels", "01")
def test_covariances_of_any_width_agree_with_statsmodels(size, kernels, monkeypatch):
    monkeypatch.setenv(SWITCH, kernels)
    rng, identity = np.random.default_rng(size), np.eye(size)
    lags, y = 0.8 * np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(30, size))
    y[rng.random(y.shape) < 0.4] = np.nan
    Q, R = 0.1 * identity + 0.05, identity
    model = LinearModel(*map(torch.tensor, (np.c_[lags, np.zeros(size)], Q, R)))
    own, lagged = linear_posterior(model, series_of(y)).covariances
    theirs = statsmodels_smoother(y, lags, Q, R)
    assert_allclose(own, theirs.smoothed_state_cov.T, atol=1e-9)
    assert_allclose(lagged.mT, theirs.smoothed_state_autocov.T[:-1], atol=1e-9)
