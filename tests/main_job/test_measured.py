"""Counts, limits, bounds and skewed values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter

from tests.support import covered, fitted, grid_smoother, prior_of, rmse, run_command
from torchnpsem import NPSEM, FunctionDynamics, InputError, LinearDynamics, censored, read_table


def latent(steps, seed=0, rate=0.9):
    """Of variance one."""
    shocks = np.random.default_rng(seed).standard_normal(steps)
    return lfilter([(1 - rate**2) ** 0.5], [1, -rate], shocks)


def check_against(posterior, mean, std):
    assert rmse((posterior.mean[:, 0].numpy() - mean) / std, 0) < 0.15
    assert abs(np.log(posterior.std[:, 0].numpy() / std)).mean() < 0.08


def test_counts_agree_with_an_exact_smoother():
    y = np.random.default_rng(1).poisson(12 + 3 * latent(150)).astype(float)
    y[40:48] = np.nan
    dynamics = FunctionDynamics(lambda x: 12 + 0.9 * (x - 12))
    model = fitted(y, iterations=1, dynamics=dynamics, Q=1.71, observation="poisson")
    grid = np.linspace(0.01, 30, 501)
    likelihoods = stats.poisson.pmf(y[:, None], grid)
    mean, std, total = grid_smoother(y, dynamics.fn, 1.71, None, prior_of(model), grid, likelihoods)
    check_against(model.smooth(y, seed=0), mean, std)
    assert model.log_likelihood(y, seed=0) == pytest.approx(total, abs=2.5)


@pytest.mark.parametrize("mean_of", [lambda x: 0.9 * x, lambda x: x - 0.3 * x**3 / (1 + x**2)])
def test_values_below_a_changing_limit_agree_with_an_exact_smoother(mean_of):
    limits, grid = np.repeat([-0.5, 0.2], 75), np.linspace(-4.5, 4.5, 501)
    values = latent(150) + 0.3 * np.random.default_rng(1).standard_normal(150)
    below, y = values < limits, np.maximum(values, limits)
    misses = (y[:, None] - grid) / 0.3
    likelihoods = np.where(below[:, None], stats.norm.cdf(misses), stats.norm.pdf(misses) / 0.3)
    marked = censored(pd.Series(y), below)
    model = fitted(marked, iterations=1, dynamics=FunctionDynamics(mean_of), Q=0.19, R=0.09)
    mean, std, _ = grid_smoother(y, mean_of, 0.19, None, prior_of(model), grid, likelihoods)
    check_against(model.smooth(marked, seed=0), mean, std)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.long
def test_a_sensor_that_saturates_a_third_of_the_time_gives_its_noise_levels(stated):
    values = latent(4000) + 0.5 * np.random.default_rng(1).standard_normal(4000)
    top = np.quantile(values, 2 / 3)
    options = {"dynamics": LinearDynamics(), "bounds": (None, top)} if stated else {}
    model = fitted(values.clip(max=top), iterations=None, **options)
    assert [model.Q.item(), model.R.item()] == pytest.approx([0.19, 0.25], rel=0.2)


FAMILIES = {
    "poisson": (lambda x: 3 * np.exp(0.8 * x), lambda rng, mean: rng.poisson(mean)),
    "negative_binomial": (
        lambda x: 10 * np.exp(0.8 * x),
        lambda rng, mean: rng.negative_binomial(4, 4 / (4 + mean)),
    ),
    "bernoulli": (lambda x: 1 / (1 + np.exp(-2 * x)), lambda rng, mean: rng.binomial(1, mean)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_state_is_the_expected_value_and_measurements_are_whole(family):
    link, draw = FAMILIES[family]
    truth = link(latent(800, rate=0.97))
    y = draw(np.random.default_rng(1), truth).astype(float)
    model = fitted(y, iterations=None, observation=family)
    posterior = model.smooth(y, seed=0)
    assert rmse(posterior.mean[:, 0], truth) < 0.65 * rmse(y, truth)
    assert covered(posterior, truth[:, None]).mean() > 0.85
    bands, drawn = posterior.interval(observed=True), model.simulate(50, seed=0)[1]
    for part in (*bands, posterior.observation_samples, drawn):
        assert torch.equal(part, part.round().clamp(0, 1 if family == "bernoulli" else None))


@pytest.mark.long
def test_skewed_values_get_a_skewed_band_and_their_noise_at_the_median():
    truth = 50 * np.exp(latent(800))
    y = truth * np.exp(0.3 * np.random.default_rng(1).standard_normal(800))
    model = fitted(y, iterations=None)
    ahead = model.forecast(y, 30, seed=0)
    lower, upper = (end[-1].item() for end in ahead.interval(observed=True))
    assert 0 < lower < 20 < 200 < upper < 800
    assert model.R.item() == pytest.approx((0.3 * np.median(y)) ** 2, rel=0.35)
    assert 0.9 < covered(model.smooth(y, seed=0), truth[:, None]).mean() < 0.99


@pytest.mark.long
def test_an_inferred_floor_gives_way_and_a_stated_one_does_not():
    y = pd.Series(latent(400).clip(0), name="flow")
    lower = y - 2 * (y.index >= 380)
    inferred, stated = fitted(y), fitted(y, bounds={"flow": (0, None)})
    for model in (inferred, stated):
        ahead = model.forecast(y, 20, seed=0)
        results = (
            ahead.mean,
            ahead.samples,
            ahead.observation_samples,
            *ahead.interval(observed=True),
        )
        assert min(part.min() for part in results) == 0
    assert inferred.forecast(lower, 1, seed=0).mean < -0.5
    with pytest.raises(InputError, match=r"'flow' at row 380 lies below its bound of 0"):
        stated.smooth(lower)


@pytest.mark.parametrize(
    ("options", "value", "message"),
    [
        ({"bounds": (0, 5)}, 6, r"'b' at row 7 \(2024-01-08.*above its bound of 5"),
        ({"observation": {"b": "poisson"}}, -1, "'b' at row 7 .* negative or fractional"),
        ({"observation": "negative_binomial"}, 0.5, "'b' at row 7 .* negative or fractional"),
        ({"observation": "bernoulli"}, 2, "'b' at row 7 .* neither 0 nor 1"),
        ({"bounds": {"b": (5, 0)}}, 1, "column 'b' are in the wrong order"),
        ({"bounds": {"c": (0, 5)}}, 1, "names the column 'c'"),
        ({"bounds": 5}, 1, "must be a pair"),
        ({"observation": "binomial"}, 1, "is not known"),
        ({"observation": "poisson", "R": 1.0}, 1, "Leave out R"),
    ],
)
def test_bad_input_is_named(options, value, message):
    values = np.random.default_rng(0).integers(2, size=(40, 2)).astype(float)
    y = pd.DataFrame(values, pd.date_range("2024-01-01", periods=40), ["a", "b"])
    y.iloc[7, 1] = value
    with pytest.raises(InputError, match=message):
        NPSEM(**options).fit(y, iterations=0, progress=False)


def test_a_file_s_limits_and_bounds_reach_the_results(capsys):
    truth, limits = 5 + latent(200), np.repeat([4.5, 5.0], 100)
    cells = np.where(truth < limits, [f"<{limit}" for limit in limits], truth.round(3).astype(str))
    days = pd.date_range("2024-01-01", periods=200).strftime("%Y-%m-%d")
    pd.DataFrame({"day": days, "Lead": cells}).to_csv("lab.csv", index=False)
    flags = "--columns", "lead", "--below-limit", "censored", "--iterations", 2
    assert run_command("fit", "lab.csv", *flags, "--bounds", "lead=0:", "--out", "out") == 0
    found = pd.read_csv("out/smoothed.csv")["lead_mean"][truth < limits]
    assert (found < limits[truth < limits]).all()
    assert rmse(found, truth[truth < limits]) < 0.7 * rmse(
        limits[truth < limits], truth[truth < limits]
    )
    assert "<h2>Components</h2>" in Path("out/report.html").read_text()
    (y,) = read_table("lab.csv", ["lead"], below_limit="censored").sequences
    again = NPSEM.load("out/model.pt").smooth(y, seed=0).mean[truth < limits, 0]
    assert rmse(again, found) < 0.1
    assert run_command("impute", "lab.csv", *flags, "--bounds", "9:1", "--out", "x.csv") == 2
    assert "wrong order" in capsys.readouterr().err
