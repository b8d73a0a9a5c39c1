"""Data and oracles that share no code with the package."""

import os
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import norm

from stages.kinds import HASTY
from torchnpsem import NPSEM, FunctionDynamics
from torchnpsem.cli import main
from torchnpsem.data.series import PRIOR_VARIANCE, Series
from torchnpsem.runtime import effort

REPOSITORY = Path(__file__).resolve().parents[1]
REAL_DATA = REPOSITORY.parent / "shared" / "data"
needs_real_data = pytest.mark.skipif(not REAL_DATA.is_dir(), reason=f"{REAL_DATA} is absent")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_chromium = pytest.mark.skipif(
    not CHROMIUM and not os.environ.get("CI"), reason="Chromium is not installed"
)
# For a test of anything but accuracy.
hasty = pytest.mark.effort(HASTY)

A = np.array([[0.8, 0.3], [-0.2, 0.7]])
Q = np.array([[0.3, 0.1], [0.1, 0.2]])
R = np.array([[0.4, -0.15], [-0.15, 0.3]])


def linear_data(steps, seed=0, H=None, R=R, missing=0.0):
    rng, states = np.random.default_rng(seed), np.zeros((steps + 1, 2))
    for t, shock in enumerate(rng.multivariate_normal([0, 0], Q, steps)):
        states[t + 1] = A @ states[t] + shock
    H = np.eye(2) if H is None else H
    y = (H @ states[1:, :, None])[..., 0] + rng.multivariate_normal(np.zeros(len(R)), R, steps)
    y[rng.random(y.shape) < missing] = np.nan
    return states[1:], y


def sinus_data(steps, seed=0):
    rng, states = np.random.default_rng(seed), [0.5]
    for shock in 0.1**0.5 * rng.standard_normal(steps):
        states.append(np.sin(3 * states[-1]) + shock)
    states = np.array(states[1:])[:, None]
    return states, states + 0.1**0.5 * rng.standard_normal(states.shape)


def henon_data(steps):
    x = np.zeros((steps + 100, 1))
    for t in range(2, len(x)):
        x[t] = 1 - 1.4 * x[t - 1] ** 2 + 0.3 * x[t - 2]
    return x[100:], x[100:] + np.random.default_rng(0).normal(0, 0.01, (steps, 1))


