from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn
from torch.optim.optimizer import register_optimizer_step_post_hook

from tests.support import (
    covered,
    fitted,
    hasty,
    prior_of,
    rmse,
    run_command,
    same_state,
    statsmodels_smoother,
)
from torchnpsem import (
    NPSEM,
    ConvDynamics,
    EnKS,
    FitWarning,
    FunctionDynamics,
    InputError,
    NeuralDynamics,
)
from torchnpsem.systems import Lorenz96


def half_seen(steps, sites=12):
    states, y = Lorenz96(sites).simulate(steps, 0)
    return states.numpy(), np.where(np.random.default_rng(0).random(y.shape) < 0.5, np.nan, y)


def lines(y):
    return pd.DataFrame(y).interpolate(limit_direction="both").to_numpy()


def test_lorenz96_agrees_with_scipy():
    def slope(_, x):
        return [(x[(i + 1) % 7] - x[i - 2]) * x[i - 1] - x[i] + 10 for i in range(7)]

    before, after = Lorenz96(7, 10.0, 0.02).simulate(2, 0).states.numpy()
    assert rmse(solve_ivp(slope, (0, 0.02), before, rtol=1e-9).y[:, -1], after) < 1e-3


@pytest.mark.long
def test_a_stencil_learns_lorenz96_from_half_its_values():
    states, y = half_seen(400)
    model = fitted(y, None, 6, dynamics=ConvDynamics(2))
    posterior = model.smooth(y, seed=0, sweeps=1)
    assert rmse(posterior.mean, states) < 0.6 * rmse(lines(y), states)
    assert 0.85 < covered(posterior, states).mean() < 0.99
    assert rmse(model.forecast(y[:-4], 4, seed=0).mean, states[-4:]) < 1


@pytest.mark.parametrize("periodic", [True, False])
def test_the_localised_smoother_comes_close_to_kalman_s(periodic):
    rng, eye = np.random.default_rng(0), np.eye(14)
    move, states = (
        0.5 * eye + 0.4 * (np.roll(eye, 1, 0) if periodic else np.eye(14, k=-1)),
        [0 * eye[0]],
    )
    for _ in range(119):
        states.append(move @ states[-1] + rng.normal(0, 0.5, 14))
    y = np.where(rng.random((120, 14)) < 0.4, np.nan, states + rng.normal(0, 0.7, (120, 14)))
    dynamics = FunctionDynamics(lambda x: x @ x.new_tensor(move).T)
    smoother = EnKS(150, radius=4, periodic=periodic)
    model = fitted(y, None, 0, dynamics=dynamics, smoother=smoother, Q=0.25, R=0.49)
    exact = statsmodels_smoother(y, move, 0.25 * eye, 0.49 * eye, prior=prior_of(model))
    found, std = (
        model.smooth(y, seed=0, sweeps=2),
        np.sqrt(np.einsum("iit->ti", exact.smoothed_state_cov)),
    )
    assert rmse(found.mean[10:], exact.smoothed_state.T[10:]) < 0.25 * std.mean()
    assert float(found.std[10:].mean()) == pytest.approx(std[10:].mean(), rel=0.1)


@hasty
@pytest.mark.long
def test_an_open_field_with_covariates_and_an_unseen_site_resumes_exactly():
    y, z = half_seen(120)[1], np.sin(np.arange(120.0))
    y[:, 5] = np.nan

    def fit(iterations, **options):
        model = NPSEM(ConvDynamics(2, periodic=False))
        model.fit(y, z, iterations=iterations, seed=0, progress=False, validation=(y, z), **options)
        return model

    fit(1, checkpoint="run.pt")
    assert same_state(fit(2, checkpoint="run.pt"), model := fit(2))
    assert model.smooth(y, z, seed=0).mean.isfinite().all()


def test_a_module_under_a_localised_smoother_seeks_no_seasons():
    model = NPSEM(NeuralDynamics(nn.Linear(12, 12)), EnKS(radius=4))
    assert (model.order, model.seasons) == (1, [])


@pytest.mark.long
def test_a_convolutional_module_of_one_s_own_beats_interpolation():
    (states, y), _ = half_seen(600), torch.manual_seed(0)
    layers = nn.Conv1d(1, 24, 5, padding=2, padding_mode="circular"), nn.SiLU(), nn.Conv1d(24, 1, 1)
    module = nn.Sequential(nn.Unflatten(1, (1, -1)), *layers, nn.Flatten())
    dynamics = NeuralDynamics(module, learning_rate=0.02, steps=10, folds=3)
    model = fitted(y, None, 6, dynamics=dynamics, smoother=EnKS(radius=4))
    assert rmse(model.smooth(y, seed=0).mean, states) < 0.85 * rmse(lines(y), states)


@hasty
def test_a_stencil_that_diverges_never_ends_in_nan():
    def diverge(optimizer, *_):
        optimizer.param_groups[0]["params"][0].data.mul_(1e30)

    y = half_seen(100)[1]
    with register_optimizer_step_post_hook(diverge):
        model = fitted(y, None, 2, dynamics=ConvDynamics(2))
    assert model.smooth(y, seed=0).mean.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": ConvDynamics(6)}, "spans 13 sites"),
        ({"dynamics": ConvDynamics(), "smoother": EnKS(radius=7)}, "reaches round all 12"),
        ({"dynamics": ConvDynamics(), "order": 2}, "at order 1"),
        ({"dynamics": FunctionDynamics(lambda x: 1e9 * x**3), "smoother": EnKS(radius=3)}, "NaN"),
    ],
)
def test_what_a_field_cannot_do_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fitted(half_seen(60)[1], **options)


def test_wide_data_are_pointed_to_conv_dynamics():
    with pytest.warns(FitWarning, match="ConvDynamics"):
        fitted(half_seen(40, 20)[1], None, 0, order=1, seasons=[])
    with pytest.raises(InputError, match="ConvDynamics"):
        fitted(np.random.default_rng(0).normal(size=(150, 501)))


@hasty
@pytest.mark.long
def test_the_demo_draws_heat_maps():
    assert run_command("demo", "lorenz96", "--iterations", 1) == 0
    assert b"state/field" in next(Path("tb_logs").rglob("events.*")).read_bytes()
