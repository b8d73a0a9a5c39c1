"""What the commands write can go to others as it is."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

from tests.invented import GAPPY, QUICK_FLAGS, TRUTH, quick, shocks, swell, wander
from tests.support import run_command
from torchnpsem import InputError, __version__, evaluate, read_table
from torchnpsem.api.explaining import Diagnostics

HOURS = pd.date_range("2024-03-01", periods=200, freq="h", name="time")
LEVEL = pd.Series(5 + np.sin(np.arange(200) / 9) + 0.05 * shocks(200), HOURS)
LOST = np.isin(np.arange(200), [20, 21, *range(90, 100), 150])


@pytest.fixture
def gauge():
    """Row 150 is absent, and the other gaps are empty cells."""
    frame = pd.DataFrame({"id": "007", "level (m)": LEVEL.mask(LOST), "note": "=1+2", "n": -3})
    frame.drop(HOURS[150]).to_csv("gauge.csv")


def fill(*flags, name="gauge.csv", column="level"):
    return run_command("impute", name, "--columns", column, *QUICK_FLAGS, *flags)


READERS = {
    "csv": lambda path: pd.read_csv(path, index_col=0, parse_dates=True, dtype={"id": str}),
    "tsv.gz": lambda path: pd.read_table(path, index_col=0, parse_dates=True, dtype={"id": str}),
    "parquet": lambda path: pd.read_parquet(path).set_index("time"),
    "xlsx": lambda path: pd.read_excel(path, index_col=0, dtype={"id": str}, engine="openpyxl"),
    "nc": lambda path: xarray.load_dataset(path).to_dataframe(),
}


@pytest.mark.parametrize("suffix", READERS)
def test_each_format_holds_the_values_flags_bands_and_other_columns(suffix, gauge):
    path = f"out.{suffix}"
    assert fill("--bands", "--keep-columns", "--out", path) == 0
    table = READERS[suffix](path)
    assert list(table) == ["id", "level", "level_filled", "level_lower", "level_upper", "note", "n"]
    assert list(table.index) == list(HOURS)
    table.index = HOURS  # in their unit
    assert np.array_equal(table["level_filled"], LOST)
    assert_allclose(table["level"][~LOST], LEVEL[~LOST], rtol=1e-15)
    assert LEVEL[LOST].between(table["level_lower"][LOST], table["level_upper"][LOST]).all()
    formula = "'=1+2" if "sv" in suffix else "=1+2"
    assert table.iloc[0][["id", "note", "n"]].tolist() == ["007", formula, -3]
    again = read_table(path, "level", quiet=True).frame["level"]
    assert np.array_equal(again[~LOST], LEVEL[~LOST])
    if suffix == "xlsx":
        assert openpyxl.load_workbook(path).active["G2"].data_type == "s"
    if suffix == "nc":
        data = xarray.load_dataset(path)
        assert data["level"].units == data["level_upper"].units == "m"
        assert (data.source, "--bands" in data.history) == (f"torchnpsem {__version__}", True)


def test_the_other_variables_of_a_netcdf_file_are_kept():
    given = pd.DataFrame({"level": LEVEL.mask(LOST), "air": 10 - LEVEL}).to_xarray()
    given["air"].attrs["units"] = "degC"
    given.to_netcdf("gauge.nc")
    assert fill("--keep-columns", "--out", "out.nc", name="gauge.nc") == 0
    found = xarray.load_dataset("out.nc")
    assert found["air"].equals(given["air"])
    assert found["air"].units == "degC"


def test_a_format_that_cannot_be_written_is_refused_before_the_fit(gauge, capsys):
    assert fill("--out", "out.json") == 2
    assert capsys.readouterr().err.startswith("error: out.json: results cannot be written")


def test_sites_get_a_dimension_of_their_own():
    GAPPY.melt(ignore_index=False, var_name="site", value_name="level").to_csv("long.csv")
    assert fill("--by", "site", "--out", "out.nc", name="long.csv") == 0
    found = xarray.load_dataset("out.nc")["level"].to_pandas()
    assert list(found) == list(TRUTH)
    assert_allclose(found, TRUTH, atol=1)


def test_max_gap_leaves_longer_gaps_and_counts_them(gauge, capsys):
    assert fill("--max-gap", "2h", "--bands") == 0
    said = capsys.readouterr()
    table = pd.read_csv(io.StringIO(said.out))
    assert np.flatnonzero(table["level"].isna()).tolist() == list(range(90, 100))
    assert np.flatnonzero(table["level_filled"]).tolist() == [20, 21, 150]
    assert "1 gap(s) are longer than --max-gap" in said.err


def test_a_long_outage_is_filled_and_a_break_of_years_is_named(capsys):
    places = np.r_[:80, 700:780, 40_000:40_040]
    LEVEL.set_axis(HOURS[0] + pd.to_timedelta(places, "h")).rename("level").to_csv("gauge.csv")
    assert fill("--out", "out.csv") == 0
    assert pd.read_csv("out.csv")["level"].count() == 780 + 40
    assert "1 long break(s) are not filled" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_counter_keeps_every_digit(suffix):
    counts = 10**17 + np.cumsum(np.random.default_rng(0).poisson(5000, 60))
    given = pd.Series(counts, HOURS[:60], "Int64", "level").mask(np.arange(60) == 7).to_frame()
    getattr(given, f"to_{suffix}")(f"in.{suffix}")
    assert fill("--out", f"out.{suffix}", name=f"in.{suffix}") == 0
    found = READERS[suffix](f"out.{suffix}")["level"].to_numpy(np.int64)
    assert np.array_equal(np.delete(found, 7), np.delete(counts, 7))
    assert counts[6] < found[7] < counts[8]


def test_sample_paths_scatter_about_the_estimate(gauge):
    assert run_command("fit", "gauge.csv", "--columns", "level", "--out", "fit", *QUICK_FLAGS) == 0
    given = ("fit/model.pt", "gauge.csv", "--samples")
    assert run_command("smooth", *given, 700, "--out", "paths.nc") == 0
    data = xarray.load_dataset("paths.nc")
    paths = data["level_samples"]
    assert (paths.dims, len(np.unique(paths, axis=0))) == (("sample", "time"), 700)
    assert_allclose(paths.mean("sample"), data["level_mean"], atol=0.1)
    assert run_command("forecast", *given, 3, "--steps", 4, "--out", "ahead.csv") == 0
    assert list(pd.read_csv("ahead.csv"))[-3:] == [f"level_sample{n}" for n in (1, 2, 3)]
    posterior = quick(LEVEL).smooth(LEVEL, sweeps=2)
    assert np.array_equal(posterior.to_xarray(samples=True)["samples"], posterior.samples)


def test_evaluate_gives_a_row_for_each_length_of_gap(gauge, capsys):
    flags = ("--columns", "level", "--gap-lengths", "1h,8h", "--out", "out", *QUICK_FLAGS)
    assert run_command("evaluate", "gauge.csv", *flags) == 0
    found = json.loads(Path("out/evaluation.json").read_text())["gap_lengths"]
    assert {name: row["steps"] for name, row in found.items()} == {"1h": 1, "8h": 8}
    short, long = (row["columns"]["level"]["interpolation"]["rmse"] for row in found.values())
    assert short < long
    assert "By the length of a gap" in capsys.readouterr().out
    with pytest.raises(InputError, match="no room to hide 4 gaps of 3D"):
        evaluate(LEVEL, gap_lengths=["3D"])


@pytest.mark.effort(0.015)  # Of 4000 steps, 60 are then checked.
def test_the_report_says_what_was_done():
    LEVEL.mask(LOST).rename("hs").to_csv("near.csv")
    (LEVEL + 0.05 * shocks(200, 1)).rename("hs").to_csv("<far>.csv")
    flags = ("--covariates", "hs", "--covariates-file", "<far>.csv", "--log", "hs")
    assert fill(*flags, "--report", "r.html", "--out", "o.csv", name="near.csv", column="hs") == 0
    page = Path("r.html").read_text()
    for words in (
        "torchnpsem impute near.csv",
        f"torchnpsem {__version__}",
        "hs, from &lt;far&gt;.csv",
        "13 of 200 values",
        "60 of its 200 steps",
        "log hs",
    ):
        assert words in page


def test_the_map_shows_a_late_storm():
    y = wander(1500) + 25 * np.exp(-(((np.arange(1500) - 1200) / 15) ** 2))
    catalog = quick(y).plot_dynamics().axes[0].lines[0].get_ydata()
    assert catalog.max() > 0.9 * y.max()


def test_no_remedy_is_advised_that_is_used_up():
    errors = 1.3 * swell(600, 9)[:, None] + 9 * (np.arange(600) % 50 == 0)[:, None]
    assert all(w in str(Diagnostics(errors, ["a"])) for w in ("higher", "Student", "logarithm"))
    used_up = str(Diagnostics(errors, ["a"], exhausted={"order", "tails", "logarithm"}))
    assert "correlated" in used_up
    assert "Try" not in used_up


def test_a_name_outside_the_code_page_is_printed():
    Path("f.csv").write_text("Δp\n1\n2\n3\n", "utf-8")
    command = [sys.executable, "-m", "torchnpsem", "inspect", "f.csv"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "Δp" in printed.decode()


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_forecasts_from_several_origins_and_simulated_runs(suffix, gauge):
    assert run_command("fit", "gauge.csv", "--columns", "level", *QUICK_FLAGS, "--out", "fit") == 0
    given = "fit/model.pt", "--steps", 3, "--out", f"out.{suffix}"
    origins = ",".join(map(str, HOURS[[120, 121]]))
    assert run_command("forecast", given[0], "gauge.csv", *given[1:], "--origins", origins) == 0
    table = READERS[suffix](f"out.{suffix}").reset_index().dropna(subset="level_mean")
    table = table.assign(origin=pd.to_datetime(table["origin"])).sort_values(["origin", "time"])
    assert [*table["origin"]] == [*HOURS[[120, 121]].repeat(3)]
    assert [*table["time"]] == [*HOURS[[120, 121, 122, 121, 122, 123]]]
    assert_allclose(table["level_mean"], LEVEL[table["time"]], atol=0.5)
    assert run_command("forecast", given[0], "gauge.csv", *given[1:], "--origins", "soon") == 2

    assert run_command("simulate", *given, "--runs", 4) == 0
    table = READERS[suffix](f"out.{suffix}").reset_index()
    assert table.groupby("series").size().to_dict() == {f"run {n}": 3 for n in range(1, 5)}
    assert table["level"].nunique() == 12
    assert_allclose(table[["level", "level_state"]], LEVEL.iloc[-1], atol=1)
