import errno
import multiprocessing
import os
import random
import signal
import time
from pathlib import Path

import pytest
import torch
from torch import nn

from tests.support import same_state, sinus_data, some_slow
from torchnpsem import LLR, NPSEM, EnKS, InputError, LinearDynamics, NeuralDynamics, ODEDynamics
from torchnpsem.dynamics import written
from torchnpsem.storage import checkpoint
from torchnpsem.systems import Sinus

Y, LESSON_STEPS = sinus_data(120)[1], 20


@pytest.fixture(autouse=True)
def short_lessons(monkeypatch):
    monkeypatch.setattr(written, "LESSON_STEPS", LESSON_STEPS)


def network():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, 1))


KINDS = {
    "anchored": NPSEM,
    "llr": lambda: NPSEM(LLR(paths=2)),
    "linear": lambda: NPSEM(LinearDynamics(), EnKS()),
    "neural": lambda: NPSEM(NeuralDynamics(steps=3)),
    "own module": lambda: NPSEM(NeuralDynamics(network(), steps=2, folds=3)),
    "function": lambda: NPSEM(Sinus().dynamics()),
    "learnable field": lambda: NPSEM(ODEDynamics(network(), 0.5, "euler", 1)),
    "student and local": lambda: NPSEM(Q="local", observation_tails="student"),
}


def fit(kind="anchored", y=Y, **options):
    model = KINDS[kind]()
    history = model.fit(y, **{"iterations": 14, "seed": 3, "progress": False} | options)
    return model, history


def fit_without_end(kind, folder):
    os.chdir(folder)
    written.LESSON_STEPS = LESSON_STEPS
    checkpoint.SECONDS_BETWEEN_WRITES, checkpoint.LARGEST_SHARE_OF_TIME = 0, 1e9
    fit(kind, iterations=10**6, checkpoint="run.pt")


def start_in_background(kind):
    """Fit in another process, saving at every iteration, and return once a checkpoint exists."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchnpsem.model", "torch._dynamo", "numba"])
    process = context.Process(target=fit_without_end, args=(kind, Path.cwd()))
    process.start()
    while not Path("run.pt").exists():
        assert process.is_alive()
        time.sleep(0.02)
    return process


def saved_iteration():
    return torch.load("run.pt", weights_only=True)["state"]["iteration"]


@pytest.mark.parametrize("kind", some_slow(KINDS, "llr", "linear", "function", "learnable field"))
def test_a_killed_fit_resumes_bit_for_bit(kind):
    process = start_in_background(kind)
    time.sleep(random.Random(kind).uniform(0.1, 0.5))
    process.kill()
    process.join()
    iterations = saved_iteration() + 7
    resumed, resumed_history = fit(kind, iterations=iterations, checkpoint="run.pt", seed=None)
    undisturbed, history = fit(kind, iterations=iterations)
    assert same_state(resumed, undisturbed)
    assert resumed_history.to_frame().equals(history.to_frame())


@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_saves_the_iteration_under_way_and_exits(number, error):
    def interrupt(report):
        if report.iteration == 5:
            signal.raise_signal(number)

    handler = signal.getsignal(number)
    with pytest.raises(error):
        fit(checkpoint="run.pt", callbacks=[interrupt])
    assert saved_iteration() == 5
    assert signal.getsignal(number) == handler
    assert same_state(fit(checkpoint="run.pt")[0], fit()[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y + 1e-9}, "other data"),
        ({"kind": "llr"}, "kind was 'AnchoredLLR'"),
        ({"seed": 4}, "seed 3"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused_and_kept(change, message):
    fit(checkpoint="run.pt", iterations=2)
    before = Path("run.pt").read_bytes()
    with pytest.raises(InputError, match=message):
        fit(checkpoint="run.pt", **change)
    assert Path("run.pt").read_bytes() == before
    assert len(fit(checkpoint="run.pt", resume=False, iterations=1, **change)[1]) == 1


def test_a_full_disk_leaves_the_last_good_checkpoint(monkeypatch):
    fit(checkpoint="run.pt", iterations=2)

    def refuse(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(InputError, match=r"No space left.*Free some disk space"):
        fit(checkpoint="run.pt")
    assert saved_iteration() == 2
    assert os.listdir() == ["run.pt"]
