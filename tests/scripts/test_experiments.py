"""Each experiment at a tiny size, and one case of each table at its full size."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import torch

from benchmark import WORKLOADS
from paper import SCRIPTS
from study import known_maps
from tests.support import needs_real_data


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


@pytest.mark.slow
def test_a_figure_is_made_and_finished_runs_are_kept(tmp_path, capsys):
    check_scripts(["lorenz_length"], tmp_path)
    capsys.readouterr()
    run("lorenz_length", tmp_path)
    assert "running" not in capsys.readouterr().err


@pytest.mark.slow
def test_the_simulated_figures(tmp_path):
    check_scripts([script for script in SCRIPTS if not script.startswith("waves")], tmp_path)


@needs_real_data
@pytest.mark.slow
def test_the_wave_figures(tmp_path):
    check_scripts([script for script in SCRIPTS if script.startswith("waves")], tmp_path)


def measured(script, folder, *only, table=None):
    """The bounds on these are those of docs/results.md, with room for one seed's noise."""
    options = ["--repetitions", "1", "--out", str(folder), "--log-dir", str(folder / "logs")]
    import_module(script).main([*options, *(["--only", *only] if only else [])])
    return pd.read_csv(folder / f"{table or script}.csv", index_col=0)


@needs_real_data
@pytest.mark.slow
def test_the_accuracy_tables(tmp_path):
    only = "default", "Lorenz-63", "Brittany", "0.2"
    (lorenz,) = measured("accuracy", tmp_path, *only, table="accuracy_systems").to_dict("records")
    assert 1 < lorenz["RMSE / best"] < 1.09
    assert 92 < lorenz["coverage"] < 97
    assert pd.read_csv(tmp_path / "accuracy_waves.csv")["overall / SARIMAX"].between(0.7, 1).all()


@needs_real_data
@pytest.mark.slow
def test_the_real_series(tmp_path):
    tide = measured("real_series", tmp_path, "tide").loc["tide"]
    assert tide["error"] < 0.15
    assert 0.92 < tide["coverage"] < 0.98
    ahead = pd.read_csv(tmp_path / "real_forecasts.csv")
    assert (ahead["error"] < 0.85 * ahead["seasonal naive"]).all()


@needs_real_data
@pytest.mark.slow
def test_a_free_run_without_drift(tmp_path):
    assert measured("free_runs", tmp_path, "cascaded_tanks", "no drift").iloc[0]["no drift"] < 0.45


@pytest.mark.slow
@pytest.mark.xfail(reason="a drifting level takes the tanks' slow response", strict=True)
def test_the_free_runs(tmp_path):
    tanks = measured("free_runs", tmp_path, "cascaded_tanks", "linear", "default").iloc[0]
    assert tanks["default"] < 0.8 * tanks["linear"] < 0.56


@pytest.mark.slow
def test_the_fields(tmp_path):
    field = measured("fields", tmp_path, "24").iloc[0]
    assert field["rmse"] < 0.3
    assert field["exponent / true"] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_spikes_and_changing_noise(tmp_path):
    figures = measured("robustness", tmp_path)["value"]
    assert figures["spikes, Student: RMSE / clean"] < 1.07
    assert figures["spikes, Gaussian: RMSE / clean"] > 1.5
    assert figures.filter(regex="forecast|local: coverage").between(89, 99).all()


@pytest.mark.slow
def test_batches_on_two_ranks_are_as_accurate_as_on_one(tmp_path):
    only = "batches", "loader", "loader, two ranks"
    one, two = measured("training", tmp_path, *only, table="training_batches")["RMSE / best"]
    assert one < 1.04
    assert two == pytest.approx(one, rel=0.02)


@pytest.mark.slow
def test_every_workload_runs(tmp_path):
    tables = [pd.read_csv(path) for path in run("benchmark", tmp_path).glob("benchmark*.csv")]
    assert len(tables) == len(WORKLOADS)
    assert all(table.get("value", table.get("ms")).gt(0).all() for table in tables)


def test_the_benchmark_prints_and_keeps_a_table(tmp_path, capsys):
    import_module("benchmark").main(["--tiny", "--out", str(tmp_path), "--only", "linear_start"])
    assert pd.read_csv(tmp_path / "tiny" / "benchmark_linear_start.csv")["value"].gt(0).all()
    assert "yardsticks" in capsys.readouterr().out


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
