"""AnchoredLLR and NeuralDynamics: the fit, the left-out folds and the fall-back."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from tests.support import fitted, linear_data, rmse, sinus_data
from torchnpsem import AnchoredLLR, Catalog, InputError, NeuralDynamics
from torchnpsem.dynamics import local_fits
from torchnpsem.dynamics.local_fits import monomials


def refitted(dynamics, states, successors, final=False):
    """Steps 2 i and 2 i + 1 are a state and its successor."""
    path = torch.stack([states, successors], 1).flatten(0, 1)[None]
    starts, generator = torch.arange(path.shape[1]) % 2 == 0, torch.Generator().manual_seed(0)
    dynamics.to(path).reset(path.new_zeros(path.shape[2], path.shape[2] + 1), generator)
    with torch.no_grad():
        dynamics.refit(Catalog(path, path[0, :, :0], ~starts, starts, generator, final=final))
    return dynamics


def random_states(count, width):
    return torch.tensor(np.random.default_rng(0).normal(size=(count, width)))


def small_network():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Dropout(0.01), nn.Linear(24, 1))


def test_each_anchor_is_a_weighted_least_squares_fit_without_its_fold():
    states = random_states(200, 2)
    successors = states.flip(1).sin()
    dynamics = refitted(AnchoredLLR(folds=4, lag=3), states, successors)
    path = torch.stack([states, successors], 1).flatten(0, 1)[None]
    starts = torch.arange(400) % 2 == 0
    pairs = Catalog(path, path[0, :, :0], ~starts, starts, torch.Generator()).pairs()
    anchor, radius = torch.tensor([[0.3, -0.2]]).double(), torch.tensor([1.5]).double()
    equations = local_fits.LocalEquations(
        local_fits.FoldedRows.of(pairs, *dynamics.cut_into_folds(pairs, 1)), anchor, radius, 2
    )
    solved = equations.coefficients(0.0).mT
    u, v = states.numpy().T
    design = np.c_[np.ones(200), u, v, u * u, u * v, v * v]
    assert_allclose(monomials(states.T.contiguous(), 2).T, design)
    roots = np.clip(1 - (np.hypot(u - 0.3, v + 0.2) / 1.5) ** 3, 0, None)[:, None] ** 1.5
    for fold, skipped in enumerate(
        [range(53), range(47, 103), range(97, 153), range(147, 200), []]
    ):
        kept = np.setdiff1d(np.arange(200), skipped)
        expected = np.linalg.lstsq((roots * design)[kept], (roots * successors.numpy())[kept])[0]
        assert_allclose(solved[fold, 0], expected, atol=1e-6)


def test_anchored_is_exact_on_a_quadratic_map_and_linear_far_from_its_catalog():
    states = random_states(500, 2)
    dynamics = refitted(AnchoredLLR(), states, states * states.flip(1) + states)
    queries = states[:50] / 2
    assert_allclose(dynamics(queries), queries * queries.flip(1) + queries, atol=5e-3)
    assert_allclose(dynamics(torch.full((1, 2), 1e3).double()), 0, atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: AnchoredLLR(8, 80, 2, folds=5),
        lambda: NeuralDynamics(folds=5),
        lambda: NeuralDynamics(small_network(), learning_rate=0.01, folds=5),
    ],
)
def test_a_step_is_predicted_without_its_own_fold(make):
    states = random_states(300, 1)
    successors = states.sin()
    changed = successors.clone()
    changed[130:170] += 5
    clean, spoiled = (refitted(make(), states, values) for values in (successors, changed))
    cloud, none, inside = states[None, :20], states.new_empty(1, 0), torch.tensor([301])
    with torch.no_grad():
        own, other = (
            (spoiled.predict(cloud, none, t) - cloud.sin()).abs().mean() for t in (inside, None)
        )
        assert (clean.predict(cloud, none, inside) - cloud.sin()).abs().mean() < 0.1
    assert own < 0.15 < 0.4 < other


def test_the_sinus_map_is_learned_from_noisy_data(sinus_model):
    grid = torch.linspace(-1.1, 1.1, 50)
    assert rmse(sinus_model(grid), (3 * grid).sin()) < 0.12


@pytest.mark.long
def test_on_linear_data_the_fit_is_no_worse_than_the_linear_start():
    (_, y), (states, new) = linear_data(400, R=np.eye(2)), linear_data(1000, 1, R=np.eye(2))
    linear, ours = (
        rmse(fitted(y, None, n).smooth(new, seed=0, sweeps=40).mean, states) for n in (0, 30)
    )
    assert ours < 1.03 * linear


def test_the_user_s_module_and_optimiser_are_the_ones_trained():
    module = small_network()
    optimizer = torch.optim.RMSprop(module.parameters(), 0.02)
    model = fitted(
        sinus_data(400)[1], None, 10, dynamics=NeuralDynamics(module, optimizer, steps=10, folds=3)
    )
    assert optimizer.state[module[0].weight]["step"] > 100
    assert optimizer.param_groups[0]["lr"] == 0.02
    grid = torch.linspace(-1, 1, 50)
    assert rmse(model(grid).detach(), (3 * grid).sin()) < 0.3
    assert torch.equal(model.train()(grid), model(grid))


def test_a_module_of_the_wrong_width_is_told_the_right_one():
    y = sinus_data(100)[1]
    with pytest.raises(InputError, match="rows of 3 inputs to rows of 1"):
        fitted(y, np.cos(np.arange(100.0)), dynamics=NeuralDynamics(small_network()))
