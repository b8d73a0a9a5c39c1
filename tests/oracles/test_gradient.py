import copy

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from torch import nn
from torch.distributions import MultivariateNormal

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
from torchnpsem import (
    NPSEM,
    FitWarning,
    FunctionDynamics,
    InputError,
    LinearDynamics,
    NeuralDynamics,
)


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


@pytest.mark.effort(0.3)
@pytest.mark.parametrize("order", [1, 2])
def test_a_fitted_network_has_gradients_too(order):
    y = np.random.default_rng(0).normal(0, 0.02, 400) + sinus_data(400)[0][:, 0]
    model = fitted(y, dynamics=NeuralDynamics(), order=order, seasons=[])
    model.log_prob(y, seed=0, sweeps=3).backward()
    assert sum(p.grad.abs().sum() for p in model.parameters() if p.grad is not None) > 0
    with torch.no_grad():
        assert not model.log_prob(y, seed=0).requires_grad


@pytest.mark.effort(0.27)
@pytest.mark.long
def test_training_on_long_runs_improves_them():
    """The response is slow and the noise has memory, so the best single step is a poor guide."""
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


def kalman(y, A, Q, R, H, pushes, prior):
    """The exact log-likelihood of one sequence, with autograd."""
    (mean, covariance), total = prior, 0.0
    for t, row in enumerate(y):
        if t:
            mean, covariance = A @ mean + pushes[t], A @ covariance @ A.T + Q
        seen = ~row.isnan()
        if seen.any():
            spread = H[seen] @ covariance @ H[seen].T + R[seen][:, seen]
            total = total + MultivariateNormal(H[seen] @ mean, spread).log_prob(row[seen])
            gain = covariance @ H[seen].T @ spread.inverse()
            mean, covariance = (
                mean + gain @ (row[seen] - H[seen] @ mean),
                covariance - gain @ spread @ gain.T,
            )
    return total


@pytest.mark.parametrize("kind", ["matrices", "variances and a module H"])
def test_all_gradients_of_a_batch_are_those_of_kalman_s_likelihood(kind):
    def parameter(values):
        return nn.Parameter(torch.tensor(values, dtype=torch.float64))

    shift = parameter([3.0, 2.0])
    y = torch.tensor(linear_data(240, missing=0.1)[1]).view(4, 60, 2) + shift
    z = torch.randn(4, 60, 1, generator=torch.Generator().manual_seed(0)).double()
    wrong_A, encoder, wrong_H = (
        parameter(0.6 * A),
        parameter([[0.5, -0.4]]),
        parameter([[1.3, 0.3], [0, 0.6]]),
    )
    noise, H = [parameter(4 * Q), parameter(2 * R)], wrong_H
    if kind != "matrices":
        noise, H = [parameter([1.5, 1.2]), parameter([0.9, 0.7])], nn.Linear(2, 2, bias=False)
        H.weight = wrong_H
    model = NPSEM(FunctionDynamics(lambda x, z: x @ wrong_A.T + z), None, *noise, H=H)
    model.fit(y, z @ encoder, iterations=0, seed=0, progress=False)
    assert {*noise, wrong_H} == set(model.parameters())

    matrices = [part.diag() if part.ndim == 1 else (part + part.T) / 2 for part in noise]
    prior = [torch.tensor(part) for part in prior_of(model)]
    exact = sum(
        kalman(one, wrong_A, *matrices, wrong_H, push @ encoder, prior)
        for one, push in zip(y, z, strict=True)
    )
    ours = model.log_prob(y, z @ encoder, seed=0, sweeps=120)
    assert ours.item() == pytest.approx(exact.item(), abs=1.5)
    wanted = [wrong_A, encoder, wrong_H, *noise, shift]
    for found, true in zip(
        *(torch.autograd.grad(x, wanted, retain_graph=True) for x in (ours, exact)), strict=True
    ):
        assert (found - true).norm() < 0.15 * true.norm()


def test_covariates_and_known_errors_have_gradients_under_a_model_with_memory():
    rng = np.random.default_rng(0)
    z = rng.normal(size=300)
    y = lfilter([1], [1, -0.5, -0.3], z + rng.normal(size=300)) + rng.normal(size=300)
    model = fitted(y, z, dynamics=LinearDynamics(), order=2, seasons=[])
    gains = torch.tensor([0.5, 3.0], dtype=torch.float64, requires_grad=True)

    def scored(call, gains):
        return call(y, gains[0] * torch.tensor(z), R=gains[1].expand(300, 1), seed=0)

    scored(model.log_prob, gains).backward()
    for slope, move in zip(gains.grad, 0.01 * torch.eye(2), strict=True):
        above, below = (scored(model.log_likelihood, gains + step) for step in (move, -move))
        assert slope.item() == pytest.approx((above - below) / 0.02, rel=0.1)


def test_tensors_are_read_anew_at_each_call_and_travel_with_the_model():
    y, noise = sinus_data(100)[1], nn.Parameter(torch.tensor(0.5))
    model = NPSEM(LinearDynamics(), Q=noise)
    with pytest.warns(FitWarning, match="holds Q fixed"):
        model.fit(y, iterations=2, seed=0, progress=False)
    noise.data.fill_(0.125)
    assert model.Q.item() == pytest.approx(0.125)
    assert model.noise_intervals()["Q"][1].item() == pytest.approx(0.125)
    model.save("model.pt")
    assert NPSEM.load("model.pt").log_likelihood(y) == pytest.approx(model.log_likelihood(y))
    assert copy.deepcopy(NPSEM(Q=noise.exp())).settings["Q"] == noise.exp().item()
    noise.data.fill_(-1)
    with pytest.raises(InputError, match="positive"):
        model.log_prob(y)


def test_dropout_regularises_the_dynamics_and_leaves_the_noise_s_gradient_alone():
    y, noise = sinus_data(100)[1], nn.Parameter(torch.tensor(0.5))
    module = nn.Sequential(nn.Linear(1, 1), nn.Dropout(0.5))
    model = NPSEM(FunctionDynamics(module), Q=noise, R=0.1)
    training, calm = (
        torch.autograd.grad(
            model.train(mode).log_prob(y, seed=0, sweeps=2), [noise, module[0].bias]
        )
        for mode in (True, False)
    )
    assert training[0] == pytest.approx(calm[0])
    assert training[1] != pytest.approx(calm[1])
