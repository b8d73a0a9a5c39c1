"""The experiments' machinery. `experiments/bounds.py` runs each of them."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from stages.bench import Bench
from study import known_maps
from tests.support import hasty

pytestmark = hasty


def test_a_figure_is_made_and_finished_runs_are_kept(capsys):
    options = ["--tiny", "--out", ".", "--log-dir", "logs", "--only", "CPF-BS update"]
    import_module("lorenz_length").main(options)
    assert np.isfinite(float(pd.read_csv("tiny/lorenz_length.csv").iloc[-1, -1]))
    assert list(Path("tiny").glob("lorenz_length*.png"))
    assert list(Path("logs").rglob("events.*"))
    capsys.readouterr()
    import_module("lorenz_length").main(options)
    assert "running" not in capsys.readouterr().err


def test_the_benchmark_prints_and_keeps_a_table(tmp_path, capsys):
    import_module("benchmark").main(["--tiny", "--out", str(tmp_path), "--only", "linear_start"])
    assert pd.read_csv(tmp_path / "tiny" / "benchmark_linear_start.csv")["value"].gt(0).all()
    assert "yardsticks" in capsys.readouterr().out


@pytest.mark.effort(1)
def test_the_benchmark_times_the_four_known_maps(tmp_path, capsys):
    import_module("benchmark").main(["--tiny", "--out", str(tmp_path), "--only", "known_maps"])
    table = pd.read_csv(tmp_path / "tiny" / "benchmark_known_maps.csv")
    assert table["RMSE / converged"].between(0.8, 1.1).tolist() == [True] * 8
    assert "torch 2." in capsys.readouterr().out


def test_the_peers_are_given_the_same_maps():
    for task in known_maps.TASKS.values():
        states = known_maps.simulated(task, 5, 0)[0][0].astype(np.float32)
        ours = task.dynamics()(torch.tensor(states)).detach()
        np.testing.assert_allclose(ours, task.m(states, np), atol=2e-3)


def test_the_benchmark_times_no_fallback(monkeypatch):
    monkeypatch.setenv("TORCHNPSEM_KERNELS", "0")
    with pytest.raises(SystemExit, match="fallback"):
        import_module("benchmark").main(["--tiny", "--only", "linear_start"])


@pytest.mark.parametrize("stage", ["kernels", "kinds", "speed"])
def test_a_stage_of_the_gpu_s_run_fails_without_its_kernel(stage, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHNPSEM_KERNELS", "0")
    first, *_ = import_module(f"stages.{stage}").checks(Bench("cpu", tmp_path)).values()
    with pytest.raises(AssertionError, match="turns the kernels off"):
        first()
