import numpy as np
import pytest
import torch
from torch import nn

from tests.support import (
    A,
    Q,
    R,
    fitted,
    linear_data,
    prior_of,
    rmse,
    sinus_data,
    statsmodels_smoother,
)
from torchnpsem import NPSEM, FunctionDynamics, NeuralDynamics
from torchnpsem.fitting import long_runs
from torchnpsem.inference import prediction


def test_the_gradient_is_the_exact_one_on_a_linear_model():
    y, wrong, module = (
        linear_data(300, missing=0.1)[1],
        0.7 * A,
        nn.Linear(2, 2, bias=False).double(),
    )
    module.weight.data = torch.tensor(wrong)
    model = NPSEM(FunctionDynamics(module), Q=Q, R=R)
    value = model.log_prob(y, seed=0)
    value.backward()
    prior = prior_of(fitted(y, None, 0, dynamics=model.dynamics, Q=Q, R=R))

    def exact(move):
        return statsmodels_smoother(y, wrong + move, prior=prior).llf

    slopes = np.array([(exact(e) - exact(-e)) / 2e-5 for e in 1e-5 * np.eye(4).reshape(4, 2, 2)])
    assert value.item() == pytest.approx(exact(0), abs=3)
    assert np.linalg.norm(module.weight.grad.flatten().numpy() - slopes) < 0.05 * np.linalg.norm(
        slopes
    )
    assert not model.is_fitted


@pytest.mark.parametrize("order", [1, 2])
def test_a_fitted_network_has_gradients_too(order):
    y = np.random.default_rng(0).normal(0, 0.02, 400) + sinus_data(400)[0][:, 0]
    model = fitted(y, dynamics=NeuralDynamics(), order=order, seasons=[])
    model.log_prob(y, seed=0, sweeps=3).backward()
    assert sum(p.grad.abs().sum() for p in model.parameters() if p.grad is not None) > 0
    with torch.no_grad():
        assert not model.log_prob(y, seed=0).requires_grad


def test_training_on_long_runs_improves_them(monkeypatch):
    """The response is slow and the noise has memory, so the best single step is a poor guide."""
    monkeypatch.setattr(long_runs, "RUN_TRAINING_STEPS", 40)
    monkeypatch.setattr(prediction, "FORECAST_PARTICLES", 100)
    rng, x = np.random.default_rng(0), np.zeros(1400)
    u = rng.normal(size=70).repeat(20)
    for t in range(1, 1400):
        x[t] = 0.95 * x[t - 1] + 0.1 * np.tanh(2 * u[t])
    y = x + np.convolve(rng.normal(0, 0.1, 1402), np.ones(3), "valid")

    def error(horizon):
        model = fitted(
            y[:1000],
            u[:1000],
            2,
            dynamics=NeuralDynamics(horizon=horizon),
            order=1,
            seasons=[],
            R=1e-4,
        )
        return rmse(model.forecast(y[:1000], 400, u, seed=0).mean[:, 0], x[1000:])

    assert error(25) < 0.9 * error(1)
