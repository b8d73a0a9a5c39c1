"""NPSEM as a user holds it: inputs, options, PyTorch habits and errors."""

import copy
import functools
import os
import random

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.support import fitted, hasty, linear_data, rmse, same_state, sinus_data
from torchnpsem import (
    CPFBS,
    LLR,
    NPSEM,
    AnchoredLLR,
    Callback,
    EnKS,
    InputError,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
)

pytestmark = hasty

STATES, Y = linear_data(150, missing=0.1)
Z = np.sin(np.arange(150.0) / 3)[:, None]


def test_every_kind_of_input_gives_the_same_fit():
    expected = fitted(Y)
    masked = np.ma.array(np.nan_to_num(Y, nan=1e6), mask=np.isnan(Y))
    for y in (
        torch.tensor(Y),
        masked,
        pd.DataFrame(Y),
        pd.DataFrame(Y).astype("Float64"),
        [Y],
        np.asfortranarray(Y),
    ):
        assert torch.equal(fitted(y).Q, expected.Q)
    assert torch.equal(fitted(pd.Series(Y[:, 0])).Q, fitted(Y[:, :1]).Q)


@pytest.mark.effort(0.3)
def test_sequences_of_unequal_length_come_back_as_a_list():
    cuts = [70, 71, 74]
    parts, covariates = np.split(Y, cuts), np.split(Z, cuts)
    posteriors = fitted(parts, covariates).smooth(parts, covariates, seed=0, sweeps=30)
    assert [len(posterior.mean) for posterior in posteriors] == [70, 1, 3, 76]
    assert rmse(torch.cat([posterior.mean for posterior in posteriors]), STATES) < 0.55


@functools.cache
def in_plain_units(form):
    model = fitted(Y, Z, Q=form, R=form)
    return model, model.smooth(Y, Z, seed=0, sweeps=40).mean


@pytest.mark.effort(0.3)
@settings(max_examples=2)
@given(
    scales=st.tuples(*[st.sampled_from([1e-9, 0.3, 1.0, 1e7])] * 2),
    shift=st.sampled_from([0.0, -50.0, 1e8]),
    form=st.sampled_from(["diagonal", "full"]),
)
def test_units_change_the_result_only_accordingly(scales, shift, form):
    scales = np.array(scales)
    moved = (Y + shift) * scales
    plain, plain_means = in_plain_units(form)
    other = fitted(moved, 1e5 * Z + 3, Q=form, R=form)
    assert_allclose(other.Q.numpy() / np.outer(scales, scales), plain.Q, atol=0.03)
    assert_allclose(other.R.numpy() / np.outer(scales, scales), plain.R, atol=0.03)
    means = other.smooth(moved, 1e5 * Z + 3, seed=0, sweeps=40).mean.numpy() / scales - shift
    assert rmse(means, plain_means) < 0.08


@pytest.mark.effort(1)
@settings(max_examples=1)
@given(seed=st.integers(0, 1000))
def test_reordering_columns_reorders_the_result(seed):
    y = linear_data(600, seed)[1] * [1, 10]
    plain, swapped = (fitted(x, None, 10, order=1, seasons=[]) for x in (y, y[:, ::-1]))
    assert_allclose(swapped.R.diag().flip(0), plain.R.diag(), rtol=0.2)
    means = swapped.smooth(y[:, ::-1], seed=0, sweeps=40).mean.flip(1)
    assert rmse((means - plain.smooth(y, seed=0, sweeps=40).mean) / torch.tensor([1, 10]), 0) < 0.1


@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    steps=st.integers(25, 90),
    width=st.integers(1, 4),
    missing=st.sampled_from([0.0, 0.4]),
    form=st.sampled_from(["isotropic", "diagonal", "full"]),
)
def test_fits_are_positive_definite_repeatable_and_leave_inputs_alone(
    seed, steps, width, missing, form
):
    rng = np.random.default_rng(seed)
    y = torch.tensor(rng.normal(size=(steps, width)).cumsum(0) @ rng.normal(size=(width, width)))
    y[rng.random(y.shape) < missing] = torch.nan
    original = y.clone()
    first, second = (fitted(y, None, 4, seed, Q=form, R=form) for _ in range(2))
    assert min(torch.linalg.eigvalsh(first.Q).min(), torch.linalg.eigvalsh(first.R).min()) > 0
    assert same_state(first, second)
    assert torch.equal(*(model.smooth(y, seed=1, sweeps=2).samples for model in (first, second)))
    assert_allclose(y, original, rtol=0)


@pytest.mark.parametrize("make", [AnchoredLLR, LLR, NeuralDynamics])
def test_no_global_generator_file_or_stream_is_touched(make, capsys):
    def generators():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before, model = generators(), NPSEM(make())
    model.fit(Y, iterations=1, progress=False)
    model.smooth(Y, sweeps=1), model.simulate(2), model.forecast(Y[:5], 1)
    assert generators() == before
    assert os.listdir() == []
    assert capsys.readouterr() == ("", "")


def decay(t, x, z):
    return z - x * x.abs()


OPTIONS = {
    NPSEM: {
        "Q": "full",
        "R": "isotropic",
        "H": np.eye(2) + 0.5,
        "covariate_lags": 2,
        "observation_tails": "student",
        "catalog": "observations",
        "start_iterations": 2,
        "smoother": EnKS(),
        "dynamics": LinearDynamics(),
    },
    CPFBS: {"particles": 5, "trajectories": 2, "proposal": "bootstrap", "block_length": 3},
    EnKS: {"members": 9, "trajectories": 2},
    AnchoredLLR: {"anchors": 2, "neighbors": 30, "degree": 3, "folds": 3, "lag": 0},
    LLR: {"neighbors": 33, "lag": 0, "kernel": "ball", "paths": 1, "regress_on_covariates": False},
    NeuralDynamics: {
        "learning_rate": 0.1,
        "steps": 2,
        "hidden": 5,
        "folds": 3,
        "lag": 12,
        "optimizer": lambda parameters: torch.optim.SGD(parameters, 0.01),
    },
    ODEDynamics: {"dt": 0.3, "method": "euler", "steps": 1},
}


