"""The settings that a training script leaves on."""

from contextlib import contextmanager

import pytest
import torch

from stages.kinds import KINDS
from tests.support import hasty, same_state, sinus_data
from torchnpsem import (
    NPSEM,
)

pytestmark = hasty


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
    "autocast": lambda: torch.autocast("cuda" if torch.cuda.is_available() else "cpu"),
    "device": lambda: setting(torch.set_default_device, None, "meta"),
    "dtype": lambda: setting(torch.set_default_dtype, torch.float32, torch.float64),
    "tf32": lambda: setting(torch.set_float32_matmul_precision, "highest", "medium"),
    "deterministic": lambda: setting(torch.use_deterministic_algorithms, False, True),
}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("kind", ["network", "memory"])
def test_a_global_setting_changes_nothing_and_is_restored(name, kind, device):
    y, inside = sinus_data(60)[1], []

    def run():
        model = NPSEM(**KINDS[kind]()).to(device)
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
