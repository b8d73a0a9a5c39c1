"""What must hold between the filter, the smoother and the likelihood, under every recipe."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import t as student

from tests.support import (
    A,
    Q,
    R,
    daily,
    fitted,
    henon_data,
    linear_data,
    prior_of,
    rmse,
    sinus_data,
    statsmodels_smoother,
    true_linear_dynamics,
)
from torchnpsem import NPSEM, ConvDynamics, FunctionDynamics, LinearDynamics, systems

RECIPES = {
    "paper": lambda: (NPSEM.paper(start_iterations=3), sinus_data(200)[1], 3),
    "first order": lambda: (NPSEM(order=1, seasons=[]), sinus_data(300)[1], 10),
    "student": lambda: (
        NPSEM(order=1, seasons=[], observation_tails="student"),
        sinus_data(300)[1],
        10,
    ),
    "seasons": lambda: (
        NPSEM(LinearDynamics(), order=3, seasons=[24]),
        daily(300)[1].to_numpy()[:, None],
        2,
    ),
    "networks": lambda: (NPSEM(order=2, seasons=[]), henon_data(500)[1], 2),
    "field": lambda: (
        NPSEM(ConvDynamics(2)),
        systems.Lorenz96(8).simulate(200, 0).observations.numpy(),
        4,
    ),
}
every_recipe = pytest.mark.parametrize("recipe", RECIPES)
few_examples = settings(max_examples=2)


@cache
def fit_of(recipe):
    model, y, iterations = RECIPES[recipe]()
    model.fit(y, iterations=iterations, seed=0, progress=False)
    model.uncertainty = None  # The filter runs under the estimates themselves.
    return model, y


def stretch_of(y, seed, steps=30):
    rng = np.random.default_rng(seed)
    part = y[rng.integers(100) :][:steps].copy()
    part[1:-1][rng.random(part[1:-1].shape) < 0.15] = np.nan
    return part


@every_recipe
@settings(max_examples=1)
@given(seed=st.integers(1, 1000), rows=st.integers(7, 40))
def test_empty_rows_at_the_end_change_nothing_before_them(recipe, seed, rows):
    model, y = fit_of(recipe)
    y = stretch_of(y, seed)
    longer = np.r_[y, np.full((rows, y.shape[1]), np.nan)]
    assert model.log_likelihood(longer, seed=seed) == pytest.approx(
        model.log_likelihood(y, seed=seed)
    )
    assert_allclose(
        model.filter(longer, seed=seed).mean[:30], model.filter(y, seed=seed).mean, 0, 1e-5
    )


@every_recipe
def test_nor_do_they_move_the_smoother_beyond_its_own_noise(recipe):
    model, y = fit_of(recipe)
    y = stretch_of(y, 0)
    longer = np.r_[y, np.full((8, y.shape[1]), np.nan)]
    sweeps = 6 if recipe == "field" else 30  # Each of a field's is a whole ensemble.
    plain, padded = (model.smooth(part, seed=0, sweeps=sweeps) for part in (y, longer))
    # The paper's ten bootstrap particles stick at some steps, so two seeds differ by up to 0.7.
    noise = 0.7 if recipe == "paper" else 0.4
    assert rmse(padded.mean[:30], plain.mean) < noise * rmse(plain.std, 0)


@every_recipe
@few_examples
@given(seed=st.integers(0, 1000), cut=st.integers(1, 29))
def test_the_filter_ignores_all_that_comes_later(recipe, seed, cut):
    model, y = fit_of(recipe)
    y = stretch_of(y, seed)
    whole, changed = (model.filter(x, seed=seed) for x in (y, np.r_[y[:cut], y[cut:][::-1]]))
    assert_allclose(changed.mean[:cut], whole.mean[:cut], 0, 1e-5)
    assert_allclose(changed.std[:cut], whole.std[:cut], 0, 1e-5)


@every_recipe
def test_the_filter_ends_where_the_smoother_does_and_a_stream_follows_it(recipe):
    model, y = fit_of(recipe)
    y = y[:40]
    sweeps = 8 if recipe == "field" else 60
    filtered, smoothed = model.filter(y, seed=0), model.smooth(y, seed=0, sweeps=sweeps)
    spread = smoothed.std[-1]
    assert rmse(filtered.mean[-1] / spread, smoothed.mean[-1] / spread) < 0.5
    assert (filtered.std[-1] / spread).log().mean().abs() < 0.3
    stream = model.stream(seed=0)
    means = torch.stack([stream.update(row).mean for row in y])
    # Without a time index a stream begins in another phase, until it has found the right one.
    assert_allclose(means[32:], filtered.mean[32:], 0, 0.05 if recipe == "seasons" else 1e-4)


@few_examples
@given(seed=st.integers(0, 1000))
def test_for_a_linear_model_with_memory_all_agree_with_statsmodels(seed):
    y = linear_data(120, seed, missing=0.2)[1]
    model = fitted(y, None, 1, dynamics=LinearDynamics(), order=2, fit_uncertainty=False)
    offset, *columns = model(np.r_[np.zeros((1, 4)), np.eye(4)].reshape(5, 2, 2)).numpy()
    companion = np.r_[np.eye(4)[2:], (columns - offset).T]
    # So many empty steps forget either prior.
    y = np.r_[np.full((150, 2), np.nan), y]
    forcing, noise = np.tile(np.r_[0, 0, offset], (270, 1)), np.pad(model.Q.numpy(), (2, 0))
    exact = statsmodels_smoother(y, companion, noise, model.R.numpy(), np.eye(4)[2:], forcing)
    assert model.log_likelihood(y) == pytest.approx(exact.llf_obs.sum(), abs=0.01)
    for found, mean, covariance in (
        (model.filter(y), exact.filtered_state, exact.filtered_state_cov),
        (model.smooth(y, seed=0), exact.smoothed_state, exact.smoothed_state_cov),
    ):
        assert_allclose(found.mean[150:], mean.T[150:, 2:], 0, 1e-3)
        assert_allclose(found.std[150:] ** 2, np.einsum("iit->ti", covariance)[150:, 2:], 1e-2)
    assert model.log_likelihood(y, seed=0, particles=2000) == pytest.approx(
        exact.llf_obs.sum(), abs=2
    )


@pytest.mark.parametrize("H", [None, lambda x: x @ x.new_tensor(A).T])
def test_the_cloud_is_the_kalman_filter_s_law(H):
    matrix = None if H is None else A
    y = linear_data(60, H=matrix, missing=0.2)[1]
    model = fitted(y, None, 0, dynamics=true_linear_dynamics(), Q=Q, R=R, H=H)
    exact = statsmodels_smoother(y, H=matrix, prior=prior_of(model))
    found = model.filter(y, seed=0, particles=4000)
    weights = found.log_weights.exp()
    assert (found.particles.shape, weights.shape) == ((60, 4000, 2), (60, 4000))
    assert_allclose(weights.sum(1), 1)
    assert_allclose(found.ess, 1 / weights.square().sum(1))
    assert_allclose((weights[..., None] * found.particles).sum(1), found.mean, 0, 1e-9)
    assert rmse(found.mean, exact.filtered_state.T) < 0.025
    assert rmse(found.std**2, np.einsum("iit->ti", exact.filtered_state_cov)) < 0.025
    assert model.filter(y, seed=0).particles is None


def test_weights_correct_the_site_under_a_bent_H_and_heavy_tails():
    """One step from the prior, against quadrature."""
    y = np.sinh(sinus_data(100)[1])
    options = {"dynamics": FunctionDynamics(lambda x: x / 2), "Q": 0.1, "R": 0.1, "H": torch.sinh}
    model = fitted(y, None, 0, observation_tails="student", **options)
    model._tails = [4.0, 0.0]
    (centre,), ((variance,),) = prior_of(model)
    grid = np.linspace(-8, 8, 8001)
    density = np.exp(-((grid - centre) ** 2) / (2 * variance)) / (2 * np.pi * variance) ** 0.5
    density *= student.pdf(1.2, 4, np.sinh(grid), 0.1**0.5) * (grid[1] - grid[0])
    options = {"seed": 0, "particles": 40_000}
    assert model.log_likelihood([1.2], **options) == pytest.approx(np.log(density.sum()), abs=0.03)
    found = float(model.filter([1.2], **options).mean)
    assert found == pytest.approx(density @ grid / density.sum(), abs=0.02)


def test_a_sequence_is_filtered_alike_alone_and_among_others(sinus_model):
    parts = [sinus_data(steps, steps)[1] for steps in (5, 40, 30)]
    pairs = zip(parts, sinus_model.filter(parts, seed=0), strict=True)
    errors = [rmse(found.mean, sinus_model.filter(part, seed=0).mean) for part, found in pairs]
    # Rounding may flip a resampling, after which two runs differ as two seeds do, by about 0.02.
    assert np.median(errors) < 1e-4
    assert max(errors) < 0.04


def test_without_a_fit_the_filter_still_ignores_what_comes_later():
    y = sinus_data(100)[1]
    model = NPSEM(FunctionDynamics(lambda x: 0.95 * x), Q=0.01, R=1.0)
    calm, rising = (model.filter(x, seed=0) for x in (y, np.r_[y[:20], y[20:] + 50]))
    assert_allclose(rising.mean[:20], calm.mean[:20], 0, 1e-4)


def test_a_known_chaotic_map_has_a_likelihood_across_a_long_gap():
    y = henon_data(300)[1]
    dynamics = FunctionDynamics(lambda x: 1 - 1.4 * x[:, 1] ** 2 + 0.3 * x[:, 0])
    model = fitted(y, None, 0, dynamics=dynamics, Q=1e-5, R=1e-4, order=2)
    y[100:200] = np.nan
    assert 2 < model.log_likelihood(y, seed=0) / 200 < 3.2
