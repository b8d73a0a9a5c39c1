"""Whole fits on a device that is not the CPU, and under the settings of a training script."""

from contextlib import contextmanager

import numpy as np
import pytest
import torch

from tests.simulated_device import NAME, simulated
from tests.support import linear_data, rmse, same_state, sinus_data
from tests.test_devices import CONFIGURATIONS
from torchnpsem import (
    CPFBS,
    LLR,
    NPSEM,
    AnchoredLLR,
    EnKS,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
)

MEMORY = {"order": 2, "seasons": [12]}
KINDS = CONFIGURATIONS | {
    "dopri5": lambda: {
        "dynamics": ODEDynamics(lambda t, x, z: -x, 0.0001, "dopri5"),
        "smoother": EnKS(),
    },
    "known R": lambda: {"R": np.full((60, 2), 0.3)},
    "memory": lambda: MEMORY,
    "memory, student and local": lambda: MEMORY | CONFIGURATIONS["local and student"](),
    "memory and H": lambda: MEMORY | CONFIGURATIONS["full noise and H"](),
    "memory, anchored": lambda: MEMORY | {"dynamics": AnchoredLLR(), "smoother": EnKS()},
    "memory, llr": lambda: MEMORY | {"dynamics": LLR()},
    "shared": lambda: MEMORY | {"rank": 1, "drift": True, "volatility": True},
    "decoder": lambda: {"state_dim": 1, "decoder": "linear", "bounds": (-9, 9)},
    "memory, cpfbs": lambda: MEMORY | {"dynamics": LinearDynamics(), "smoother": CPFBS()},
}


# The mode like MPS is the stricter, but for where float64 lies.
SLOW = (
    "bootstrap",
    "function H",
    "memory, cpfbs",
    "local with H",
    "ode",
    "dopri5",
    "memory, anchored",
    "known R",
    "decoder",
    "memory, llr",
    "memory, student and local",
    "memory and H",
    "full noise and H",
    "memory",
)
CASES = [pytest.param(kind, True, marks=[pytest.mark.slow] * (kind in SLOW)) for kind in KINDS]
CASES += [("full noise and H", False), ("memory", False)]
CASES += [pytest.param(kind, False, marks=pytest.mark.slow) for kind in ("shared", "decoder")]


@pytest.mark.usefixtures("fewer_repeats")
@pytest.mark.parametrize(("kind", "like_mps"), CASES)
def test_a_whole_fit_runs_on_the_device(kind, like_mps):
    y, z = linear_data(60, missing=0.1)[1].astype(np.float32), np.sin(np.arange(60.0))
    y[30:35] = np.nan
    with simulated(like_mps):
        model = NPSEM(
            **({} if kind == "default" else {"order": 1, "seasons": []}) | KINDS[kind]()
        ).to(NAME)
        watched = {"log_dir": "logs"} if kind in ("default", "memory") else {}
        model.fit(
            y,
            z,
            iterations=1,
            validation=(y, z),
            checkpoint="run.pt",
            seed=0,
            progress=False,
            **watched,
        )
        posterior = model.smooth(y, z, seed=0, sweeps=2)
        ahead = model.forecast(y, 2, z, future_covariates=z[:2], seed=0)
        states = np.ones((3, len(model.Q)), np.float32)
        results = [posterior.mean, ahead.std, model.Q, model(states, z[:3])]
        results += [model.simulate(60, z, seed=0).observations]
        results += () if kind == "decoder" else model.noise_intervals()["Q"]
        assert all(result.device.type == NAME and result.isfinite().all() for result in results)
        assert np.isfinite(
            model.log_likelihood(
                y[:8], z[:8], seed=0, **({"R": np.full((8, 2), 0.3)} if kind == "known R" else {})
            )
        )
        assert rmse(posterior.observation_mean.cpu(), y) < 1
        assert len(posterior.to_frame()) == 60
        model.save("model.pt")


@pytest.mark.usefixtures("fewer_repeats")
def test_the_host_reads_of_an_iteration_are_few_and_do_not_grow_with_the_series():
    def cost_of_two_iterations(steps):
        model, marks = NPSEM(smoother=CPFBS(block_length=12), order=1, seasons=[]), []
        with simulated() as device:
            count = [lambda _: marks.append((device.reads, device.launches))]
            y = sinus_data(steps)[1]
            model.to(NAME).fit(y, iterations=4, callbacks=count, seed=0, progress=False)
        return np.subtract(marks[2], marks[0])

    (reads, launches), (long_reads, long_launches) = map(cost_of_two_iterations, (300, 3000))
    assert reads == long_reads <= 2 * 8
    assert long_launches < 1.2 * launches


def test_the_device_refuses_what_a_real_one_would():
    with simulated(like_mps=True):
        ones = torch.ones(2, 2, device=NAME)
        for wrong in (
            lambda: ones @ torch.ones(2, 2),
            ones.double,
            lambda: torch.linalg.eigh(ones),
        ):
            with pytest.raises((RuntimeError, TypeError), match=r"mixes|MPS"):
                wrong()


@contextmanager
def setting(change, before, after):
    change(after)
    try:
        yield
    finally:
        change(before)


def ambient():
    modes = (torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu"))
    defaults = (torch.get_default_dtype(), torch.get_default_device())
    exact = (torch.get_float32_matmul_precision(), torch.are_deterministic_algorithms_enabled())
    return *modes, *defaults, *exact


SETTINGS = {
    "inference mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "device": lambda: setting(torch.set_default_device, None, "meta"),
    "dtype": lambda: setting(torch.set_default_dtype, torch.float32, torch.float64),
    "tf32": lambda: setting(torch.set_float32_matmul_precision, "highest", "medium"),
    "deterministic": lambda: setting(torch.use_deterministic_algorithms, False, True),
}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"dynamics": NeuralDynamics(steps=1)},
        pytest.param(MEMORY.copy, marks=pytest.mark.slow),
    ],
)
def test_a_global_setting_changes_nothing_and_is_restored(name, options):
    y, inside = sinus_data(100)[1], []

    def run():
        model = NPSEM(**options())
        look = [lambda _: inside.append(torch.backends.cuda.matmul.fp32_precision)]
        model.fit(y, iterations=2, callbacks=look, seed=0, progress=False)
        return model, model.smooth(y, seed=0, sweeps=2).interval()[0], model(y).detach()

    model, *expected = run()
    with SETTINGS[name]():
        before = ambient()
        other, *found = run()
        assert ambient() == before
    assert same_state(model, other)
    assert all(map(torch.equal, found, expected))
    assert "tf32" not in inside
