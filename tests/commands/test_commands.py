import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stages.kinds import HASTY
from tests.support import hasty, run_command, sinus_data
from torchnpsem import NPSEM
from torchnpsem.runtime import effort

pytestmark = hasty

FIT = ("fit", "buoy.csv", "--columns", "hs", "--log", "hs", "--out", "out", "--iterations", 3)


def buoy_frame():
    index = pd.date_range("2024-01-10", periods=200, freq="h", name="time")
    return pd.DataFrame(
        {"hs": 10 * np.exp(sinus_data(200)[1][:, 0]), "wind": np.sin(np.arange(200))}, index
    )


@pytest.fixture
def buoy():
    frame = buoy_frame()
    frame.drop(frame.index[50:60]).to_csv("buoy.csv", date_format="%d/%m/%Y %H:%M")
    return frame


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_fit_writes_its_outputs_in_the_file_s_units_and_its_model_serves_again(buoy, capsys):
    assert run_command(*FIT) == 0
    table, summary = (
        pd.read_csv("out/smoothed.csv"),
        json.loads(Path("out/summary.json").read_text()),
    )
    assert list(table) == ["time", "hs", "hs_mean", "hs_lower", "hs_upper"]
    assert list(pd.to_datetime(table["time"])) == list(buoy.index)
    assert_allclose(table["hs"][:50], buoy["hs"][:50])
    assert table["hs"][50:60].isna().all()
    assert (
        (table["hs_lower"] > 0)
        & (table["hs_lower"] < table["hs_mean"])
        & (table["hs_mean"] < table["hs_upper"])
    ).all()
    assert table["hs_mean"].mean() == pytest.approx(buoy["hs"].mean(), rel=0.15)
    assert (summary["iterations"], summary["Q"]) == (3, NPSEM.load("out/model.pt").Q.tolist())
    assert Path("out/smoothed.png").read_bytes().startswith(b"\x89PNG")
    assert list(Path("tb_logs/out").glob("events.*"))
    output = capsys.readouterr()
    assert "day first" in output.err
    assert "tensorboard --logdir" in output.out

    # Its model needs none of the flags again.
    assert run_command("smooth", "out/model.pt", "buoy.csv", "--out", "again.csv") == 0
    assert Path("again.csv").read_text() == Path("out/smoothed.csv").read_text()
    buoy[:30].rename(columns={"hs": "height"}).to_csv("short.csv", date_format="%d/%m/%Y %H:%M")
    assert (
        run_command(
            "forecast",
            "out/model.pt",
            "short.csv",
            "--columns",
            "height",
            "--steps",
            4,
            "--out",
            "f.csv",
        )
        == 0
    )
    ahead = pd.read_csv("f.csv", index_col=0, parse_dates=True)
    assert list(ahead.index) == list(buoy.index[30:34])
    assert ahead["height_mean"].between(3, 30).all()


def test_a_forecast_takes_future_covariates_from_rows_without_values(buoy, capsys):
    run_command(*FIT, "--covariates", "wind")
    forecast = ("forecast", "out/model.pt", "buoy.csv", "--steps", 5, "--out", "f.csv")
    assert run_command(*forecast) == 2
    assert "--covariates-file" in capsys.readouterr().err
    buoy.assign(hs=buoy["hs"][:-5]).to_csv("buoy.csv")
    assert run_command(*forecast) == 0
    assert list(pd.to_datetime(pd.read_csv("f.csv")["time"])) == list(buoy.index[-5:])


@pytest.mark.long
def test_a_model_remembers_its_file_of_covariates_and_its_tails(buoy):
    buoy[["hs"]].to_csv("buoy.csv")
    buoy[["wind"]][::2].to_csv("wind.csv")
    flags = ("--covariates", "wind", "--covariates-file", "wind.csv", "--tails", "student")
    assert run_command(*FIT, *flags) == 0
    assert "hs_outlier" in pd.read_csv("out/smoothed.csv")
    assert run_command("smooth", "out/model.pt", "buoy.csv", "--out", "again.csv") == 0
    assert Path("again.csv").read_text() == Path("out/smoothed.csv").read_text()


