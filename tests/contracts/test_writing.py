"""Writes that fail or collide, and calls from several threads."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.invented import GAPPY, quick, wander
from torchnpsem import (
    CPFBS,
    NPSEM,
    CheckpointMismatch,
    FitWarning,
    InputError,
    LinearDynamics,
    NeuralDynamics,
    WriteError,
    censored,
)
from torchnpsem.io.files import write_atomically, write_together


def test_two_writers_leave_one_whole_file():
    versions = [bytes([number]) * 50_000 for number in range(40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write_atomically, [Path("shared")] * 40, versions))
    assert Path("shared").read_bytes() in versions
    assert os.listdir() == ["shared"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode(mode):
    Path("model").touch()
    Path("model").chmod(mode)
    write_atomically(Path("model"), b"new")
    assert Path("model").stat().st_mode & 0o777 == mode


def test_results_are_replaced_together_or_not_at_all():
    Path("first").write_text("old")
    with pytest.raises(WriteError):
        write_together({Path("first"): b"new", Path("first/second"): b"new"})
    assert (os.listdir(), Path("first").read_text()) == (["first"], "old")


def test_a_full_disk_costs_the_curves_and_not_the_fit(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("torch.utils.tensorboard.writer.FileWriter.add_summary", full)
    model = NPSEM(LinearDynamics())
    with pytest.warns(FitWarning, match="TensorBoard.*No space left"):
        model.fit(GAPPY, iterations=1, log_dir="logs", seed=0, progress=False)
    assert torch.equal(model.Q, quick(GAPPY).Q)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        (GAPPY.shift(10, "D"), "times"),
        (GAPPY.rename(columns=str.upper), "column names"),
        (censored(GAPPY, below=(GAPPY < -3).to_numpy()), "detection limits"),
    ],
)
def test_a_checkpoint_knows_more_of_its_data_than_their_values(changed, words):
    options = {"iterations": 0, "checkpoint": "run.pt", "progress": False}
    NPSEM(LinearDynamics()).fit(GAPPY, **options)
    with pytest.raises(CheckpointMismatch, match=f"other {words}"):
        NPSEM(LinearDynamics()).fit(changed, **options)


def test_fits_in_threads_leave_the_process_as_it_was():
    def fit(_):
        net = torch.nn.Sequential(
            torch.nn.Dropout(0.1),
            torch.nn.utils.skip_init(torch.nn.Linear, 1, 1, dtype=torch.float32),
        )
        for weight in net.parameters():
            torch.nn.init.zeros_(weight)
        model = NPSEM(NeuralDynamics(net, steps=2, folds=3), order=1, seasons=[])
        model.fit(wander(60), iterations=1, seed=0, progress=False)
        return model.Q

    torch.set_default_dtype(torch.float64)
    try:
        before = torch.get_rng_state()
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(fit, range(3)))
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(torch.get_rng_state(), before)
    assert all(torch.equal(Q, found[0]) for Q in found)


def test_a_size_that_no_memory_holds_is_refused_by_name():
    model = quick(y := pd.Series(np.sin(np.arange(40))))
    for call in (
        lambda: model.simulate(10**10),
        lambda: model.filter(y, particles=10**10),
        lambda: model.log_likelihood(y, particles=10**10),
        lambda: CPFBS(particles=10**10),
    ):
        with pytest.raises(InputError, match="=10,000,000,000 needs"):
            call()