def Q_with(kind, **options):
    required = {ODEDynamics: {"field": decay, "dt": 0.1}, NeuralDynamics: {"steps": 1}}
    options = required.get(kind, {}) | options
    role = "smoother" if kind in (CPFBS, EnKS) else "dynamics"
    model = NPSEM(**options) if kind is NPSEM else NPSEM(**{role: kind(**options)})
    return model.fit(np.sin(2 * Y), Z, iterations=2, seed=0, progress=False).Q


@functools.cache
def default_Q(kind):
    return Q_with(kind)


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind in OPTIONS for name in OPTIONS[kind]]
)
def test_every_option_changes_the_result(kind, name):
    assert not torch.equal(default_Q(kind), Q_with(kind, **{name: OPTIONS[kind][name]}))


def test_the_options_of_a_call_change_its_result(sinus_model):
    model, y = sinus_model, sinus_data(40)[1]
    assert not same_state(fitted(Y, seed=0), fitted(Y, seed=1))
    assert len(model.smooth(y, sweeps=7).samples) == 7 * model.smoother.trajectories
    assert model.log_likelihood(y, seed=0) != model.log_likelihood(y, seed=0, particles=50)
    assert (
        model.simulate(1, seed=0, initial_state=0.5).states
        > model.simulate(1, seed=0, initial_state=-0.5).states
    )
    assert rmse(model.smooth(y, R=np.full(40, 1e-6), sweeps=5).mean, y) < 0.01
    assert fitted(Y, H=lambda x: x[:, :2] + x[:, 1:], state_dim=3).Q.shape == (3, 3)


@pytest.mark.parametrize("make", [AnchoredLLR, LLR, LinearDynamics, NeuralDynamics])
def test_pytorch_habits(make):
    model, x = (
        fitted(np.sin(2 * Y).astype("float32"), dynamics=make(), iterations=1),
        torch.rand(4, 2) - 0.5,
    )
    loaded, copied = NPSEM(make()), copy.deepcopy(model)
    loaded.load_state_dict(model.state_dict())
    assert torch.equal(loaded(x), model(x))
    assert torch.equal(copied(x), model(x))
    assert (model.Q.dtype, copied.double().Q.dtype) == (torch.float32, torch.float64)
    assert torch.autograd.gradcheck(copied, x.double().requires_grad_(), eps=1e-8, atol=1e-4)
    assert make.__name__ in repr(model)
    assert "fitted: d=2" in repr(model)


def test_callbacks_read_each_report_and_can_stop_the_fit():
    class Recorder(Callback):
        def __init__(self):
            self.calls = []

        def on_iteration(self, report):
            self.calls.append(report.iteration)

        def on_end(self, history):
            self.calls.append("end")

    recorder, model = Recorder(), NPSEM()
    callbacks = [
        recorder,
        lambda report: report.rmse_one_step,
        lambda report: report.iteration == 3,
    ]
    history = model.fit(Y, truth=STATES, callbacks=callbacks, progress=False)
    assert recorder.calls == [1, 2, 3, "end"]
    assert 0.3 < history[-1].rmse_state < 0.7
    assert model.is_fitted


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.zeros((9, 3, 2, 2))}, r"shape \(T,\) or \(T, p\)"),
        ({"y": np.where(np.arange(50) == 7, np.inf, 1.0)}, "infinite.*row 7.*NaN"),
        ({"y": pd.DataFrame({"a": Y[:, 0], "b": np.nan})}, "'b' of y is never observed"),
        ({"y": Y[:4]}, "too short"),
        ({"y": Y.T}, "transpose"),
        ({"y": ["a", "b"]}, "real numbers"),
        ({"y": [Y, Y[:, :1]]}, "same columns"),
        ({"y": Y, "covariates": Z[1:]}, "length 149"),
        ({"y": Y, "covariates": Y}, "Fill the holes"),
        ({"y": Y, "truth": STATES[1:]}, "one true state per step"),
        ({"y": Y, "validation": Y[:, 0]}, "In validation"),
        ({"y": Y, "iterations": -1}, "iterations must be"),
        ({"y": Y, "callbacks": [3]}, "callback must be"),
    ],
)
def test_bad_data_name_the_cause_and_leave_the_model_as_it_was(arguments, message, sinus_model):
    model = copy.deepcopy(sinus_model)
    with pytest.raises(InputError, match=message):
        model.fit(**arguments, progress=False)
    assert same_state(model, sinus_model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": "diag"}, "Use one of"),
        ({"R": -1.0}, "positive number"),
        ({"R": [[1, 2], [2, 1]]}, "positive definite"),
        ({"Q": np.eye(3)}, r"\(2, 2\)"),
        ({"R": np.ones((7, 2))}, "150 steps"),
        ({"H": np.ones((3, 2))}, "2 columns"),
        ({"H": lambda x: x[:, 5]}, "state_dim"),
        ({"dynamics": torch.sin}, "FunctionDynamics"),
        ({"R": "full", "observation_tails": "student"}, "must be diagonal"),
        ({"catalog": "truth"}, "truth=states"),
    ],
)
def test_bad_options_name_the_remedy(options, message):
    with pytest.raises(InputError, match=message):
        fitted(Y, **options)


def test_an_unfitted_model_says_so():
    with pytest.raises(InputError, match="not fitted"):
        NPSEM().smooth(Y)