def test_resume_ends_where_one_run_does(buoy):
    run_command(*FIT, "--iterations", 6, "--out", "whole")
    run_command(*FIT)
    assert run_command(*FIT, "--iterations", 6, "--resume") == 0
    assert Path("out/smoothed.csv").read_text() == Path("whole/smoothed.csv").read_text()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--columns", "hz"], "no column 'hz'"),
        (["--columns", "wind", "--log", "wind"], "above zero"),
        (["--dynamics", "magic"], "'anchored'"),
        (["--device", "abacus"], "--device cpu"),
        (["--every", "soon"], "1h"),
        (["--iterations", -1], "at least 0"),
        (["--month-first"], "cannot be read"),
        (["--resume", "--dynamics", "linear"], "other settings"),
        (["--out", "buoy.csv"], "Choose another --out"),
        (["--frobnicate"], "No such option"),
    ],
)
def test_bad_input_exits_2_and_overwrites_nothing(buoy, flags, message, capsys):
    Path("out").mkdir()
    fit = ("fit", "buoy.csv", "--columns", "hs", "--out", "out", "--iterations", 0)
    if "--resume" in flags:
        run_command(*fit)
    Path("out/model.pt").write_text("precious")
    before = snapshot(".")
    assert run_command(*fit, *flags) == 2
    assert message in capsys.readouterr().err
    assert snapshot(".") == before


@pytest.fixture(scope="module")
def plain_fill(tmp_path_factory):
    """The arguments of a short fit that draws no pictures, and the table that it writes."""
    folder = tmp_path_factory.mktemp("plain")
    buoy_frame()[:40].drop(buoy_frame().index[20:24]).to_csv(folder / "buoy.csv")
    fill = ("impute", folder / "buoy.csv", "--columns", "hs,wind", "--iterations", 1, "--bands")
    with effort(HASTY):
        assert run_command(*fill, "--out", folder / "out.csv") == 0
    return fill, (folder / "out.csv").read_text()


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--tails", "student"],
        ["--Q", "local"],
        ["--R", "full"],
        ["--smoother", "enks"],
        ["--dynamics", "LLR"],
        ["--seed", 1],
        ["--every", "2h"],
    ],
)
def test_each_flag_changes_the_result(plain_fill, flags):
    fill, plain_table = plain_fill
    assert run_command(*fill, "--out", "out.csv", *flags) == 0
    assert (Path("out.csv").read_text() != plain_table) == bool(flags)


def test_error_bars_set_the_width_of_the_band(buoy):
    buoy.assign(sigma=np.where(np.arange(200) < 100, 0.01, 5.0)).to_csv("buoy.csv")
    assert run_command(*FIT, "--errors", "sigma") == 0
    assert run_command("smooth", "out/model.pt", "buoy.csv", "--out", "again.csv") == 0
    table = pd.read_csv("again.csv")
    widths = table["hs_upper"] - table["hs_lower"]
    assert widths[:100].mean() == pytest.approx(2 * 1.96 * 0.01, rel=0.1)
    assert widths[100:].mean() > 3


def test_a_name_like_a_formula_stays_text(buoy):
    buoy.rename(columns={"hs": "=1+$x^$"}).to_csv("buoy.csv")
    assert (
        run_command("fit", "buoy.csv", "--columns", "=1+$x^$", "--out", "out", "--iterations", 1)
        == 0
    )
    assert all(name.startswith("'=1+") for name in pd.read_csv("out/smoothed.csv").columns[1:])


def test_inspect_for_people_and_for_programs(buoy, capsys):
    assert run_command("inspect", "buoy.csv") == 0
    assert "200 steps of 1h in 1 sequence" in capsys.readouterr().out
    run_command("inspect", "buoy.csv", "--columns", "hs", "--json")
    summary = json.loads(capsys.readouterr().out)
    assert (summary["step_seconds"], summary["sequences"]) == (3600, 1)
    assert (summary["columns"]["hs"]["observed"], summary["columns"]["hs"]["first"]) == (
        190,
        "2024-01-10T00:00:00",
    )


def test_evaluate_reports_four_methods(buoy):
    assert run_command("evaluate", *FIT[1:]) == 0
    scores = json.loads(Path("out/evaluation.json").read_text())["columns"]["hs"]
    assert set(scores) == {"npSEM", "linear", "seasonal AR", "interpolation"}
    assert 2 < scores["npSEM"]["rmse"] < 20
    assert Path("out/evaluation.png").exists()


@pytest.mark.effort(1)
def test_the_demo_prints_the_estimates_beside_the_truth(device, capsys):
    assert run_command("demo", "sinus", "--iterations", 30, "--device", device) == 0
    line = next(
        line for line in capsys.readouterr().out.splitlines() if "observation noise" in line
    )
    estimate, truth = map(float, line.split()[-2:])
    assert (estimate, truth) == (pytest.approx(0.1, abs=0.03), 0.1)
    assert NPSEM.load("demo_sinus/checkpoint.pt").R.item() == pytest.approx(estimate, abs=0.03)


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchnpsem", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "forecast" in result.stdout
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert not imported & {"torch", "pandas", "numpy", "matplotlib"}
