"""The module that the user gave is the model."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import fitted, hasty, rmse, sinus_data
from torchnpsem import NPSEM, FitWarning, FunctionDynamics, InputError, NeuralDynamics, ODEDynamics

pytestmark = hasty
Y = sinus_data(120)[1]
WRAPPERS = {
    "network": lambda module, optimizer=None: NeuralDynamics(module, optimizer, steps=2, folds=3),
    "map": lambda module, optimizer=None: FunctionDynamics(module, learn=True, optimizer=optimizer),
    "field": lambda module, optimizer=None: ODEDynamics(module, 0.5, "euler", 1, optimizer),
}
every_wrapper = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 8), *middle, nn.Tanh(), nn.Linear(8, 1))


def fit(dynamics, iterations=2):
    return fitted(Y, None, iterations, dynamics=dynamics, seasons=[])


@every_wrapper
def test_hooks_and_rates_hold_for_every_fold_and_no_copy_outlives_the_fit(wrap):
    module, seen, rates = network(), [], []
    first, last = (layer.weight.detach().clone() for layer in module[::2])
    optimizer = torch.optim.SGD(module.parameters(), 0.01, momentum=0.5)
    # A hook that names the user's own tensors, as one that clips does.
    optimizer.register_step_pre_hook(lambda *_: module[0].weight.grad.zero_() is None or None)
    optimizer.register_step_post_hook(lambda own, *_: rates.append(own.param_groups[0]["lr"]))
    module[0].register_forward_hook(lambda layer, *_: seen.append((layer, layer.weight.clone())))
    model = fit(wrap(module, optimizer))
    assert len({layer for layer, _ in seen}) > 3
    assert all(torch.equal(weight, first) for _, weight in seen)
    assert not torch.equal(module[2].weight, last)
    assert set(rates) == {0.01}
    assert set(model.parameters()) == set(module.parameters())


@every_wrapper
def test_a_callback_s_edit_reaches_every_fold(wrap):
    module, seen = network(), []
    module[0].bias.requires_grad_(False)
    module[0].register_forward_hook(lambda layer, *_: seen.append(float(layer.bias.abs().sum())))

    def edit(report):
        if report.iteration == 1:
            module[0].bias.data.zero_()
            seen.clear()

    NPSEM(wrap(module), seasons=[]).fit(Y, iterations=2, callbacks=[edit], progress=False)
    assert set(seen) == {0.0}


def test_a_change_of_the_weights_after_the_fit_reaches_the_smoother():
    module = network()
    model = fit(WRAPPERS["network"](module), 0)
    nn.init.zeros_(module[2].weight)
    nn.init.constant_(module[2].bias, 5.0)
    gap = np.r_[Y[:5], np.full((4, 1), np.nan)]
    mean = model.smooth(gap, seed=0, sweeps=40).mean
    assert mean[-1].item() == pytest.approx(model(mean[-2:-1]).item(), rel=0.1)
    assert mean[-1] > 2


@every_wrapper
@pytest.mark.parametrize("training", [True, False])
def test_modes_stay_as_set_and_only_training_moves_a_buffer(wrap, training):
    module = network(nn.BatchNorm1d(8), nn.Dropout(0.2)).train(training)
    model = fit(wrap(module), 1)
    counted = int(module[1].num_batches_tracked)
    first, again = (model.smooth(Y[:20], seed=0, sweeps=2).mean for _ in range(2))
    assert torch.equal(first, again)
    assert {part.training for part in module.modules()} == {training}
    assert (counted > 0, int(module[1].num_batches_tracked)) == (training, counted)


class Remembering(nn.Linear):
    last = 0.0

    def forward(self, x):
        self.last = super().forward(x).mean() + 0.5 * self.last + 0.1
        return x * self.last


class AlongRows(nn.GRU):
    def forward(self, x):
        return 10 * super().forward(x)[0]


@every_wrapper
@pytest.mark.parametrize(("kind", "cause"), [(Remembering, "hidden state"), (AlongRows, "mixes")])
def test_what_is_no_function_of_a_row_is_refused_by_name(wrap, kind, cause):
    torch.manual_seed(0)
    with pytest.raises(InputError, match=cause):
        fit(wrap(kind(1, 1)))


@every_wrapper
def test_a_gradient_that_is_not_finite_is_named_and_spoils_no_weight(wrap):
    module = network()
    module[2].bias.register_hook(lambda gradient: gradient * torch.nan)
    with pytest.raises(InputError, match="gradient of the dynamics is not finite"):
        fit(wrap(module))
    assert all(part.isfinite().all() for part in module.parameters())


class Sine(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(2.6))

    def forward(self, x):
        return (self.rate * x).sin()


@pytest.mark.effort(1)
@pytest.mark.parametrize("optimizer", [None, lambda weights: torch.optim.LBFGS(weights, 0.5, 2)])
def test_a_map_is_trained_if_asked_and_otherwise_a_warning_says_so(optimizer):
    y, sine = sinus_data(400)[1], Sine()
    with pytest.warns(FitWarning, match="learn=True"):
        fitted(y, None, 1, dynamics=FunctionDynamics(sine))
    assert sine.rate == 2.6
    dynamics = FunctionDynamics(sine, learn=True, optimizer=optimizer)
    fitted(y, None, 15, dynamics=dynamics, Q=0.1, R=0.1)
    assert sine.rate.item() == pytest.approx(3, abs=0.2)


def test_an_optimiser_of_another_module_is_refused():
    with pytest.raises(InputError, match="holds none of the module's parameters"):
        fit(NeuralDynamics(network(), torch.optim.SGD(network().parameters(), 0.1)))


def test_seasons_are_found_beside_the_module():
    truth = 3 * np.sin(2 * np.pi * np.arange(324) / 12)
    y = truth[:300] + np.random.default_rng(0).normal(0, 0.5, 300)
    model = fitted(y, None, 2, dynamics=NeuralDynamics(network(), folds=3))
    assert (model.order, round(model.seasons[0])) == (1, 12)
    assert rmse(model.forecast(y, 24, seed=0).mean[:, 0], truth[300:]) < 0.4
