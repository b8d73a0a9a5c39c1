"""What is the user's stays as it was, and what cannot be done is refused by name."""

import io
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

from tests.invented import GAPPY, QUICK_FLAGS, quick, shocks, wander
from tests.support import fitted, hasty, rmse, run_command
from torchnpsem import (
    CPFBS,
    NPSEM,
    AnchoredLLR,
    EnKS,
    GaussNewton,
    InputError,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
)

pytestmark = hasty
QUIET = {"seed": 0, "progress": False}
Y = wander(100) + 0.3 * shocks(100, 1)
BATCHES = torch.tensor(wander(480) + 0.3 * shocks(480, 1)).view(12, 40, 1)


def test_a_later_fit_keeps_the_events_of_the_user_s_writer():
    with SummaryWriter("runs") as writer:
        NPSEM(LinearDynamics()).fit(Y, iterations=1, log_dir=writer, pictures_every=0, **QUIET)
    theirs = set(Path("runs").iterdir())
    NPSEM(LinearDynamics()).fit(Y, iterations=1, log_dir="runs", pictures_every=0, **QUIET)
    assert theirs < set(Path("runs").iterdir())


def test_the_command_keeps_an_unfinished_run():
    GAPPY["east"].to_csv("f.csv")
    NPSEM(LinearDynamics()).fit(Y, iterations=1, checkpoint="out/checkpoint.pt", **QUIET)
    unfinished = Path("out/checkpoint.pt").read_bytes()
    for _ in range(2):
        assert run_command("fit", "f.csv", "--out", "out", *QUICK_FLAGS) == 0
    assert [path.read_bytes() for path in Path("out").glob("unfinished*")] == [unfinished]


@pytest.mark.parametrize("precision", ["highest", "high"])
def test_torch_s_switches_work_in_a_callback_and_are_put_back(precision):
    def switches():
        return torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()

    def look(_):
        with torch.backends.cudnn.flags(enabled=False, allow_tf32=False):
            seen.append(switches())

    torch.set_float32_matmul_precision(precision)
    seen, before = [], switches()
    try:
        NPSEM(LinearDynamics()).fit(Y, iterations=1, callbacks=[look], **QUIET)
        assert (seen, switches()) == ([(False, "highest")], before)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_persistent_workers_repeat_a_fit_and_a_loader_validates():
    loader = DataLoader(BATCHES, 6, shuffle=True, num_workers=1, persistent_workers=True)
    first, second = (
        NPSEM(LinearDynamics()).fit(loader, epochs=1, validation=DataLoader(BATCHES[:2]), **QUIET)
        for _ in range(2)
    )
    assert torch.equal(first.Q, second.Q)
    assert first[0].rmse_validation < 1


@pytest.mark.effort(1)
def test_a_loader_in_a_fixed_order_is_not_fitted_by_its_end():
    sizes = np.repeat([1.0, 0.1], 30)[:, None, None]
    y = torch.tensor(sizes * wander(6000).reshape(60, 100, 1))
    model, whole = NPSEM(LinearDynamics(), R=1e-4), fitted(y, dynamics=LinearDynamics(), R=1e-4)
    model.fit(DataLoader(y, 10), epochs=2, **QUIET)
    assert float(model.Q) == pytest.approx(float(whole.Q), rel=0.4)


@pytest.mark.effort(1)
def test_without_times_a_field_sees_step_k_at_k_dt():
    t = 0.1 * np.arange(130)
    truth = np.sin(t)
    y = truth[:120] + 0.3 * shocks(120)
    model = fitted(
        y, None, 0, dynamics=ODEDynamics(lambda t, x: t.cos() + 0 * x, 0.1), Q=1e-4, R=0.09
    )
    assert rmse(model.smooth(y, seed=0).mean[:, 0], truth[:120]) < 0.07
    assert rmse(model.forecast(y, 10, seed=0).mean[:, 0], truth[120:]) < 0.1
    assert rmse(model.simulate(10, seed=0).states[:, 0].diff(), np.diff(truth[120:])) < 0.02
    stream = model.stream(seed=0)
    assert rmse([stream.update(value).mean.item() for value in y[:60]][30:], truth[30:60]) < 0.12


def test_an_adaptive_solver_goes_on_beside_a_row_of_nan():
    rows = torch.tensor([[1.0], [torch.nan]])
    found = ODEDynamics(lambda x: -x, 1.0, "dopri5")(rows)
    assert found[0].item() == pytest.approx(np.exp(-1), rel=1e-4)
    assert found[1].isnan()


HUGE = 10**9
TOO_LARGE = {
    "sweeps": lambda: quick(Y).smooth(Y, sweeps=HUGE),
    "particles": lambda: quick(Y).filter(Y, particles=10**7),
    "steps": lambda: quick(Y).simulate(10**8),
    "state_dim": lambda: fitted(GAPPY, state_dim=10**5, decoder="linear"),
    "covariate_lags": lambda: fitted(Y, Y, covariate_lags=HUGE),
    "order": lambda: fitted(Y, order=HUGE),
    "CPFBS particles": lambda: fitted(Y, smoother=CPFBS(10**6)),
    "CPFBS trajectories": lambda: fitted(Y, smoother=CPFBS(trajectories=10**6)),
    "EnKS members": lambda: fitted(Y, smoother=EnKS(10**6)),
    "GaussNewton trajectories": lambda: fitted(Y, smoother=GaussNewton(10**6)),
    "hidden": lambda: fitted(Y, dynamics=NeuralDynamics(hidden=10**5)),
    "folds": lambda: fitted(Y, dynamics=NeuralDynamics(folds=10**7)),
    "anchored folds": lambda: fitted(Y, dynamics=AnchoredLLR(folds=10**7)),
    "ODE steps": lambda: fitted(Y, dynamics=ODEDynamics(lambda x: -x, 1.0, steps=HUGE)),
}


@pytest.mark.skipif(not psutil.LINUX, reason="The limit is Linux's")
@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_size_beyond_the_process_s_limit_is_refused_by_name(name):
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + HUGE, before[1]))
    try:
        with pytest.raises(InputError, match=name.split()[-1]):
            TOO_LARGE[name]()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_dates_past_the_year_9999_are_drawn_as_years():
    y = pd.Series(Y, pd.date_range("1100", periods=100, freq="10YS", unit="s"))
    figure = quick(y).forecast(y, 900, seed=0).plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_xlim()[1] == pytest.approx(11_090, abs=100)


def test_it_fits_without_faiss_and_numba():
    program = (
        "import sys; sys.modules.update(faiss=None, numba=None); import numpy, torchnpsem as t; "
        "t.NPSEM(order=1, seasons=[]).fit(numpy.random.randn(30).cumsum(), iterations=0)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0
