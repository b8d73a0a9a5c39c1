"""The kernels of the filter and the simulation against PyTorch, and against Kalman's filter."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from stages.kinds import build, data_for
from tests.support import (
    A,
    fitted,
    grid_smoother,
    hasty,
    linear_data,
    prior_of,
    rmse,
    sinus_data,
    statsmodels_smoother,
    true_linear_dynamics,
)
from tests.support import Q as TRUE_Q
from torchnpsem import (
    NPSEM,
    FunctionDynamics,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
    progress,
)
from torchnpsem.environment import SWITCH
from torchnpsem.runtime import torch_threads
from torchnpsem.smoothers.factored_filter import FactoredFilter
from torchnpsem.smoothers.gaussian_filter import GaussianFilter
from torchnpsem.smoothers.particle_filter import ParticleFilter
from torchnpsem.ssm.statespace import StateSpace

pytestmark = pytest.mark.filterwarnings("error::torchnpsem.KernelWarning")
H = np.array([[1.0, 0.5], [0.0, 1.0], [-0.7, 0.2]])
R = np.array([[0.4, -0.15, 0.1], [-0.15, 0.3, 0.0], [0.1, 0.0, 0.5]])
OTHERS = {
    "Student": {"order": 1, "seasons": [], "observation_tails": "student"},
    "memory, Student": {"order": 2, "seasons": [], "observation_tails": "student"},
    "own map with memory": {
        "dynamics": FunctionDynamics(lambda x, z: x[:, 1].tanh() - 0.2 * x[:, 0] + z),
        "order": 2,
    },
    "factors and a network": {"dynamics": NeuralDynamics(), "order": 2, "seasons": [], "rank": 1},
}


@hasty
@pytest.mark.parametrize(
    "kind",
    [
        "network",
        "full noise and H",
        "memory and H",
        "memory, drift, volatility",
        "counts",
        "shared factors",
        *OTHERS,
    ],
)
def test_the_kernels_give_what_pytorch_does(kind, monkeypatch):
    (_, y, z), model = (
        data_for(kind, 60),
        NPSEM(**OTHERS[kind]) if kind in OTHERS else build(kind, 60),
    )
    model.fit(y, z[:60], iterations=1, seed=0, progress=False)
    if model.networks is not None:  # So short a fit would keep neither.
        model.var = model.var.but(strength=1.0, varies="factors" not in kind)
    elif hasattr(model.dynamics, "strength"):
        model.dynamics.strength = 1.0
    y, z = y[20:45], z[20:45]

    def results():
        stream, filtered = model.stream(seed=0), model.filter(y, z, seed=0)
        cloud = model.filter(y, z, seed=0, particles=1000) if "factors" not in kind else filtered
        last = [stream.update(*row) for row in zip(y[:5], z, strict=False)][-1]
        drawn = model.simulate(25, z, runs=3, seed=0).observations
        return filtered, cloud, last, drawn, model.log_likelihood(y, z, seed=0)

    with monkeypatch.context() as patch:
        for owner in (GaussianFilter, ParticleFilter, FactoredFilter):
            patch.setattr(owner, "step", None)
        patch.setattr(StateSpace, "moments", None)
        ours = results()
    monkeypatch.setenv(SWITCH, "0")
    theirs = results()
    # Two roots of one covariance, or a resampling that rounding turns, give other particles.
    noise = 0.12 if model.estimates(model.forms()).needs_particles else 0.002
    for found, expected, most in zip(ours[:3], theirs[:3], (noise, 0.1, 2 * noise), strict=True):
        assert rmse((found.mean - expected.mean) / expected.std, 0) < most
        assert rmse(found.std / expected.std, 1) < most
    assert_allclose(ours[3], theirs[3], atol=1e-3)
    assert ours[4] == pytest.approx(theirs[4], abs=10 * noise)


@pytest.mark.parametrize("linear", [True, False], ids=["Gaussian", "particles"])
def test_under_an_H_and_full_noise_they_are_kalman_s(linear):
    y, options = (
        linear_data(150, H=H, R=R, missing=0.3)[1],
        {"H": H, "Q": TRUE_Q, "R": R, "fit_uncertainty": False},
    )
    model = fitted(
        y, None, 0, dynamics=LinearDynamics() if linear else true_linear_dynamics(), **options
    )
    offset, *columns = model(np.r_[np.zeros((1, 2)), np.eye(2)]).numpy()
    exact = statsmodels_smoother(
        y, (columns - offset).T, TRUE_Q, R, H, np.tile(offset, (150, 1)), prior_of(model)
    )
    found, most = model.filter(y, seed=0), 1e-4 if linear else 0.03
    assert rmse(found.mean, exact.filtered_state.T) < most
    assert (
        rmse(found.std.numpy() ** 2 / np.einsum("iit->ti", exact.filtered_state_cov), 1) < 2 * most
    )
    errors = exact.forecasts_error.T / np.einsum("iit->ti", exact.forecasts_error_cov) ** 0.5
    whole = ~np.isnan(y).any(1)
    assert rmse(model.residuals(y)[whole], errors[whole]) < 2 * most
    assert model.log_likelihood(y, seed=0) == pytest.approx(exact.llf, abs=30 * most)
    if not linear:  # Whole passes take the same steps.
        smoothed = model.smooth(y, seed=0)
        spread = np.einsum("iit->ti", exact.smoothed_state_cov) ** 0.5
        assert rmse((smoothed.mean.numpy() - exact.smoothed_state.T) / spread, 0) < 0.11
        assert (smoothed.std.numpy() / spread).mean() == pytest.approx(1, abs=0.03)


def test_the_backward_recursion_gives_the_exact_gradient_also_with_lags_and_little_noise():
    y, weights = (
        linear_data(200, H=H, R=R, missing=0.2)[1],
        nn.Parameter(torch.tensor(np.c_[-0.1 * A, 0.8 * A])),
    )
    noise = nn.Parameter(torch.tensor(1e-3 * TRUE_Q))
    model = NPSEM(FunctionDynamics(lambda x: x.flatten(1) @ weights.T), Q=noise, R=R, H=H, order=2)
    model.fit(y, iterations=0, seed=0, progress=False)
    y = np.r_[np.full((100, 3), np.nan), y]  # These steps forget either prior.
    found = torch.autograd.grad(model.log_prob(y, seed=0), [weights, noise])

    def exact(moves=0.0, more=0.0):
        companion = np.r_[np.eye(4)[2:], weights.detach().numpy() + moves]
        return statsmodels_smoother(
            y, companion, np.pad(1e-3 * TRUE_Q + more, (2, 0)), R, np.pad(H, ((0, 0), (2, 0)))
        ).llf

    slopes = [(exact(e) - exact(-e)) / 2e-6 for e in 1e-6 * np.eye(8).reshape(8, 2, 4)]
    assert_allclose(found[0].flatten(), slopes, atol=0.005 * np.linalg.norm(slopes))
    first = np.diag([1e-8, 0])
    assert found[1][0, 0].item() == pytest.approx(
        (exact(0, first) - exact(0, -first)) / 2e-8, rel=0.005
    )


def test_where_a_gaussian_is_poor_the_gradient_is_still_the_likelihood_s():
    y, rate = sinus_data(600)[1], nn.Parameter(torch.tensor(2.7, dtype=torch.float64))
    model = NPSEM(FunctionDynamics(lambda x: (rate * x).sin()), Q=0.1, R=0.1)
    (found,) = torch.autograd.grad(model.log_prob(y, seed=0), rate)
    prior = prior_of(fitted(y, None, 0, dynamics=model.dynamics, Q=0.1, R=0.1))
    above, below = (
        grid_smoother(y, lambda x, k=k: np.sin(k * x), 0.1, 0.1, prior)[2] for k in (2.71, 2.69)
    )
    assert found.item() == pytest.approx((above - below) / 0.02, rel=0.1)


def test_threads_change_no_result_and_a_long_call_shows_progress_and_can_be_stopped(
    monkeypatch, capsys
):
    model, y = (
        NPSEM(ODEDynamics(lambda x: -x, 0.5), Q=0.1, R=0.1),
        sinus_data(24_000)[1].reshape(6, -1, 1),
    )
    alone = model.filter(y, seed=0)
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    with torch_threads(2):
        assert torch.equal(model.filter(y, seed=0)[5].mean, alone[5].mean)
        assert "npSEM, filter" in capsys.readouterr().err
        told = []

        def interrupt(bar, done):
            told.append(done)
            if len(told) == 1:
                raise KeyboardInterrupt

        monkeypatch.setattr(progress.tqdm, "update", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.filter(y, seed=0)
    assert sum(told) < y.size / 2
