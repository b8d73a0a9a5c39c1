"""Each kind of model once through every call: on each real device, and on the simulated one."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from stages.kinds import KINDS, data_for, through_every_call
from tests.simulated_device import NAME, simulated
from tests.support import daily, hasty, noise, rmse, same_state, sinus_data
from torchnpsem import CPFBS, NPSEM, AnchoredLLR, NeuralDynamics, ODEDynamics

pytestmark = hasty


@pytest.mark.parametrize("kind", KINDS)
def test_it_fits_smooths_filters_forecasts_and_is_saved_and_resumed(kind, device):
    if (kind, device.type) == ("float64", "mps"):
        pytest.skip("Apple's GPUs have no float64")
    found = through_every_call(kind, device, 60, Path(), validation=validation_of(kind))
    assert found["RMSE / the values'"] < 1


def validation_of(kind):
    _, y, z = data_for(kind, 60)
    return None if kind in ("known R", "own field, uneven times") else (y[:12], z[:12])


# It is slow, so it gets each part once, and not each kind.
STRICT = [
    *("own network", "own field, uneven times", "full noise and H", "function H", "LLR"),
    *("local Q, Student", "linear, EnKS", "all found", "memory, local Q, Student", "memory and H"),
    *("memory, CPFBS", "shared factors", "decoder", "field"),
]


@pytest.mark.parametrize("kind", STRICT)
def test_so_it_does_on_a_device_as_strict_as_a_gpu(kind):
    # The mode like Apple's is the stricter, but for where float64 lies.
    with simulated(like_mps=kind not in ("full noise and H", "memory and H")):
        found = through_every_call(kind, NAME, 60, Path(), again=False)
    assert found["RMSE / the values'"] < 1


DYNAMICS = {
    "AnchoredLLR": lambda: AnchoredLLR(neighbors=40, degree=2, folds=3),
    "NeuralDynamics": lambda: NeuralDynamics(steps=1, hidden=4, folds=3),
    "ODEDynamics": lambda: ODEDynamics(lambda t, x: -x, 0.1, "euler", steps=1),
}
PARTS = {
    "drift, volatility and a bound": (
        {"drift": True, "volatility": True, "bounds": (None, 1.9)},
        {"drift/level", "volatility/log_spread", "observation/site_share"},
    ),
    "counts": ({"observation": "negative_binomial"}, {"observation/dispersion"}),
}


@pytest.mark.parametrize(
    ("dynamics", "order", "particles", "part"),
    [
        ("AnchoredLLR", 2, True, "drift, volatility and a bound"),
        ("NeuralDynamics", 2, False, "counts"),
        ("ODEDynamics", 1, True, "drift, volatility and a bound"),
    ],
)
@pytest.mark.long
def test_a_column_s_parts_join_any_dynamics_and_are_logged(dynamics, order, particles, part):
    truth = 2 * np.sin(2 * np.pi * np.arange(48) / 12)[:, None].astype(np.float32)
    noise = np.random.default_rng(0).normal(0, 0.2, truth.shape).astype(np.float32)
    y, unit = pd.DataFrame(truth + noise, pd.date_range("2024-01-01", periods=48, freq="h")), 1
    if part == "counts":
        y, truth, unit = (10 * y + 40).round(), 10 * truth + 40, 20
    y = y if part == "counts" else y.clip(upper=1.9)
    y.iloc[20:22] = np.nan
    smoother, (options, curves) = CPFBS(8, 2, block_length=4) if particles else None, PARTS[part]

    with simulated(like_mps=True):
        model = NPSEM(
            DYNAMICS[dynamics](), smoother, order=order, seasons=[12] * (order > 1), **options
        ).to(NAME)
        watched = {"truth": truth, "validation": y[:8], "log_dir": "logs"}
        model.fit(y, iterations=2, seed=0, progress=False, **watched)
        smoothed, filtered = model.smooth(y, seed=0, sweeps=2), model.filter(y[:8], seed=0)
        cloud, ahead = model.filter(y[:4], seed=0, particles=30), model.forecast(y[:8], 1, seed=0)
        results = (smoothed.mean, filtered.std, cloud.particles, cloud.ess, ahead.mean)
        assert all(one.device.type == NAME and one.isfinite().all() for one in results)
        assert rmse(smoothed.mean.cpu(), truth) < 0.4 * unit
        assert rmse(filtered.mean.cpu(), truth[:8]) < 0.5 * unit
        assert rmse(ahead.mean.cpu(), truth[8]) < 1.5 * unit
        assert model.summary().smoother == model.settings["smoother"]["kind"]
        assert same_state(copy.deepcopy(model), model)

    tags = EventAccumulator("logs").Reload().Tags()
    assert {"theta/Q", "theta/R", "rmse/one_step", "rmse/state"} | curves <= set(tags["scalars"])
    assert "catalog/scatter" in tags["images"]


def test_a_gpu_s_chains_side_by_side_give_the_cpu_s_answer(sinus_model):
    y, model = sinus_data(40)[1].astype(np.float32), copy.deepcopy(sinus_model)
    exact = model.smooth(y, seed=0)
    with simulated():
        found = model.to(NAME).smooth([y[:30], y], seed=0)[1]
        mean, std, samples = (part.cpu() for part in (found.mean, found.std, found.samples))
    assert rmse(mean, exact.mean) < 0.12 * rmse(exact.std, 0)
    assert rmse(std, 0) == pytest.approx(rmse(exact.std, 0), rel=0.04)
    assert rmse(samples.std(0), std) < 0.05 * rmse(std, 0)


def module(width):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(width, 8), nn.Tanh(), nn.Linear(8, 1))


OPTIONS = {
    "known R": lambda: {"R": np.full((300, 1), 0.09)},
    "fixed Q": lambda: {"Q": 0.05},
    "function H": lambda: {"H": lambda x: 2 * x + 0.1 * x.tanh()},
    "neural": lambda: {"dynamics": NeuralDynamics(steps=4)},
    "own module": lambda: {"dynamics": NeuralDynamics(module(5), steps=2, folds=3)},
}


@pytest.mark.effort(0.3)
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.long
def test_memory_and_seasons_work_with_every_option(name):
    (truth, y), z = daily(300), noise(300, 7)
    y.iloc[60:66] = np.nan
    ys, zs = [y.iloc[:200], y.iloc[200:]], [z[:200], z[200:]]

    def fit(iterations, **options):
        model = NPSEM(order=3, seasons=["1D"], **OPTIONS[name]())
        checked = {} if name == "known R" else {"validation": (ys[1], zs[1])}
        model.fit(ys, zs, iterations=iterations, seed=0, progress=False, **checked, **options)
        return model

    fit(1, checkpoint="run.pt")
    model = fit(2, checkpoint="run.pt")
    assert same_state(model, fit(2))
    assert (model.order, model.seasons, model.Q.shape) == (3, [24], (1, 1))
    model.save("model.pt")
    own = {key: value for key, value in OPTIONS[name]().items() if callable(value)}
    loaded = NPSEM.load("model.pt", **(own if name in ("own module", "function H") else {}))
    found, again = (m.smooth(ys, zs, seed=0, sweeps=4)[0] for m in (model, loaded))
    assert torch.equal(found.mean, again.mean)
    assert rmse(found.observation_mean, truth[:200]) < 0.3
    assert 1 < model.simulate(300, z, seed=0).observations.std() < 2.5
    futures = [np.zeros(5)] * 2
    assert model.forecast(ys, 5, zs, future_covariates=futures, seed=0)[1].std.shape == (5, 1)
    assert -1.2 < model.log_likelihood(ys, zs, seed=0) / 300 < 0
    steady = model(np.ones((4, 1)), np.zeros((4, 1)))
    assert torch.equal(steady, model(np.ones((4, 3, 1)), np.zeros((4, 1))))
