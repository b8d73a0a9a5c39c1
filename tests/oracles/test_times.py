"""Uneven times, and fields that read them."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from tests.support import fitted, prior_of, rmse
from torchnpsem import NPSEM, InputError, ODEDynamics

RNG = np.random.default_rng(0)
TIMES = 50 + RNG.exponential(0.6, 300).cumsum()
# A Brownian motion, of variance 0.2 for each dt of 0.5, about the integral of 2 cos(t).
WALK = (RNG.normal(size=300) * np.sqrt(0.4 * np.diff(TIMES, prepend=TIMES[0]))).cumsum()
STATES = 2 * np.sin(TIMES) + WALK
Y = STATES + RNG.normal(0, 0.5, 300)


def forced(field=lambda t, x: 2 * torch.cos(t) + 0 * x):
    return ODEDynamics(field, 0.5, steps=1)


def exact(count, model):
    """The mean, the deviations and the likelihood, from the joint Gaussian of all the steps."""
    t, ((centre,), ((variance,),)) = TIMES[:count], prior_of(model)
    mean = centre + 2 * (np.sin(t) - np.sin(t[0]))
    prior = variance + 0.4 * (np.minimum.outer(t, t) - t[0])
    total, misses = prior + 0.25 * np.eye(count), Y[:count] - mean
    gain = prior @ np.linalg.inv(total)
    cost = misses @ np.linalg.solve(total, misses) + np.linalg.slogdet(2 * np.pi * total)[1]
    return mean + gain @ misses, np.diag(prior - gain @ prior) ** 0.5, -cost / 2


def test_all_calls_agree_with_the_exact_gaussian():
    model, y, t = NPSEM(forced(), Q=0.2, R=0.25), Y[:60], TIMES[:60]
    model.fit(y, times=t, iterations=0, seed=0, progress=False)
    mean, std, likelihood = exact(60, model)
    posterior = model.smooth(y, times=t, seed=0, sweeps=40)
    assert rmse(posterior.mean[:, 0], mean) < 0.06
    assert rmse(posterior.std[:, 0], std) < 0.04
    assert model.log_likelihood(y, times=t, seed=0) == pytest.approx(likelihood, abs=1)
    assert model.log_prob(y, times=t, seed=0).item() == pytest.approx(likelihood, abs=1.5)
    assert model.filter(y, times=t, seed=0).mean[-1].item() == pytest.approx(mean[-1], abs=0.06)

    both = model.forecast([y, y[:30]], 4, times=[TIMES[:64], TIMES[:34]], seed=0)
    moves = 2 * (np.sin(TIMES[60:64]) - np.sin(t[-1]))
    assert_allclose(both[0].mean[:, 0], mean[-1] + moves, atol=0.1)
    assert_allclose(both[0].std[:, 0] ** 2, std[-1] ** 2 + 0.4 * (TIMES[60:64] - t[-1]), rtol=0.1)
    assert both[1].mean.shape == model.simulate(4, times=t[:4]).states.shape == (4, 1)


def test_Q_is_estimated_for_one_dt():
    model, checked = NPSEM(forced()), {"y": Y[:20], "times": TIMES[:20], "truth": STATES[:20]}
    options = {"truth": STATES, "validation": checked, "log_dir": "logs", "progress": False}
    history = model.fit(Y, times=TIMES, iterations=20, seed=0, **options)
    assert (model.Q.item(), model.R.item()) == pytest.approx((0.2, 0.25), rel=0.25)
    assert max(history[-1].rmse_state, history[-1].rmse_validation) < 0.47


@pytest.mark.parametrize(
    ("method", "field"),
    [
        ("rk4", lambda t, x: torch.stack([x[:, 1], torch.cos(t) - x[:, 0]], 1)),
        ("dopri5", lambda t, x: torch.stack([x[:, 1], torch.cos(t) - x[:, 0]], 1)),
        ("rk4", lambda t, x: torch.stack([x[:, 1], math.cos(t) - x[:, 0]], 1)),
    ],
)
def test_each_block_is_integrated_over_its_own_interval(method, field):
    cloud, spans = (
        torch.tensor(RNG.normal(size=(3, 2, 2))),
        torch.tensor([[0, 1], [7, 0.1], [2, 0.6]]),
    )
    found = ODEDynamics(field, 1.0, method).predict_over(cloud, torch.empty(3, 0), None, spans)
    for block, (begin, length) in enumerate(spans.tolist()):
        solved = solve_ivp(
            lambda t, x: [x[1], np.cos(t) - x[0]],
            (begin, begin + length),
            cloud[block, 1],
            rtol=1e-9,
        )
        assert_allclose(found[block, 1], solved.y[:, -1], atol=1e-3)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (TIMES[::-1], "row 1 has"),
        (np.r_[TIMES[:5], TIMES[4:-1]], "must be finite and increase, but row 5"),
        (np.r_[TIMES[:-1], np.nan], "row 299 has nan"),
        (TIMES[:-1], "300 steps need them"),
        (3.0, "300 steps need them"),
        (1e9 * TIMES, "same unit"),
        (pd.date_range("2024", periods=300), "numbers in the unit of dt"),
    ],
)
def test_bad_times_are_named(times, message):
    with pytest.raises(InputError, match=message):
        NPSEM(forced()).fit(Y, times=times)


def test_other_dynamics_refuse_times():
    with pytest.raises(InputError, match="needs ODEDynamics"):
        fitted(Y, None, 0, order=1, seasons=[]).smooth(Y, times=TIMES)
