"""Every kind of dynamics, order, smoother and part of a column, on the simulated device."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.simulated_device import NAME, simulated
from tests.support import rmse, same_state
from torchnpsem import CPFBS, LLR, NPSEM, AnchoredLLR, LinearDynamics, NeuralDynamics, ODEDynamics

DYNAMICS = {
    "LLR": lambda: LLR(neighbors=20, paths=1),
    "AnchoredLLR": lambda: AnchoredLLR(neighbors=40, degree=2, folds=3),
    "NeuralDynamics": lambda: NeuralDynamics(steps=1, hidden=4, folds=3),
    "ODEDynamics": lambda: ODEDynamics(lambda t, x: -x, 0.1, "euler", steps=1),
    "LinearDynamics": LinearDynamics,
}
STRUCTURES = {"order 1": {"order": 1, "seasons": []}, "memory": {"order": 2, "seasons": [12]}}
PARTS = {
    "none": {},
    "drift, volatility and a bound": {"drift": True, "volatility": True, "bounds": (None, 1.9)},
    "counts": {"observation": "negative_binomial"},
}
CURVES = {
    "none": set(),
    "drift, volatility and a bound": {
        "drift/level",
        "volatility/log_spread",
        "observation/site_share",
    },
    "counts": {"observation/dispersion"},
}
SMOOTHERS = {"CPFBS": lambda: CPFBS(8, 2, block_length=4), "default": lambda: None}


def is_slow(dynamics, structure, smoother, part):
    """Each part still meets every kind of dynamics, and both orders and smoothers."""
    turn = list(DYNAMICS).index(dynamics) + list(PARTS).index(part)
    quick = list(STRUCTURES)[turn % 2 * (dynamics != "ODEDynamics")], list(SMOOTHERS)[turn // 2 % 2]
    return (structure, smoother) != quick


# A vector field is the whole of m, and has no memory.
CASES = [
    pytest.param(
        dynamics,
        structure,
        smoother,
        part,
        marks=[pytest.mark.slow] * is_slow(dynamics, structure, smoother, part),
    )
    for dynamics in DYNAMICS
    for structure in STRUCTURES
    for smoother in SMOOTHERS
    for part in PARTS
    if (dynamics, structure) != ("ODEDynamics", "memory")
]


@pytest.mark.usefixtures("fewer_repeats")
@pytest.mark.parametrize(("dynamics", "structure", "smoother", "part"), CASES)
def test_it_fits_logs_smooths_filters_forecasts_and_is_copied_saved_and_resumed(
    dynamics, structure, smoother, part
):
    truth = 2 * np.sin(2 * np.pi * np.arange(48) / 12)[:, None].astype(np.float32)
    noise = np.random.default_rng(0).normal(0, 0.2, truth.shape).astype(np.float32)
    y, unit = pd.DataFrame(truth + noise, pd.date_range("2024-01-01", periods=48, freq="h")), 1
    if part == "counts":
        y, truth, unit = (10 * y + 40).round(), 10 * truth + 40, 20
    y = y.clip(upper=1.9) if "bounds" in PARTS[part] else y
    y.iloc[20:22] = np.nan

    def fit(iterations, **options):
        settings = STRUCTURES[structure] | PARTS[part]
        model = NPSEM(DYNAMICS[dynamics](), SMOOTHERS[smoother](), **settings).to(NAME)
        options |= {"truth": truth, "checkpoint": "run.pt", "seed": 0, "progress": False}
        return model, model.fit(y, iterations=iterations, **options)

    with simulated(like_mps=True):
        _, first = fit(1)
        model, history = fit(2, log_dir="logs")
        assert len(history) == 2
        assert torch.equal(history[0].Q, first[0].Q)

        smoothed, filtered = model.smooth(y, seed=0, sweeps=2), model.filter(y[:8], seed=0)
        cloud, ahead = model.filter(y[:4], seed=0, particles=30), model.forecast(y[:8], 1, seed=0)
        results = (smoothed.mean, filtered.std, cloud.particles, cloud.ess, ahead.mean)
        assert all(one.device.type == NAME and one.isfinite().all() for one in results)
        assert rmse(smoothed.mean.cpu(), truth) < 0.4 * unit
        assert rmse(filtered.mean.cpu(), truth[:8]) < 0.5 * unit
        assert rmse(ahead.mean.cpu(), truth[8]) < 1.5 * unit

        expected = "GaussNewton" if (structure, smoother) == ("memory", "default") else "CPFBS"
        assert model.summary().smoother == model.settings["smoother"]["kind"]
        assert model.summary().smoother in (expected, "CPFBS" if PARTS[part] else expected)

        assert same_state(copy.deepcopy(model), model)
        model.save("model.pt")
        own = {"dynamics": DYNAMICS[dynamics]()} if dynamics == "ODEDynamics" else {}
        assert same_state(NPSEM.load("model.pt", **own).to(NAME), model)

    tags = EventAccumulator("logs").Reload().Tags()
    assert {"theta/Q", "theta/R", "rmse/one_step", "rmse/state"} | CURVES[part] <= set(
        tags["scalars"]
    )
    assert "catalog/scatter" in tags["images"]
