"""Each experiment at a tiny size. `experiments/bounds.py` runs the long ones."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import torch

from paper import SCRIPTS
from stages.bench import Bench
from study import known_maps
from tests.support import hasty, needs_real_data

pytestmark = hasty


def run(script, folder):
    # One script runs all the algorithms; the others differ only in what they vary and draw.
    only = (
        []
        if script in ("lorenz_parameters", "benchmark")
        else ["--only", "CPF-BS update", "SARIMAX", "default"]
    )
    import_module(script).main(
        ["--tiny", "--out", str(folder), "--log-dir", str(folder / "logs"), *only]
    )
    return folder / "tiny"


def check_scripts(scripts, folder):
    for script in scripts:
        out = run(script, folder)
        numbers = pd.read_csv(out / f"{script}.csv").iloc[-1, -1]
        assert np.isfinite(float(numbers))
        assert list(out.glob(f"{script}*.png"))
    assert list((folder / "logs").rglob("events.*"))


def test_a_figure_is_made_and_finished_runs_are_kept(tmp_path, capsys):
    check_scripts(["lorenz_length"], tmp_path)
    capsys.readouterr()
    run("lorenz_length", tmp_path)
    assert "running" not in capsys.readouterr().err


def test_the_simulated_figures(tmp_path):
    check_scripts([script for script in SCRIPTS if not script.startswith("waves")], tmp_path)


@needs_real_data
def test_the_wave_figures(tmp_path):
    check_scripts([script for script in SCRIPTS if script.startswith("waves")], tmp_path)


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
