import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from torch import nn

from tests.support import fitted, sinus_data
from torchnpsem import NPSEM, FunctionDynamics, InputError, ODEDynamics
from torchnpsem.systems import Lorenz63, Sinus


def lorenz(t, state):
    x, y, z = state
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


@pytest.mark.parametrize("dt", [0.01, 0.08, 0.15])
def test_lorenz_63_agrees_with_scipy(dt):
    states = Lorenz63().simulate(5, seed=0).states
    expected = [solve_ivp(lorenz, (0, dt), state, rtol=1e-10).y[:, -1] for state in states]
    dynamics = Lorenz63(dt).dynamics()
    assert_allclose(dynamics(states), expected, atol=5e-3)
    assert_allclose(dynamics.predict(states[None], torch.empty(1, 0), None)[0], dynamics(states))


@pytest.mark.parametrize("system", [Sinus(0.1, 0.3), Lorenz63(Q=0.5)])
def test_simulations_have_the_stated_noise(system):
    states, observations = system.simulate(800, seed=0)
    assert_allclose((states[1:] - system.dynamics()(states[:-1])).var(0), system.Q.diag(), rtol=0.2)
    assert_allclose((observations - states).var(0), system.R.diag(), rtol=0.2)


@pytest.mark.parametrize("method", ["rk4", "midpoint", "heun3", "dopri5"])
@pytest.mark.parametrize("field", [lambda x: -x, lambda t, x: -x])
def test_a_decay_is_integrated_by_any_solver(method, field):
    cloud = torch.ones(2, 3, 1, dtype=torch.float64)
    result = ODEDynamics(field, 0.5, method, steps=20).predict(cloud, torch.empty(2, 0), None)
    assert_allclose(result, np.exp(-0.5), rtol=1e-4)


@pytest.mark.parametrize("method", ["euler", "heun2", "explicit_adams", "implicit_adams"])
def test_more_steps_are_more_accurate_on_every_fixed_grid(method):
    cloud = torch.ones(1, 1, 1, dtype=torch.float64)
    few, many = (
        ODEDynamics(lambda x: -x, 1.0, method, steps).predict(cloud, cloud[0, :, :0], None)
        for steps in (2, 8)
    )
    assert abs(many - np.exp(-1)) < abs(few - np.exp(-1)) / 2


def test_a_learnable_field_finds_its_parameter():
    class Decay(nn.Module):
        def __init__(self):
            super().__init__()
            self.rate = nn.Parameter(torch.tensor(2.0))

        def forward(self, t, x, z):
            return z - self.rate * x

    rng, states = np.random.default_rng(0), [0.0]
    z = rng.normal(size=(500, 1)) * 3
    for forcing in z[:, 0]:
        states.append(2 * forcing + (states[-1] - 2 * forcing) * np.exp(-0.25) + 0.2 * rng.normal())
    field = Decay()
    fitted(
        np.array(states[1:]) + 0.2 * rng.normal(size=500),
        z,
        20,
        dynamics=ODEDynamics(field, 0.5, steps=1),
    )
    assert field.rate.item() == pytest.approx(0.5, abs=0.05)


def test_a_model_with_nothing_to_estimate_smooths_without_a_fit():
    states, y = sinus_data(300)
    model = NPSEM(Sinus().dynamics(), Q=0.1, R=0.1)
    assert (model.smooth(y, seed=0, sweeps=30).mean - torch.tensor(states)).std() < 0.25
    assert not model.is_fitted


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.log(), "returned NaN"),
        (lambda x: x.where(x < 1.4, torch.nan), "returned NaN"),
        (lambda x: x[:, 0], "shape of the states"),
        (lambda x: x.numpy(), "shape of the states"),
        (lambda x, z: x, "without covariates"),
    ],
)
def test_faulty_dynamics_are_named(function, message):
    with pytest.raises(InputError, match=message):
        fitted(sinus_data(200)[1], dynamics=FunctionDynamics(function))
