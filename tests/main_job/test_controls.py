"""Warm starts, early stops, and a new learning rate."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import fitted, hasty, rmse, same_state, sinus_data
from torchnpsem import NPSEM, InputError, LinearDynamics, NeuralDynamics

Y, HELD_OUT = sinus_data(200)[1], sinus_data(60, 1)[1]
QUIET = {"seed": 0, "progress": False}


def test_a_warm_start_goes_on_from_the_present_parameters_to_those_of_new_data(sinus_model):
    model, (states, y) = copy.deepcopy(sinus_model), sinus_data(500, 3)
    model.fit(y, iterations=0, warm_start=True, **QUIET)
    assert torch.equal(model(states), sinus_model(states))
    noisier = y + np.random.default_rng(0).normal(0, 0.3, y.shape)
    history = model.fit(noisier, iterations=25, warm_start=True, **QUIET)
    assert history[0].Q.item() == pytest.approx(sinus_model.Q.item(), rel=0.25)
    assert model.R.item() == pytest.approx(0.19, rel=0.25)
    assert model.summary().iterations == 65


def test_a_model_that_fell_back_on_a_line_can_still_learn():
    model, grid = fitted(Y, None, 0, order=1, seasons=[]), torch.linspace(-1, 1, 20)
    assert model.is_linear
    model.fit(sinus_data(600)[1], iterations=25, warm_start=True, **QUIET)
    assert rmse(model(grid), (3 * grid).sin()) < 0.25


def test_a_loaded_model_with_seasons_goes_on_in_the_phase_of_new_data():
    truth = 3 * np.sin(2 * np.pi * np.arange(420) / 12)
    y = truth + np.random.default_rng(0).normal(0, 0.4, 420)
    fitted(y[:200], dynamics=LinearDynamics(), order=2, seasons=[12]).save("model.pt")
    model = NPSEM.load("model.pt")
    model.fit(y[205:400], iterations=3, warm_start=True, **QUIET)
    assert (model.Q + model.R).item() < 0.25
    assert rmse(model.simulate(20, seed=0).states[:, 0], truth[400:]) < 0.6


def test_a_warm_start_that_fails_leaves_the_model_as_it_was(sinus_model):
    model = copy.deepcopy(sinus_model)
    with pytest.raises(ZeroDivisionError):
        model.fit(Y, warm_start=True, callbacks=[lambda report: 1 / 0], **QUIET)
    assert same_state(model, sinus_model)


def test_the_best_iteration_is_kept_also_across_a_resume():
    def fit(**options):
        model, maps = NPSEM(order=1, seasons=[]), []
        watch = [lambda report: maps.append(model(HELD_OUT))]
        options |= {"validation": HELD_OUT, "keep_best": True, "patience": 3, "callbacks": watch}
        return model, model.fit(Y, **options, **QUIET), maps

    model, history, maps = fit()
    best = int(history.to_frame()["rmse_validation"].idxmin())
    assert len(history) == best + 3
    assert torch.equal(model(HELD_OUT), maps[best - 1])
    assert torch.equal(model.Q, history.best.Q)
    fit(iterations=best + 1, checkpoint="run.pt")
    assert same_state(fit(checkpoint="run.pt")[0], model)


@pytest.mark.parametrize("options", [{"keep_best": True}, {"patience": 2}, {"pictures_every": 2}])
def test_a_control_without_what_it_needs_is_refused(options):
    with pytest.raises(InputError, match=r"Pass \w+= too"):
        NPSEM().fit(Y, **options)


@hasty
@pytest.mark.parametrize("own_optimizer", [False, True])
def test_a_resumed_run_keeps_its_scheduled_rate_unless_another_is_asked(own_optimizer):
    def last_rate(rate, iterations):
        module = nn.Linear(1, 1)
        how = {"optimizer": torch.optim.Adam(module.parameters(), rate)} if own_optimizer else {}
        dynamics = NeuralDynamics(module, steps=1, folds=3, **how or {"learning_rate": rate})

        def halve(report):
            dynamics.optimizers()[-1].param_groups[0]["lr"] /= 2

        options = {"iterations": iterations, "checkpoint": "run.pt", "callbacks": [halve]}
        history = NPSEM(dynamics, seasons=[]).fit(Y, **options, **QUIET)
        return history[-1].diagnostics["train/learning_rate"]

    rates = [last_rate(*asked) for asked in ((0.08, 2), (0.08, 3), (0.5, 4), (0.5, 5))]
    assert rates == [0.04, 0.02, 0.5, 0.25]
