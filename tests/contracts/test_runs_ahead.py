"""Forecasts from many origins and from a stream, many simulated runs, and calls without a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from tests.support import (
    A,
    Q,
    R,
    daily,
    fitted,
    linear_data,
    rmse,
    statsmodels_smoother,
    true_linear_dynamics,
)
from torchnpsem import (
    NPSEM,
    FunctionDynamics,
    InputError,
    LinearDynamics,
    NotFittedError,
    ODEDynamics,
)

B = np.array([[1.0], [-0.5]])
pytestmark = pytest.mark.filterwarnings("error::torchnpsem.KernelWarning")


def driven(**options):
    dynamics = FunctionDynamics(lambda x, z: x @ x.new_tensor(A).T + z @ x.new_tensor(B).T)
    return NPSEM(dynamics, Q=Q, R=R, **options)


@cache
def seasonal():
    y = daily(400)[1] + np.random.default_rng(0).normal(0, 0.1, 400).cumsum()
    return fitted(y[:300], dynamics=LinearDynamics(), order=2, seasons=[24], drift=True), y


def assert_alike(ours, theirs, means=0.1, spreads=0.08):
    assert ours.index.equals(theirs.index)
    assert rmse((ours.mean - theirs.mean) / theirs.std, 0) < means
    assert rmse(ours.std / theirs.std, 1) < spreads


def test_each_origin_gets_the_kalman_filter_s_forecast_from_the_rows_before_it():
    y, z = linear_data(200, missing=0.2)[1], np.random.default_rng(1).normal(size=(206, 1))
    origins = [200, 40, 197, -100]
    for origin, found in zip(
        origins, driven().forecast(y, 6, z, origins=origins, seed=0), strict=True
    ):
        past = y[:origin]
        exact = statsmodels_smoother(
            np.r_[past, np.full((6, 2), np.nan)], forcing=z[: len(past) + 6] @ B.T
        )
        assert [*found.index] == [*range(len(past), len(past) + 6)]
        assert_allclose(found.mean, exact.smoothed_state.T[-6:], atol=0.08)
        assert_allclose(found.std**2, np.einsum("iit->ti", exact.smoothed_state_cov)[-6:], rtol=0.2)
    assert len(driven().forecast(y, 6, z[:200], origins=[194])) == 1
    with pytest.raises(InputError, match="future_covariates"):
        driven().forecast(y, 6, z[:200], origins=[195])


@pytest.mark.parametrize("dated", [True, False])
def test_nothing_from_an_origin_on_reaches_its_forecast(dated):
    model, y = seasonal()
    other = y.copy()
    other.iloc[330:] += 50
    ours, theirs = (
        model.forecast(x if dated else x.to_numpy(), 12, origins=[100, 330], seed=0)
        for x in (y, other)
    )
    for one, two in zip(ours, theirs, strict=True):
        assert torch.equal(one.samples, two.samples)


def test_origins_a_plain_forecast_a_stream_and_the_filter_agree():
    model, y = seasonal()
    stream = model.stream(start=y.index[0], seed=0)
    for value in y[:350]:
        stream.update(value)
    plain = model.forecast(y[:350], 30, seed=0)
    for origin in (350, y.index[350], str(y.index[350])):
        assert_alike(model.forecast(y, 30, origins=[origin], seed=1)[0], plain)
    assert_alike(stream.forecast(30), plain)
    assert stream.steps == 350
    assert torch.equal(stream.forecast(30).samples, stream.forecast(30).samples)
    filtered = model.filter(y[:380].where(np.arange(380) < 350))
    assert rmse((plain.mean - filtered.mean[350:]) / plain.std, 0) < 0.1
    assert rmse(plain.std / filtered.std[350:], 1) < 0.1
    assert_allclose(sum(plain.components.values()), plain.mean, atol=1e-4)
    assert rmse(plain.samples.std(0) / plain.std, 1) < 0.1


def test_absent_rows_sites_and_lists_keep_their_origins():
    model, y = seasonal()
    holed = y.drop(y.index[100:110])
    (found,) = model.forecast(holed, 5, origins=[200], seed=0)
    assert found.index[0] == holed.index[200]
    table = pd.concat({"a": y, "b": y + 3}, names=["site", "time"]).rename(y.name).reset_index()
    first, second = model.forecast(table, 5, origins=y.index[[200, 300]], by="site", seed=0)
    assert [*second.index.get_level_values(1)] == [*y.index[300:305]] * 2
    assert_allclose(first.mean[5:] - first.mean[:5], 3, atol=0.3)
    listed = model.forecast([y[:250], y], 5, origins=[100, 200, 240], seed=0)
    assert [[x.index[0] for x in own] for own in listed] == [[*y.index[[100, 200, 240]]]] * 2


@pytest.mark.parametrize(
    ("origins", "message"),
    [
        ([0], "no rows"),
        ([401], "no rows"),
        (["1900-01-01"], "no step"),
        (5, "a list"),
        ([], "a list"),
    ],
)
def test_an_origin_outside_the_data_is_refused(origins, message):
    model, y = seasonal()
    with pytest.raises(InputError, match=message):
        model.forecast(y, 3, origins=origins)


def test_whole_numbers_are_labels_unless_they_could_be_positions():
    model, y = NPSEM(true_linear_dynamics(), Q=Q, R=R), linear_data(60)[1]
    (found,) = model.forecast(pd.DataFrame(y, range(1950, 2010)), 2, origins=[2000])
    assert [*found.index] == [2000, 2001]
    shifted = pd.DataFrame(y, range(10, 70))
    assert model.forecast(shifted, 2, origins=pd.Index([30]))[0].index[0] == 30
    with pytest.raises(InputError, match="positions or labels"):
        model.forecast(shifted, 2, origins=[30])


def test_origins_among_uneven_times():
    times = np.random.default_rng(0).uniform(0.2, 2.5, 60).cumsum()
    y, model = np.sin(times), NPSEM(ODEDynamics(lambda t, x: t.cos() - 0.5 * x, 1.0), Q=0.1, R=0.1)
    for origin, found in zip(
        (20, 50), model.forecast(y, 4, origins=[20, 50], times=times, seed=0), strict=True
    ):
        assert_alike(found, model.forecast(y[:origin], 4, times=times[: origin + 4], seed=1))
    with pytest.raises(InputError, match="times after"):
        model.forecast(y, 4, origins=[58], times=times)


def test_runs_are_independent_draws_of_the_model_which_needs_no_fit():
    model, z = driven(), np.ones((8, 1))
    starts = np.tile([[5.0, -5.0], [0.0, 0.0]], (2000, 1))
    states, values = model.simulate(8, z, runs=4000, initial_state=starts, seed=0)
    assert states.shape == values.shape == (4000, 8, 2)
    shocks = (
        states
        - torch.cat([torch.tensor(starts)[:, None], states[:, :-1]], 1) @ torch.tensor(A).T
        - torch.tensor(B.T)
    ).numpy()
    assert_allclose(np.cov(shocks.reshape(-1, 2).T), Q, atol=0.02)
    assert_allclose(np.cov((values - states).reshape(-1, 2).T), R, atol=0.02)
    assert abs(shocks.mean(0)).max() < 0.05
    assert abs(np.corrcoef(shocks[::2].ravel(), shocks[1::2].ravel())[0, 1]) < 0.02
    assert not model.is_fitted
    with pytest.raises(NotFittedError, match="initial_state"):
        model.simulate(8, z)
    with pytest.raises(InputError, match="for each run"):
        model.simulate(8, z, runs=3, initial_state=starts[:2])


def test_each_run_has_its_own_drift_and_all_begin_where_the_data_end():
    model, _ = seasonal()
    states = model.simulate(200, runs=400, seed=0).states
    ahead = model.forecast(seasonal()[1][:300], 200, seed=0)
    assert rmse((states.mean(0) - ahead.mean) / ahead.std, 0) < 0.4
    assert 0.6 < (states.std(0) / ahead.std)[-50:].mean() < 1.2


def test_a_stream_of_known_dynamics_needs_no_fit_and_goes_on_from_a_file():
    y, z = linear_data(60, missing=0.2)[1], np.ones((60, 1))
    y[0], y[1] = np.nan, [0.3, -0.2]
    stream = driven().stream(seed=0)
    with pytest.raises(InputError, match="no value yet"):
        stream.forecast(2, z[:2])
    means = [stream.update(y[t], z[t]).mean for t in range(40)]
    stream.save("stream.pt")
    resumed = driven().stream(resume="stream.pt")
    means += [resumed.update(y[t], z[t]).mean for t in range(40, 60)]
    assert_allclose(means[1:], driven().filter(y, z, seed=0).mean[1:], atol=1e-4)
    assert_alike(resumed.forecast(4, z[:4]), driven().forecast(y, 4, np.ones((64, 1)), seed=0))


def test_known_dynamics_have_a_summary_without_a_fit():
    field = ODEDynamics(lambda x: torch.stack([x[:, 1], x[:, 2], -x.sum(1)], 1), 0.1)
    for H in (None, [[1, 0, 0]]):
        summary = NPSEM(field, H=H, Q=0.5, R=2.0).summary()
        assert summary.noise["Q"].dropna().tolist() == pytest.approx([0.5] * 3)
        assert summary.iterations is None
