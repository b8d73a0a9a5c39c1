"""A step that a GPU replays as a graph gives what it gives when it is called.

Without CUDA a recorder stands in for the graph: it too repeats operations on fixed tensors.
"""

from contextlib import nullcontext
from itertools import count

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from stages.kinds import build, data_for
from tests.simulated_device import NAME, simulated
from tests.support import hasty
from torchnpsem.kernels import graphs

pytestmark = hasty


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        found = function(*args, **kwargs or {})
        if not function.is_view and torch.Tag.inplace_view not in function.tags:
            self.operations.append((function, args, kwargs or {}, found))
        return found

    def replay(self):
        for function, args, kwargs, found in self.operations:
            again = function(*args, **kwargs)
            for old, new in zip(tree_leaves(found), tree_leaves(again), strict=True):
                old.copy_(new.view_as(old))


@pytest.fixture
def device_and_replays(monkeypatch):
    replays, real, on_cuda = [], graphs.captured, torch.cuda.is_available()

    def recorded(call, device):
        with Recorder() as recorder:
            return recorder.replay, call()

    def captured(call, device):
        run, results = (real if on_cuda else recorded)(call, device)
        return lambda: replays.append(run()), results

    monkeypatch.setattr(graphs, "captured", captured)
    monkeypatch.setattr(graphs, "DEVICES", ("cuda", NAME))
    with nullcontext() if on_cuda else simulated():
        yield torch.device("cuda" if on_cuda else NAME, 0), replays


@pytest.mark.parametrize("kind", ["local Q, Student", "function H"])
def test_a_filter_without_a_kernel_is_replayed(kind, device_and_replays, monkeypatch):
    (device, replays), (_, y, z) = device_and_replays, data_for(kind, 60)
    model = build(kind, 60)
    model.fit(y, z[:60], iterations=0, seed=0, progress=False)
    found = model.to(device).filter(y[:18], z[:18], seed=0)
    assert len(replays) >= 15
    monkeypatch.setattr(graphs, "DEVICES", ())
    expected = model.filter(y[:18], z[:18], seed=0)
    torch.testing.assert_close(found.mean.cpu(), expected.mean.cpu())
    torch.testing.assert_close(found.std.cpu(), expected.std.cpu())


STEPS = {
    "plain": (lambda x, calls: 2 * x, 17),
    "reads a value": (lambda x, calls: 2 * x if x.sum() > 5 else x, 0),
    "makes a tensor of a list": (lambda x, calls: x + x.new_tensor([1.0, 2.0]), 0),
    "selects by a mask": (lambda x, calls: x + x[x > 3].sum(), 0),
    "goes to the host": (lambda x, calls: x.cpu().sin().to(x.device), 0),
    "counts in Python": (lambda x, calls: x + next(calls), 1),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_that_a_graph_would_change_is_called(name, device_and_replays):
    (device, replays), (function, expected) = device_and_replays, STEPS[name]
    calls, given = count(), torch.arange(40.0).view(20, 2).to(device)
    step = graphs.replayed(lambda x: function(x, calls), device, 20)
    found = [step(row) for row in given]
    assert len(replays) == expected
    assert found[-1].cpu().equal(function(given[-1], iter([next(calls) - 1])).cpu())