def statsmodels_smoother(y, A=A, Q=Q, R=R, H=None, forcing=None, prior=None):
    """`H` and `R` may be given per step; `forcing` (T, d) enters the state at each step."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    size = len(A)
    smoother = KalmanSmoother(y.shape[1], size, size)
    smoother.bind(np.ascontiguousarray(y))
    H = np.eye(size) if H is None else H
    for name, matrix in (("design", H), ("obs_cov", R)):
        smoother[name] = matrix if matrix.ndim == 2 else np.moveaxis(matrix, 0, -1).copy()
    smoother["transition"], smoother["selection"], smoother["state_cov"] = A, np.eye(size), Q
    if forcing is not None:
        smoother["state_intercept"] = np.roll(forcing, -1, 0).T.copy()
    smoother.initialize_known(*(prior or (np.zeros(size), PRIOR_VARIANCE * np.eye(size))))
    return smoother.smooth()


def prior_of(model):
    """The first state's law in the user's units."""
    scale = model.encoder.states
    return scale.shift.cpu().numpy(), PRIOR_VARIANCE * np.diag(scale.spread.cpu().numpy() ** 2)


def grid_smoother(y, mean_of, Q, R, prior, grid=None, likelihoods=None):
    """Forward-backward on a fine grid: exact means, deviations and log-likelihood."""
    grid = np.linspace(-3.5, 3.5, 501) if grid is None else grid
    move = norm.pdf(grid[None], mean_of(grid)[:, None], Q**0.5)
    move /= move.sum(1, keepdims=True)
    likelihoods = norm.pdf(y, grid[None], R**0.5) if likelihoods is None else likelihoods
    likelihoods = np.nan_to_num(likelihoods, nan=1.0)
    belief = norm.pdf(grid, prior[0][0], prior[1][0, 0] ** 0.5) * (grid[1] - grid[0])
    forward, total = [], 0.0
    for likelihood in likelihoods:
        belief = belief * likelihood
        total += np.log(belief.sum())
        forward.append(belief / belief.sum())
        belief = forward[-1] @ move
    message, smoothed = np.ones(len(grid)), []
    for belief, likelihood in zip(forward[::-1], likelihoods[::-1], strict=True):
        smoothed.append(belief * message / (belief * message).sum())
        message = move @ (likelihood * message)
        message /= message.sum()
    smoothed = np.array(smoothed[::-1])
    mean = smoothed @ grid
    return mean, np.sqrt(smoothed @ grid**2 - mean**2), total


def series_of(y, starts=(0,), covariates=None, H=None, dtype=torch.float64):
    values = torch.tensor(y, dtype=dtype)
    flags = torch.zeros(len(y), dtype=torch.bool)
    flags[list(starts)] = True
    covariates = values[:, :0] if covariates is None else torch.tensor(covariates, dtype=dtype)
    H = None if H is None else torch.tensor(H, dtype=dtype).expand(len(y), -1, -1)
    return Series(values.nan_to_num(), ~values.isnan(), flags, covariates, covariates, H)


def true_linear_dynamics():
    return FunctionDynamics(lambda x: x @ x.new_tensor(A).T)


def fitted(y, covariates=None, iterations=3, seed=0, device="cpu", **options):
    model = NPSEM(**options).to(device)
    model.fit(y, covariates, iterations=iterations, seed=seed, progress=False)
    return model


def rmse(estimate, truth):
    return float(np.sqrt(np.nanmean((np.asarray(estimate) - np.asarray(truth)) ** 2)))


def covered(posterior, truth):
    lower, upper = (bound.cpu().numpy() for bound in posterior.interval(0.95))
    return (lower <= np.asarray(truth)) & (np.asarray(truth) <= upper)


def same_state(first, second):
    first, second = first.state_dict(), second.state_dict()
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def run_command(*arguments):
    """Run the program in this process, and return its exit code.

    Left to itself it takes a GPU, which draws other numbers than the tests' calls in Python.
    """
    fits = arguments[0] in ("demo", "fit", "impute", "smooth", "forecast", "simulate", "evaluate")
    if (
        fits
        and "--device" not in arguments
        and (torch.cuda.is_available() or torch.mps.is_available())
    ):
        arguments = (*arguments, "--device", "cpu")
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


def factor_data(steps, width, seed=0, missing=0.0, noise=0.3):
    """Two factors that turn, each column's own slow part, and noise. Returns the truth and y."""
    rng, turn = np.random.default_rng(seed), 0.95 * np.array([[0.96, -0.28], [0.28, 0.96]])
    factors, own = 0.3 * rng.standard_normal((steps, 2)), 0.1 * rng.standard_normal((steps, width))
    for t in range(1, steps):
        factors[t] += turn @ factors[t - 1]
        own[t] += 0.7 * own[t - 1]
    truth = factors @ rng.standard_normal((2, width)) + own + rng.standard_normal(width)
    y = truth + noise * rng.standard_normal(truth.shape)
    return truth, np.where(rng.random(y.shape) < missing, np.nan, y)


def noise(steps, seed=0):
    return np.random.default_rng(seed).standard_normal(steps)


def daily(steps=600, seed=0):
    """A day of 24 hours and a damped oscillation, seen through noise of variance 0.09."""
    truth = 2 * np.sin(2 * np.pi * np.arange(steps) / 24)
    truth += lfilter([0.15], [1, -1.6, 0.8], noise(steps, seed))
    index = pd.date_range("2024-01-01", periods=steps, freq="h")
    return truth[:, None], pd.Series(truth + 0.3 * noise(steps, seed + 100), index, name="v")


@cache
@effort(1)
def daily_model():
    """Shared between tests: copy it before changing it."""
    return fitted(daily(1000)[1], iterations=None, seed=4)
