"""What can be proved about running on a GPU without one."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.support import fitted, linear_data, rmse, sinus_data
from torchnpsem import (
    CPFBS,
    LLR,
    NPSEM,
    EnKS,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
)
from torchnpsem.core import runtime
from torchnpsem.dynamics import neighbors
from torchnpsem.smoothers.fused.dispatch import kernel_for
from torchnpsem.smoothers.fused.maps import map_of
from torchnpsem.ssm.covariance import forms_for

READS = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "unique",
    "equal",
    "_linalg_check_errors",
)
CONFIGURATIONS = {
    "default": dict,
    "bootstrap": lambda: {"smoother": CPFBS(proposal="bootstrap")},
    "full noise and H": lambda: {"Q": "full", "R": "full", "H": [[1.0, 0.5], [0.0, 1.0]]},
    "function H": lambda: {"H": torch.sinh},
    "local and student": lambda: {"Q": "local", "observation_tails": "student"},
    "local with H": lambda: {"Q": "local", "H": [[1.0, 0.5], [0.0, 1.0]]},
    "llr": lambda: {"dynamics": LLR()},
    "linear and enks": lambda: {"dynamics": LinearDynamics(), "smoother": EnKS()},
    "neural": lambda: {"dynamics": NeuralDynamics(steps=1)},
    "own module": lambda: {"dynamics": NeuralDynamics(nn.Linear(4, 2), steps=1)},
    "ode": lambda: {"dynamics": ODEDynamics(lambda t, x, z: z - x, 0.1, steps=1)},
}


class Watcher(TorchDispatchMode):
    """Records where tensors are created, and every operation that would wait for a GPU."""

    def __init__(self):
        super().__init__()
        self.devices, self.reads, self.count = set(), [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.__name__.split(".")[0]
        masked = name == "index" and any(getattr(i, "dtype", None) == torch.bool for i in args[1])
        self.reads += [name] if masked or name in READS else []
        outputs = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.devices |= {leaf.device.type for leaf in outputs if leaf.ndim}
        self.count += 1
        return result


@pytest.mark.parametrize("target", ["cpu", "meta"])
@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_a_sweep_stays_on_the_device_and_reads_nothing_back(name, target):
    y, z = linear_data(60, missing=0.1)[1], np.sin(np.arange(60.0))
    model = fitted(y, z, 1, **CONFIGURATIONS[name]())
    series = model.encoder.encode(
        model.encoder.read(y, z, model.H, "", fitted=True), model.standard_Q
    )
    forms = forms_for(model.config, model.encoder, None)
    series = series.map(lambda part: part.to(target))
    space = model.to(target).estimates(forms).bind(series, memory=4, leave_out=True)
    generator = runtime.make_generator(model.device, 0)
    with torch.no_grad():
        kernel_for(space, series, 16, 4)  # A user's map is checked once, by reading a verdict.
    with torch.no_grad(), Watcher() as watcher:
        sweep = model.smoother.sweep(space, series, series.values, generator)
    assert watcher.devices == {target}
    assert watcher.reads == []
    assert sweep.paths.shape[1:] == (60, 2)
    if name in ("own module", "ode"):
        m = map_of(space, series)
        assert {part.device.type for part in (*m[2:9], m.program.code)} == {target}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "name", ["default", "full noise and H", "local and student", "llr", "neural"]
)
def test_the_whole_interface_runs_on_each_device(name, dtype, device):
    if device.type == "mps" and dtype == torch.float64:
        pytest.skip("Apple's GPUs have no float64")
    y = torch.tensor(linear_data(80, missing=0.1)[1], dtype=dtype, device=device)
    model = NPSEM(**CONFIGURATIONS[name]()).to(device, dtype)
    model.fit(y, iterations=2, seed=0, progress=False)
    results = [
        model.Q,
        model(y.nan_to_num()),
        model.smooth(y, sweeps=2).mean,
        model.simulate(3).states,
    ]
    for result in (*results, model.forecast(y[-5:], 2).std):
        assert (result.device.type, result.dtype) == (device.type, dtype)
        assert result.isfinite().all()


def test_a_fit_without_faiss_agrees_with_one_with_it(monkeypatch, sinus_model):
    monkeypatch.setattr(neighbors, "faiss_serves", lambda device: False)
    grid = torch.linspace(-1, 1, 30)
    assert rmse(fitted(sinus_data(600)[1], None, 40)(grid), sinus_model(grid)) < 0.08


def test_chunks_under_a_small_memory_budget_give_the_same_answer(monkeypatch, sinus_model):
    y = sinus_data(600)[1]
    whole = sinus_model.smooth(y, seed=0, sweeps=30).mean
    monkeypatch.setattr(runtime, "CPU_CHUNK_ELEMENTS", 2**14)
    assert rmse(fitted(y, None, 40).smooth(y, seed=0, sweeps=30).mean, whole) < 0.08
