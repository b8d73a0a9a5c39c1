"""Stochastic EM over a loader."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from tests.simulated_device import NAME, simulated
from tests.support import hasty, rmse, same_state, sinus_data
from torchnpsem import (
    LLR,
    NPSEM,
    Callback,
    ConvDynamics,
    InputError,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
)

Y = torch.tensor(sinus_data(3000)[1]).float().view(60, 50, 1)
QUIET = {"seed": 0, "progress": False}


def own_network():
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(1, 8), nn.Dropout(0.1), nn.Tanh(), nn.Linear(8, 1))
    return NeuralDynamics(module, steps=2, folds=3)


def test_batches_find_the_map_and_the_noise():
    model, state = NPSEM(), torch.get_rng_state()
    loader = DataLoader(TensorDataset(Y), 8, shuffle=True)
    history = model.fit(loader, epochs=3, **QUIET)
    assert [report.epoch for report in history] == [1] * 8 + [2] * 8 + [3] * 8
    # Over seeds Q lies between 0.105 and 0.16: three epochs leave it above the truth.
    assert 0.08 < model.Q.item() < 0.17
    assert model.R.item() == pytest.approx(0.1, rel=0.3)
    grid = torch.linspace(-1.1, 1.1, 50)
    assert rmse(model(grid), (3 * grid).sin()) < 0.08
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.effort(0.15)  # Of the usual 10,000 steps, that keeps 1500.
def test_batches_remember_only_so_much():
    class Sizes(Callback):
        def on_start(self, run):
            self.run, self.seen = run, []

        def on_iteration(self, report):
            self.seen.append(len(self.run.problem.series))

    sizes = Sizes()
    NPSEM(LinearDynamics()).fit(DataLoader(Y, 8), epochs=2, callbacks=[sizes], **QUIET)
    assert 1400 < min(sizes.seen) <= max(sizes.seen) <= 1500


KINDS = {
    "own network": (lambda: NPSEM(own_network(), seasons=[]), TensorDataset(Y[:9])),
    "llr": (lambda: NPSEM(LLR(20), observation_tails="student"), Y[:9]),
    "memory": (
        lambda: NPSEM(LinearDynamics(), order=2, seasons=[10]),
        TensorDataset(Y[:9], Y[9:18]),
    ),
    "times": (
        lambda: NPSEM(ODEDynamics(lambda x: -x, 1.0, "euler", 1)),
        [{"y": y, "times": torch.arange(50) ** 1.1} for y in Y[:9]],
    ),
    "field": (lambda: NPSEM(ConvDynamics(1)), Y[:9].view(9, 10, 5)),
}


@hasty
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_resumes_bit_for_bit_in_the_middle_of_an_epoch(kind):
    def fit(**options):
        make, data = KINDS[kind]
        loader = DataLoader(data, 4, shuffle=True, generator=torch.Generator().manual_seed(1))
        model = make()
        return model, model.fit(loader, epochs=2, **QUIET, **options)

    fit(checkpoint="run.pt", iterations=4)
    (resumed, ours), (undisturbed, theirs) = fit(checkpoint="run.pt", log_dir="logs"), fit()
    assert len(ours) == 6
    assert ours.to_frame().equals(theirs.to_frame())
    assert same_state(resumed, undisturbed)


@hasty
def test_batches_stay_on_the_device():
    with simulated(like_mps=True):
        model = NPSEM(own_network(), seasons=[]).to(NAME)
        model.fit(DataLoader(Y[:4, :12], 2), epochs=1, checkpoint="run.pt", **QUIET)
        assert model.Q.device.type == NAME


class Once(IterableDataset):
    def __init__(self, items):
        self.items = iter(items)

    def __iter__(self):
        return self.items


@hasty
def test_a_stream_that_can_be_read_once_loses_no_batch():
    history = NPSEM(LinearDynamics()).fit(DataLoader(Once(Y[:5]), 2), epochs=1, **QUIET)
    assert sorted(report.steps for report in history) == [50, 100, 100]


@hasty
@pytest.mark.parametrize(
    ("loader", "options", "message"),
    [
        (DataLoader([]), {}, "loader is empty"),
        (DataLoader(Once(Y[:2])), {"epochs": 2}, "empty in epoch 2"),
        (DataLoader(Y[:, :, 0], 4), {}, r"shape \(4, 50\)"),
        (DataLoader(TensorDataset(Y, Y, Y), 4), {}, "further parts"),
        (DataLoader([Y[0], Y[1].repeat(1, 2)]), {}, "batch 2 of the loader: It has 2 columns"),
        (DataLoader(Y, 4), {"covariates": Y}, "covariates= cannot stand beside"),
        (Y, {"epochs": 2}, "counts passes over a DataLoader"),
    ],
)
def test_bad_loaders_are_named(loader, options, message):
    with pytest.raises(InputError, match=message):
        NPSEM(LinearDynamics()).fit(loader, **options, **QUIET)


@hasty
def test_a_late_bad_batch_leaves_the_last_checkpoint_whole():
    items = [*Y[:48].view(6, 400, 1), torch.full((400, 1), np.inf)]
    model = NPSEM(LinearDynamics())
    with pytest.raises(InputError, match=r"batch 7 of the loader.*infinite"):
        model.fit(DataLoader(items, sampler=range(7)), checkpoint="run.pt", **QUIET)
    assert not model.is_fitted
    assert NPSEM.load("run.pt").Q > 0
