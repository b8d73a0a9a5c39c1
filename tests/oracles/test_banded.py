"""The smoothers of models with memory, against statsmodels on the companion form."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.support import Q, R, fitted, statsmodels_smoother
from torchnpsem import CPFBS, EnKS, FunctionDynamics
from torchnpsem.environment import SWITCH
from torchnpsem.smoothers.banded import Equations, GaussianPath


def stable_lags(order):
    """Return (2, order 2), oldest first."""
    lags = np.random.default_rng(order).normal(size=(2, 2 * order))
    return 0.95 * lags / abs(lags).sum(1, keepdims=True)


def companion_smoother(y, lags, prior=None):
    width = lags.shape[1]
    noise, H = np.zeros((width, width)), np.eye(width)[-2:]
    noise[-2:, -2:] = Q
    return statsmodels_smoother(y, np.r_[np.eye(width)[2:], lags], noise, R, H, prior=prior)


def gappy_values(steps):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(steps, 2))
    y[rng.random(y.shape) < 0.25] = np.nan
    y[20:27] = np.nan
    return y


def banded(y, lags, shared_rows):
    """The first `order` states are N(0, 2 I), as statsmodels' first companion state is."""
    order = lags.shape[1] // 2
    y = np.r_[np.full((order - 1, 2), np.nan), y]
    first, seen = np.arange(len(y)) < order, ~np.isnan(y)
    whitener = np.linalg.inv(np.linalg.cholesky(Q))
    moves = (whitener @ np.c_[-lags, np.eye(2)])[None].repeat(1 if shared_rows else len(y), 0)
    looks, normalizer = np.zeros((len(y), 2, 2)), 0.0
    for look, row in zip(looks, seen, strict=True):
        look[np.ix_(row, row)] = np.linalg.inv(np.linalg.cholesky(R[np.ix_(row, row)]))
        normalizer += np.log(look.diagonal()[row] / np.sqrt(2 * np.pi)).sum()
    zeros = np.zeros(y.shape)
    parts = [
        (moves, zeros, ~first, (~first).sum() * np.log(np.linalg.det(whitener) / (2 * np.pi))),
        (np.eye(2)[None] / 2**0.5, zeros, first, -order * np.log(4 * np.pi)),
        (looks, (looks @ np.nan_to_num(y)[..., None])[..., 0], np.ones(len(y)), normalizer),
    ]
    return GaussianPath(
        [Equations(*(torch.tensor(x, dtype=torch.float64) for x in part)) for part in parts], 2
    )


@pytest.mark.parametrize("order", [1, 2, 5, 20])
@pytest.mark.parametrize("way", ["lapack", "compiled band", "torch alone"])
def test_the_banded_smoother_agrees_with_statsmodels(order, way, monkeypatch):
    if way == "torch alone":
        monkeypatch.setenv(SWITCH, "0")
        monkeypatch.setattr("torchnpsem.smoothers.banded.lapack_serves", lambda device: False)
    y, lags = gappy_values(90), stable_lags(order)
    exact, ours = companion_smoother(y, lags), banded(y, lags, way == "lapack")
    variances = np.einsum("iit->ti", exact.smoothed_state_cov)[:, -2:]
    assert_allclose(ours.mean[order - 1 :], exact.smoothed_state[-2:].T, atol=1e-8)
    assert_allclose(ours.variances()[order - 1 :], variances, rtol=1e-7)
    assert float(ours.log_likelihood()) == pytest.approx(exact.llf, abs=1e-7)
    # Unit noise in each place in turn gives a square root of the covariance.
    unit = torch.eye(ours.mean.numel()).double().unflatten(0, (-1, 2))
    assert_allclose(ours.deviations(unit).square().sum(0)[order - 1 :], variances, rtol=1e-7)


@pytest.mark.parametrize(
    ("smoother", "sweeps"),
    [
        (None, 2),
        pytest.param(CPFBS(12, 2), 50, marks=pytest.mark.long),
        (CPFBS(16, 2, "bootstrap", 5), 70),
        (EnKS(300), 1),
    ],
    ids=repr,
)
def test_each_smoother_agrees_with_it_at_order_3(smoother, sweeps):
    y, lags, copies = gappy_values(30), stable_lags(3), 70
    dynamics = FunctionDynamics(lambda x: x.flatten(1) @ x.new_tensor(lags).T)
    model = fitted([y] * copies, None, 0, dynamics=dynamics, smoother=smoother, Q=Q, R=R, order=3)
    found = model.smooth([y] * copies, seed=1, sweeps=sweeps)
    # The two priors differ, and are forgotten after a few steps.
    samples, exact = np.concatenate([p.samples for p in found])[:, 10:], companion_smoother(y, lags)
    variances = np.einsum("iit->ti", exact.smoothed_state_cov)[10:, -2:]
    offsets = samples - exact.smoothed_state[-2:, 10:].T
    assert abs(offsets.mean(0) / variances**0.5).max() < 0.1
    assert_allclose(offsets.var(0), variances, rtol=0.13)
    assert (offsets.var(0) / variances).mean() == pytest.approx(1, abs=0.03)
