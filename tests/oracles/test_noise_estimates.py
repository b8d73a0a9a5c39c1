"""The M-step, and the tails."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.support import Q, R, fitted, linear_data, sinus_data, true_linear_dynamics
from torchnpsem import NPSEM
from torchnpsem.ssm.tails import StudentTails
from torchnpsem.systems import Sinus


def test_full_Q_and_R_are_recovered_from_partly_missing_rows():
    _, y = linear_data(6000, missing=0.2)
    model = fitted(y, None, 40, dynamics=true_linear_dynamics(), Q="full", R="full")
    assert_allclose(model.Q, Q, atol=0.035)
    assert_allclose(model.R, R, atol=0.035)


def test_the_paper_s_sem_recovers_the_sinus_noise_within_15_percent():
    model = NPSEM.paper(dynamics=Sinus().dynamics())
    model.fit(sinus_data(3000)[1], iterations=60, seed=0, progress=False)
    assert_allclose([model.Q.item(), model.R.item()], 0.1, rtol=0.15)


def test_isotropic_means_isotropic_in_the_user_s_units():
    model = fitted(linear_data(200)[1] * [1, 30], Q="isotropic", R="isotropic")
    for matrix in (model.Q, model.R):
        assert_allclose(matrix, matrix[0, 0].item() * np.eye(2), rtol=1e-5)


@pytest.mark.parametrize("fixed", [0.25, [0.2, 0.5], Q])
def test_fixed_matrices_stay_fixed(fixed):
    model = fitted(linear_data(200)[1] * [1, 3], Q=fixed, R=fixed)
    expected = fixed if np.ndim(fixed) == 2 else np.eye(2) * fixed
    assert_allclose(model.Q, expected, rtol=1e-5)
    assert_allclose(model.R, expected, rtol=1e-5)


@pytest.mark.parametrize(("degrees", "low", "high"), [(3, 2.5, 4), (8, 6, 11), (1000, 30, 60)])
def test_degrees_of_freedom_are_recovered(degrees, low, high):
    squares = torch.tensor(np.random.default_rng(0).standard_t(degrees, 5000) ** 2)
    assert low <= StudentTails().learned(lambda: squares).degrees_of_freedom <= high


def test_the_mixture_is_student_s_law():
    from scipy.stats import t

    residuals = torch.linspace(0, 8, 9, dtype=torch.float64)
    density = StudentTails(4.0, 1e-9).log_ratio_to_peak(residuals**2) - 0.5 * np.log(2 * np.pi)
    assert_allclose(density, t.logpdf(residuals, 4), atol=0.01)
