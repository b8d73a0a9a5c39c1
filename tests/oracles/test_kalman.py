import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.support import A, Q, R, linear_data, series_of, statsmodels_smoother
from torchnpsem.smoothers.parallel import kalman_smoother
from torchnpsem.ssm.transition import LinearModel

B, OFFSET = np.array([[0.5], [-1.0]]), np.array([[0.1], [0.2]])


def model_of(coefficients=None, R=R):
    coefficients = np.c_[A, np.zeros(2)] if coefficients is None else coefficients
    return LinearModel(*map(torch.tensor, (coefficients, Q, R)))


@pytest.mark.parametrize("steps", [1, 2, 3, 64, 101])
@pytest.mark.parametrize("H", [None, np.array([[1.0, 0.5], [0.0, 2.0]])])
def test_agrees_with_statsmodels_on_partly_missing_rows_under_a_full_R(steps, H):
    _, y = linear_data(steps, H=H, missing=0.3)
    z = np.random.default_rng(1).standard_normal((steps, 1))
    ours = kalman_smoother(model_of(np.c_[A, B, OFFSET]), series_of(y, covariates=z, H=H))
    theirs = statsmodels_smoother(y, H=H, forcing=z @ B.T + OFFSET.T)
    assert_allclose(ours.means, theirs.smoothed_state.T, atol=1e-8)
    assert_allclose(ours.covariances, theirs.smoothed_state_cov.T, atol=1e-8)
    assert_allclose(ours.lag_one_covariances, theirs.smoothed_state_autocov.T[:-1], atol=1e-8)
    assert_allclose(ours.filtered.log_likelihood, theirs.llf_obs.sum(), atol=1e-7)


def test_sequences_are_independent():
    _, y = linear_data(50, missing=0.2)
    ours = kalman_smoother(model_of(), series_of(y, starts=(0, 17, 18)))
    parts = [statsmodels_smoother(part) for part in np.split(y, [17, 18])]
    assert_allclose(ours.means, np.vstack([part.smoothed_state.T for part in parts]), atol=1e-8)
    assert_allclose(ours.filtered.log_likelihood, sum(part.llf_obs.sum() for part in parts))


def test_sampled_paths_have_the_smoothing_moments():
    smoothed = kalman_smoother(model_of(), series_of(linear_data(12, missing=0.3)[1]))
    noise = torch.tensor(np.random.default_rng(0).standard_normal((12, 2, 40_000)))
    offsets = smoothed.sample(noise) - smoothed.means
    lagged = torch.einsum("sti,stj->tij", offsets[:, :-1], offsets[:, 1:]) / len(offsets)
    assert_allclose(offsets.var(0), smoothed.covariances.diagonal(0, 1, 2), rtol=0.04)
    assert_allclose(lagged, smoothed.lag_one_covariances, atol=0.015)
