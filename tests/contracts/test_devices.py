"""What a GPU would wait for, or refuse."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from stages.kinds import COMPILED, build, data_for
from tests.simulated_device import NAME, simulated
from tests.support import fitted, hasty, linear_data, sinus_data
from torchnpsem import (
    CPFBS,
    NPSEM,
    Callback,
    LinearDynamics,
)
from torchnpsem.sampling import make_generator
from torchnpsem.smoothers.fused import map_of

pytestmark = hasty

READS = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "unique",
    "equal",
    "_linalg_check_errors",
)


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


class Keeping(Callback):
    def on_start(self, run):
        self.run = run


SWEPT = [*COMPILED, "full noise and H", "function H", "local Q, Student", "local Q and H", "LLR"]


@pytest.mark.parametrize("kind", [*SWEPT, "linear, EnKS"])
def test_a_sweep_stays_on_the_device_and_reads_nothing_back(kind, device):
    """Off the GPU, the meta device stands in for one: it has no values to read."""
    (_, y, z), model, kept = data_for(kind, 60), build(kind, 60), Keeping()
    model.fit(y, z[:60], iterations=1, callbacks=[kept], seed=0, progress=False)
    for target in ("cpu", "meta") if device.type == "cpu" else (device.type,):
        series = kept.run.problem.series.map(lambda part, target=target: part.to(target))
        parameters = model.to(target).estimates(kept.run.parameters.forms)
        given = parameters.bind(series, 4, leave_out=True), series, series.values
        generator = make_generator(model.device, 0)
        with torch.no_grad():
            model.smoother.sweep(*given, generator)  # The first reads the verdicts on a kernel.
            with Watcher() as watcher:
                sweep = model.smoother.sweep(*given, generator)
        assert watcher.devices == {target}
        assert watcher.reads == []
        assert sweep.paths.shape[1:] == (60, 2)
        if kind.startswith("own"):
            m = map_of(*given[:2])
            assert {part.device.type for part in (*m[2:9], m.program.code)} == {target}


def test_the_host_reads_of_an_iteration_are_few_and_do_not_grow_with_the_series():
    def cost_of_two_iterations(steps):
        model, marks = NPSEM(smoother=CPFBS(block_length=12), order=1, seasons=[]), []
        with simulated() as device:
            count = [lambda _: marks.append((device.reads, device.launches))]
            y = sinus_data(steps)[1]
            model.to(NAME).fit(y, iterations=4, callbacks=count, seed=0, progress=False)
        return np.subtract(marks[2], marks[0])

    (reads, launches), (long_reads, long_launches) = map(cost_of_two_iterations, (200, 2000))
    assert reads == long_reads <= 2 * 8
    assert long_launches < 1.2 * launches


def test_the_device_refuses_what_a_real_one_would():
    with simulated(like_mps=True):
        ones = torch.ones(2, 2, device=NAME)
        for wrong in (
            lambda: ones @ torch.ones(2, 2),
            lambda: torch.rand(2, device=NAME, generator=torch.Generator()),
            lambda: torch.rand(2, generator=torch.Generator(NAME)),
            ones.double,
            lambda: torch.linalg.eigh(ones),
        ):
            with pytest.raises((RuntimeError, TypeError), match=r"mixes|MPS"):
                wrong()


def test_no_decomposition_gets_more_matrices_than_cusolver_takes():
    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "eigh" in function.__name__:
                sizes.append(args[0].shape[:-2].numel())
            return function(*args, **(kwargs or {}))

    y, sizes = np.tile(linear_data(100)[1], (400, 1)), []
    model = fitted(y[:100], None, 0, dynamics=LinearDynamics(), state_dim=1, decoder="linear")
    with Sizes():
        model.smooth(y, seed=0, sweeps=1)
    assert max(sizes) < 30_000 < sum(sizes)
