"""The smoother and the filter of many columns, against statsmodels' exact ones."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import factor_data, fitted, statsmodels_smoother
from torchnpsem import GaussNewton, LinearDynamics
from torchnpsem.api.opening import Call
from torchnpsem.data.series import PRIOR_VARIANCE

ORDER, WIDTH, STEPS = 3, 6, 120


@pytest.fixture(scope="module")
def case():
    y = factor_data(STEPS, WIDTH, missing=0.2)[1]
    y[50:58] = np.nan
    model = fitted(y, dynamics=LinearDynamics(), order=ORDER, rank=2, iterations=0).double()
    noise = torch.Generator().manual_seed(0)
    model.var.reach = 0.05 * torch.randn(model.var.reach.shape, generator=noise).double()
    return model, y


def exact(model, y, pace=None):
    """Write the model out as a dense one, whose state is the history. It includes the lead-in."""
    var, scale = model.var, model.encoder.observations
    own, reach, axes, windows, Q, keep, spread, level = (
        part.numpy()
        for part in (
            *(var.lags, var.reach, var.axes, var.windows, model.standard_Q),
            *(model.baseline.persistence, model.baseline.spread, model.baseline.weights[0]),
        )
    )
    lags = np.hstack([np.diag(row) for row in own.T]) + reach @ np.kron(windows.T, axes.T)
    size, count, new = ORDER * WIDTH, ORDER + len(y), slice(-WIDTH, None)
    A = np.tile(np.eye(size, k=WIDTH), (count, 1, 1))
    noises, forcing = np.zeros((count, size, size)), np.zeros((count, size))
    A[:ORDER, new, new], A[ORDER:, new] = np.diag(keep), lags
    lead = spread * np.sqrt((1 - keep**2) / Q.diagonal())
    pace = np.ones((count, WIDTH)) if pace is None else pace
    factors = np.r_[np.tile(lead, (ORDER, 1)), pace[ORDER:]]
    noises[:, new, new] = Q * factors[:, None] * factors[..., None]
    forcing[:, new] = level - A[:, new] @ np.tile(level, ORDER)
    values = np.r_[np.full((ORDER, WIDTH), np.nan), scale.standardize(torch.tensor(y)).numpy()]
    A, noises = (np.moveaxis(np.roll(part, -1, 0), 0, -1).copy() for part in (A, noises))
    H, R = np.eye(size)[new], model.standard_R.numpy()
    prior = np.zeros(size), PRIOR_VARIANCE * np.eye(size)
    found = statsmodels_smoother(values, A, noises, R, H, forcing, prior)
    variances = found.smoothed_state_cov.diagonal()[ORDER:, new]
    return found, found.smoothed_state.T[ORDER:, new], variances


@pytest.mark.parametrize("swells", [False, True])
def test_it_agrees_with_an_exact_kalman_smoother(case, swells):
    model, y = case
    parameters, series = model._on(model._open(Call(y, None, None, None, None, 0, {}))[2])
    pace = np.exp(0.5 * np.random.default_rng(0).standard_normal((len(series), WIDTH)) * swells)
    series = replace(series, pace=torch.tensor(pace))
    smoother, generator = GaussNewton(2000, exact=True), torch.Generator().manual_seed(0)
    with torch.no_grad():
        found = smoother.sweep(parameters.bind(series, 1), series, 0 * series.values, generator)
    _, mean, variances = exact(model, y, pace)
    assert (abs(found.mode[ORDER:].numpy() - mean) / variances**0.5).max() < 0.1
    for ours in (found.variances, found.paths.var(0)):
        ratios = ours[ORDER:].numpy() / variances
        assert abs(ratios.mean() - 1) < 0.02 and abs(ratios - 1).max() < 0.25


def test_the_posterior_is_that_smoother_s(case):
    model, y = case
    posterior, (_, mean, variances) = model.smooth(y, seed=0), exact(model, y)
    scale = model.encoder.observations
    assert (abs(scale.standardize(posterior.mean).numpy() - mean) / variances**0.5).max() < 0.1
    assert (posterior.std / scale.spread).numpy().mean() == pytest.approx(
        (variances**0.5).mean(), rel=0.03
    )


def test_the_filter_is_near_the_exact_one_and_knows_no_future(case):
    model, y = case
    found, scale, ours = exact(model, y)[0], model.encoder.observations, model.filter(y)
    mean = found.filtered_state.T[ORDER:, -WIDTH:]
    std = found.filtered_state_cov.diagonal()[ORDER:, -WIDTH:] ** 0.5
    assert np.sqrt(np.mean(((scale.standardize(ours.mean).numpy() - mean) / std) ** 2)) < 0.3
    assert np.mean((ours.std / scale.spread).numpy() / std) == pytest.approx(1, abs=0.05)
    wanted = found.llf_obs.sum() - (~np.isnan(y)).sum(0) @ np.log(scale.spread.numpy())
    # Six columns and a gap in all of them are the worst case for a filter that keeps them apart.
    assert model.log_likelihood(y) == pytest.approx(wanted, abs=0.04 * (~np.isnan(y)).sum())
    assert torch.allclose(model.filter(y[:70]).mean, ours.mean[:70])
