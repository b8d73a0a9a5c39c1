"""Each experiment at a tiny size."""

from importlib import import_module

import numpy as np
import pandas as pd
import pytest

from benchmark import WORKLOADS
from paper import SCRIPTS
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


@needs_real_data
@pytest.mark.slow
def test_the_accuracy_tables(tmp_path):
    out = run("accuracy", tmp_path)
    assert pd.read_csv(out / "accuracy_systems.csv")["RMSE / best"].between(0.5, 5).all()
    assert pd.read_csv(out / "accuracy_waves.csv")["overall / SARIMAX"].between(0.1, 10).all()


@pytest.mark.parametrize(
    "script",
    [
        "fields",
        *(pytest.param(name, marks=needs_real_data) for name in ("free_runs", "real_series")),
    ],
)
@pytest.mark.slow
def test_fields_free_runs_and_real_series(script, tmp_path):
    table = pd.read_csv(run(script, tmp_path) / f"{script}.csv")
    assert np.isfinite(table.iloc[:, 1:]).all(axis=None)


@pytest.mark.parametrize(("script", "count"), [("robustness", 1), ("benchmark", len(WORKLOADS))])
@pytest.mark.slow
def test_the_other_measurements(script, count, tmp_path):
    tables = [pd.read_csv(path) for path in run(script, tmp_path).glob(f"{script}*.csv")]
    assert len(tables) == count
    assert all(table["value"].gt(0).all() for table in tables)


def test_the_benchmark_prints_and_keeps_a_table(tmp_path, capsys):
    import_module("benchmark").main(["--tiny", "--out", str(tmp_path), "--only", "linear_start"])
    assert pd.read_csv(tmp_path / "tiny" / "benchmark_linear_start.csv")["value"].gt(0).all()
    assert "yardsticks" in capsys.readouterr().out
