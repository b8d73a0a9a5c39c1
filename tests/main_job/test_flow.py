"""The smoother regression for quiet systems."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from tests.simulated_device import NAME, simulated
from tests.support import covered, fitted, henon_data, rmse, same_state
from torchnpsem import NPSEM, systems
from torchnpsem.fitting.flow import Flow

FIRST_ORDER = {"order": 1, "seasons": []}


def test_a_flow_and_its_slopes_agree_with_scipy():
    inputs = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (50, 2)))
    # The monomials are 1, x, y, x^2, x y, y^2.
    weights = torch.tensor([[0, 0, 0.3, 0, 0, 0], [0.1, -0.3, 0, 0, 0.2, 0]], dtype=torch.float64)
    flow = Flow(2 * inputs, 2 * inputs, 2).but(weights=weights)

    def exact(coupling):
        def field(t, u):
            return [0.3 * u[1], 0.1 - 0.3 * u[0] + coupling * u[0] * u[1]]

        return np.array(
            [solve_ivp(field, (0, 1), u, rtol=1e-11, atol=1e-11).y[:, -1] for u in inputs[:5]]
        )

    assert_allclose(flow(inputs[:5]), exact(0.2), atol=1e-5)
    slopes = flow.sensitivities(inputs[:5])
    assert_allclose(slopes[..., 10], (exact(0.201) - exact(0.199)) / 0.002, atol=1e-4)
    assert_allclose(flow.transposed(inputs[:5], torch.ones(5, 2).double()), slopes.sum((0, 1)))


@pytest.mark.long
def test_a_quiet_system_is_taught_by_a_flow_and_a_resumed_fit_stays_so():
    system = systems.Lorenz63(Q=0.01, R=2.0)  # At Q=0.05 the first trial wins only 7 times in 10.
    (_, y), (states, new) = system.simulate(1000, seed=2), system.simulate(300, seed=1)
    model, resumed = NPSEM(**FIRST_ORDER), NPSEM(**FIRST_ORDER)
    model.fit(y, iterations=40, checkpoint="run.pt", seed=2, progress=False)
    history = resumed.fit(y, iterations=41, checkpoint="run.pt", progress=False)
    assert history[-1].diagnostics["from_flow"]
    assert same_state(resumed.dynamics, model.dynamics)
    # Local regression alone errs by about twice as much.
    assert rmse(model(states), system.dynamics()(states)) < 0.15
    assert covered(model.smooth(new, seed=0, sweeps=60), states).mean() > 0.92


def test_a_map_that_no_flow_can_make_keeps_its_local_regression():
    """Henon's map reverses orientation."""
    x = henon_data(501)[0]
    states = np.c_[x[1:], x[:-1]]
    y = states + np.random.default_rng(0).normal(0, 0.1, states.shape)
    model = fitted(y, None, 65, **FIRST_ORDER)
    assert not model.dynamics.held
    assert rmse(model(states[:-1]), states[1:]) < 0.05


@pytest.mark.effort(0.3)
def test_the_trial_runs_on_the_device():
    y = systems.Lorenz63(Q=0.05, R=2.0).simulate(300, seed=0).observations.float()
    options = {"checkpoint": "run.pt", "seed": 0, "progress": False}
    NPSEM(Q=0.05, R=2.0).fit(y, iterations=31, **options)
    with simulated(like_mps=True):
        history = NPSEM(Q=0.05, R=2.0).to(NAME).fit(y, iterations=32, **options)
    assert history[-1].diagnostics["from_flow"]
