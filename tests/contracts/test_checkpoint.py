import errno
import multiprocessing
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from stages.kinds import HASTY
from tests.support import fitted, hasty, same_state, sinus_data
from torchnpsem import (
    LLR,
    NPSEM,
    Callback,
    EnKS,
    FunctionDynamics,
    InputError,
    LinearDynamics,
    NeuralDynamics,
    ODEDynamics,
)
from torchnpsem.runtime import effort
from torchnpsem.systems import Sinus

pytestmark = hasty

Y = sinus_data(120)[1]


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
    with effort(HASTY):
        fit(kind, iterations=10**6, checkpoint="run.pt", callbacks=[lambda _: time.sleep(0.1)])


def start_in_background(kind):
    """Fit in another process, and return once it has saved an iteration."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchnpsem.api.npsem", "torch._dynamo", "numba"])
    process = context.Process(target=fit_without_end, args=(kind, Path.cwd()))
    process.start()
    while not (Path("run.pt").exists() and saved_iteration()):
        assert process.is_alive()
        time.sleep(0.02)
    return process


def saved_iteration():
    return torch.load("run.pt", weights_only=True).get("state", {}).get("iteration")


def test_a_killed_fit_resumes_bit_for_bit():
    kind = "own module"
    process = start_in_background(kind)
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


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_resumes_bit_for_bit_from_a_late_iteration(kind):
    fit(kind, iterations=9, checkpoint="run.pt")
    (resumed, ours), (undisturbed, theirs) = fit(kind, checkpoint="run.pt", seed=None), fit(kind)
    assert same_state(resumed, undisturbed)
    assert ours.to_frame().equals(theirs.to_frame())


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_gives_the_same_results(kind):
    model, _ = fit(kind, iterations=2)
    model.save("model.pt")
    assert torch.load("model.pt", weights_only=True)["format_version"] == 4
    own = {"dynamics": KINDS[kind]().dynamics} if model.settings["dynamics"]["own_code"] else {}
    if own:
        with pytest.raises(InputError, match=r"NPSEM.load\(path, dynamics="):
            NPSEM.load("model.pt")
    ours, theirs = (
        m.smooth(Y, seed=0, sweeps=3).samples for m in (model, NPSEM.load("model.pt", **own))
    )
    assert torch.equal(ours, theirs)


def test_a_function_H_must_be_given_again():
    model = fitted(Y, H=torch.sinh)
    model.save("model.pt")
    with pytest.raises(InputError, match="H="):
        NPSEM.load("model.pt")
    assert torch.equal(NPSEM.load("model.pt", H=torch.sinh).R, model.R)


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def damage(path, how):
    contents = path.read_bytes()
    if how == "truncated":
        path.write_bytes(contents[: len(contents) // 2])
    elif how == "one changed number":
        stored = torch.load(path, weights_only=True)
        numbers = stored.get("model", stored["state"])["dynamics.centres"].numpy().tobytes()
        path.write_bytes(contents.replace(numbers, b"\0" * 4 + numbers[4:]))
    elif how == "newer":
        torch.save(torch.load(path, weights_only=True) | {"format_version": 99}, path)
    else:
        torch.save({"format_version": 1, "state": Payload()} if how == "code" else [1], path)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("truncated", "truncated"),
        ("one changed number", "damaged"),
        ("newer", "Upgrade torchnpsem"),
        ("code", "another kind of file"),
        ("foreign", "not a torchnpsem"),
    ],
)
def test_unusable_files_are_named_and_run_no_code(how, message):
    fit(checkpoint="run.pt", iterations=1)[0].save("model.pt")
    for path, action in (("model.pt", NPSEM.load), ("run.pt", lambda path: fit(checkpoint=path))):
        damage(Path(path), how)
        with pytest.raises(InputError, match=message):
            action(path)
    assert not Path("ran").exists()


@pytest.mark.parametrize("kind", ["anchored", "own module", "learnable field"])
def test_a_checkpoint_opens_as_the_model_that_stood_there(kind):
    model, seen = KINDS[kind](), []
    x = torch.linspace(-1, 1, 5)
    watch = [lambda report: seen.append((model(x), model.Q))]
    model.fit(Y, iterations=2, checkpoint="run.pt", callbacks=watch, seed=0, progress=False)
    own = {} if kind == "anchored" else {"dynamics": KINDS[kind]().dynamics}
    loaded = NPSEM.load("run.pt", **own)
    assert torch.equal(loaded(x), seen[-1][0])
    assert torch.equal(loaded.Q, seen[-1][1])
    assert loaded.simulate(3).states.isfinite().all()
    assert loaded.summary().order == 1


def test_a_model_is_not_taken_for_a_checkpoint():
    fit(y=sinus_data(50)[1], iterations=1)[0].save("model.pt")
    with pytest.raises(InputError, match="is a model, not a checkpoint"):
        fit(checkpoint="model.pt")


def wavy(width, steps=120):
    rng, t = np.random.default_rng(0), np.arange(steps)[:, None]
    level = 0.1 * rng.standard_normal((steps, 1)).cumsum(0)
    return np.exp(0.3 * rng.normal(np.sin(t * np.pi / 6 + np.arange(width)) + level, 0.3))


STARTS = {
    "seasonal": (NPSEM, 1),
    "a VAR": (
        lambda: NPSEM(LinearDynamics(), order=2, seasons=[12], observation_tails="student"),
        2,
    ),
    "factors": (lambda: NPSEM(LinearDynamics(), order=2, seasons=[12], rank=1, drift=True), 3),
    "decoder": (lambda: NPSEM(state_dim=1, decoder="linear", drift=True), 2),
    "own decoder": (lambda: NPSEM(LinearDynamics(), state_dim=1, decoder=network()), 1),
}


class Stopper(Callback):
    def __init__(self, at=None):
        self.at, self.trials = at, []

    def on_trial(self, trial):
        self.trials.append(trial)
        if len(self.trials) == self.at:
            signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("kind", STARTS)
def test_a_start_that_is_stopped_goes_on_to_the_same_result(kind):
    make, width = STARTS[kind]
    options = {"y": wavy(width), "iterations": 1, "progress": False}
    whole, undisturbed, model = Stopper(), make(), make()
    undisturbed.fit(**options, seed=3, callbacks=[whole])
    count = len(whole.trials)
    for at, seed in ((count // 3, 3), (count - 1, None)):
        with pytest.raises(KeyboardInterrupt):
            model.fit(**options, seed=seed, checkpoint="run.pt", callbacks=[Stopper(at)])
    with pytest.raises(InputError, match="no model yet"):
        NPSEM.load("run.pt")
    last = Stopper()
    model.fit(**options, checkpoint="run.pt", callbacks=[last])
    assert same_state(model, undisturbed)
    assert [own.scalars for own in last.trials] == [own.scalars for own in whole.trials]
    assert sum(own.restored for own in last.trials) > count / (4 if "own" in kind else 1.5)


def test_a_start_that_is_refused_leaves_no_checkpoint():
    with pytest.raises(InputError, match="too short"):
        NPSEM(order=50).fit(Y, checkpoint="run.pt", progress=False)
    assert not Path("run.pt").exists()


def test_a_start_that_fails_at_once_keeps_the_checkpoint_that_it_was_to_replace():
    fit(iterations=2, checkpoint="run.pt")
    with pytest.raises(InputError, match="NaN or infinite"):
        NPSEM(FunctionDynamics(torch.log)).fit(Y, checkpoint="run.pt", resume=False, progress=False)
    assert saved_iteration() == 2
