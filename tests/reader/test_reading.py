"""Steps, sequences, codes, covariates, and the files that must be refused."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torchnpsem import InputError, read_table
from torchnpsem.io.numbers import find_codes

NAN = np.nan


def read(text, columns="v", **options):
    Path("f.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table("f.csv", columns, quiet=True, **options)


def timed(times, values=None):
    values = range(1, len(times) + 1) if values is None else values
    return "time,v\n" + "".join(
        f"{time},{value}\n" for time, value in zip(times, values, strict=True)
    )


def hours(count, start="2024-01-01"):
    return list(pd.date_range(start, periods=count, freq="h"))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("v\n1\n\n3\n4\n", [1, NAN, 3, 4]),
        ("v\n1\n\n3\n\n4\n", [1, 3, 4]),
        ("v\n1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ('v\n1\n""\n3\n', [1, NAN, 3]),
        ("a,v\n-,-\n1,2\n   \n3,\uff14\n", [2, 4]),
        ("v,a\n#DIV/0!,1\n2,3\n4,5\n", [NAN, 2, 4]),
        ("v\nNaN\n2\n3\n", [NAN, 2, 3]),
        ("a,v\n1,2\n,\n\n3,4\n", [2, NAN, 4]),
        ("t,v\n0.0,1\n0.1,2\n0.4,3\n", [1, 2, NAN, NAN, 3]),
        ("T,v\n20.5,1\n19.0,2\n22.5,3\n21,4\n", [1, 2, 3, 4]),
        ("time,v\n23:59:58,1\n23:59:59,2\n00:00:01,3\n", [1, 2, NAN, 3]),
        ("month,v\n2024-01,1\n2024-02,2\n2024-03,3\n2024-05,4\n", [1, 2, 3, NAN, 4]),
        ('"a" "v"\n"1" 5 6\n"2" 5 7\n"3" 5 8\n', [6, 7, 8]),
        ("a;v\n1;1.234,5\n2;1.300\n3;\u22124,5\n", [1234.5, 1300, -4.5]),
        ("a,v\n1,1.5 m\n2,2 m\n3,\n", [1.5, 2, NAN]),
        ("a,v\n1,1.0D+01\n2,'2.5\n", [10, 2.5]),
        (timed(["2024-01-01 23:00", "2024-01-01 24:00", "2024-01-02 01:00"]), [1, 2, 3]),
        (
            timed(["2023-10-29 02:00 CEST", "2023-10-29 02:00 CET", "2023-10-29 03:00 CET"]),
            [1, 2, 3],
        ),
        (timed(["13/01/2024 23:00", "14/01/2024", "14/01/2024 01:00"]), [1, 2, 3]),
    ],
)
def test_small_files(text, values):
    assert_allclose(read(text).frame["v"], values)


def test_a_very_long_break_starts_a_sequence_and_a_short_one_is_a_gap():
    table = read(timed(hours(50) + hours(50, "2024-01-05") + hours(30, "2024-09-01 00:20")))
    assert [len(part) for part in table.sequences] == [146, 30]
    assert table.sequences[1].index[0] == pd.Timestamp("2024-09-01 00:20")


def test_a_mistyped_year_allocates_nothing_and_is_pointed_out():
    table = read(timed([*hours(50), "2124-01-02 05:00:00"]))
    assert len(table.frame) == 51
    assert any("2124" in notice and "mistyped" in notice for notice in table.notices)


def test_the_step_is_that_of_the_column_s_values():
    table = read(timed(hours(12), [1, "", "", 2, "", "", "", "", "", 3, "", ""]))
    assert table.step == "3h"
    assert_allclose(table.frame["v"], [1, 2, NAN, 3])


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        (
            timed(["01/02/2024", "02/02/2024", "04/02/2024"]),
            "--day-first or --month-first",
            {"day_first": True},
            [1, 2, NAN, 3],
        ),
        (timed(hours(3) + hours(1)), "two values.*--duplicates", {"duplicates": "last"}, [4, 2, 3]),
        ('a,v\n1,"1,234"\n2,"2,500"\n', "--decimal", {"decimal": ","}, [1.234, 2.5]),
        (
            timed(hours(4), [1, 2, "ERR", 4]),
            "'ERR' on line 4.*--missing",
            {"missing": "ERR"},
            [1, 2, NAN, 4],
        ),
        (timed(hours(3), [1, "inf", 3]), "infinite.*line 3", {"missing": "inf"}, [1, NAN, 3]),
        (timed(["wk 1", "wk 2", "wk 3"]), "--time none", {"time": "none"}, [1, 2, 3]),
        (
            timed(
                [
                    f"2024-01-01 {clock}"
                    for clock in ("00:00:01", "00:00:08", "00:17:00", "00:59:13", "01:03:00")
                ]
            ),
            "--every",
            {"every": "1h"},
            [2.5, 5],
        ),
    ],
)
def test_two_readings_stop_until_a_flag_settles_them(text, message, options, values):
    with pytest.raises(InputError, match=message):
        read(text)
    assert_allclose(read(text, **options).frame["v"], values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,v\n", "No rows of numbers"),
        (bytes(range(256)) * 9, "not text"),
        ("<!DOCTYPE html><p>404</p>", "web page"),
        (b"PK\x03\x04 cut short", "cannot be unpacked"),
        (b"PAR1 cut short", "cannot be read"),
        (b"\x89HDF cut short", "cannot be read"),
        ("time,hs\n1,2\n2,3\n", "no column 'v'.*'hs'"),
        ("v,a\nabout 2,1\n2,3\n4,5\n", "'about 2' on line 2"),
        (timed(["2024-01-O1 00:00", *hours(3)]), "Line 2 has values"),
        ("v,v\n1,2\n2,3\n", "2 columns match"),
        (timed(hours(4), [1, "2,5", 3, 4]), "Line 3 has more cells"),
        (timed([*hours(3), "2024-02-30 03:00", *hours(3, "2024-01-02")]), "Line 5 has values"),
        (timed(["2024-01-01 00:00Z", "2024-01-01 01:00", "2024-01-01 02:00Z"]), "zone"),
        ("v" + ",a" * 20_000 + "\n1" + ",2" * 20_000, "number of columns"),
    ],
    ids=range(15),
)
def test_unusable_files_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_limit_on_the_grid():
    with pytest.raises(InputError, match=r"number of steps.*limit"):
        read(timed(hours(100)), every="1ms")


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match=r"pip install .*\[netcdf\]"):
        read(b"CDF\x01")


@pytest.mark.parametrize(
    ("values", "extra", "codes"),
    [
        (np.arange(361), [99, 999], [999]),
        (np.arange(20, 100), [99] * 30, []),
        (np.arange(999, 1030, 0.5), [999, 9999], [9999]),
        (np.arange(0.3, 5, 0.01), [99, -99.9, -9999, 1e35], [-9999, -99.9, 99, 1e35]),
        (np.arange(2, 1500), [-200] * 3, [-200]),
        (np.arange(-260, -100), [-200] * 9, []),
        (np.arange(24, -1, -1), [-1] * 9, []),  # reached gradually
        (np.arange(25), [-1] * 9, [-1]),
        ([0, 1], [-1] * 9, []),
        (np.arange(0.3, 5, 0.01), [-1] * 9, [-1]),
        (np.arange(0.3, 5, 0.01), [9, 17.3], []),
        ([*range(12), 20, 28, 40], [99], []),
        ([], [99.0] * 9, [99]),
    ],
)
def test_codes_are_told_from_true_values(values, extra, codes):
    assert sorted(find_codes(np.r_[values, extra].astype(float), "v", lambda _: None)) == codes


def test_given_codes_overrule_the_inferred_ones():
    text = timed(hours(6), [1.5, 2.5, -999, 0, 2.25, 1.75])
    assert_allclose(read(text).frame["v"][2:4], [NAN, 0])
    assert_allclose(read(text, missing=0).frame["v"][2:4], [-999, NAN])


def test_covariates_are_joined_on_time_and_their_holes_filled():
    Path("z.csv").write_text("when;z\n2024-01-01 00:00;0\n2024-01-01 02:00;\n2024-01-01 04:00;8\n")
    table = read(timed(hours(6)), covariates="z", covariates_file="z.csv")
    assert_allclose(table.covariates[0]["z"], [0, 2, 4, 6, 8, 8])
    assert "filled 4 of 6 steps" in table.notices[-1]
    with pytest.raises(InputError, match="no value near 6 steps"):
        read(timed(hours(6, "2025-01-01")), covariates="z", covariates_file="z.csv")


def test_a_sheet_is_chosen_where_two_would_do():
    with pd.ExcelWriter("book.xlsx") as book:
        for year in (2023, 2024):
            pd.DataFrame({"v": [year] * 3}).to_excel(book, sheet_name=str(year), index=False)
    with pytest.raises(InputError, match="--sheet"):
        read_table("book.xlsx", "v")
    assert read_table("book.xlsx", "v", sheet="2024").frame["v"].tolist() == [2024] * 3


def test_limits_are_read_beside_an_empty_column():
    Path("lab.csv").write_text(
        "day,lead,tin\n2024-01-01,<0.5,\n2024-01-02,0.7,\n2024-01-03,< 0.2,\n"
    )
    (y,) = read_table("lab.csv", ["lead", "tin"], below_limit="censored").sequences
    assert y["lead"].tolist() == [0.5, 0.7, 0.2]
    assert y.attrs["torchnpsem.censored"].sides["lead"].tolist() == [-1, 0, -1]
