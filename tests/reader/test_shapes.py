"""A table is found by its shape. All files are invented, in forms that agencies use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from torchnpsem import read_table

COUNT = 144
VALUES = (12 + 5 * np.cos(np.arange(COUNT) / 7) + np.arange(COUNT) % 3 / 10).round(1)
LOST = np.arange(COUNT) % 13 == 5
GAPPY = np.where(LOST, np.nan, VALUES)
HOURS = pd.date_range("2021-06-01", periods=COUNT, freq="h")
QUARTER_HOURS = pd.date_range("2021-12-31 00:15", periods=COUNT, freq="15min")
DAYS = pd.date_range("2021-01-01", periods=COUNT)
MONTHS = pd.date_range("1995-01-01", periods=COUNT, freq="MS")
YEAR = pd.date_range("2001-01-01 01:00", periods=8760, freq="h")
MONDAYS = pd.date_range("2013-06-03", periods=COUNT, freq="7D")
QUARTERS = pd.date_range("1995-01-01", periods=COUNT, freq="QS")
SLOW = (2 + np.arange(COUNT) // 12 / 100).round(2)


def lines(form, times, values=VALUES):
    return "".join(form.format(t=t, v=v) + "\n" for t, v in zip(times, values, strict=True))


def marked(mark, values=VALUES):
    return [mark if lost else str(value) for lost, value in zip(LOST, values, strict=True)]


def in_rows(firsts, width, separator=",", cells=VALUES, last=""):
    rows = np.array(cells, str).reshape(-1, width)
    return "".join(
        separator.join([first, *row]) + last + "\n" for first, row in zip(firsts, rows, strict=True)
    )


def day_and_clock(time):
    """Midnight closes the day before."""
    before = time - pd.Timedelta("1s")
    return before.day_of_year, 100 * time.hour + time.minute or 2400


def typical_year():
    ends = YEAR - pd.Timedelta("1h")
    years = np.array([1989, 1996, 1984, 2003, 1991, 1991, 1987, 1999, 1990, 1985, 2001, 1994])
    settings = "PLACE,Lakeside,,,47.1,8.3\nDESIGN,1,Winter," + ",".join(map(str, VALUES[:30]))
    return f"{settings}\nREMARKS,none\n" + "".join(
        f"{years[t.month - 1]},{t.month},{t.day},{t.hour + 1},60,?9?9E0,{v},3.5,71\n"
        for t, v in zip(ends, np.resize(VALUES, 8760), strict=True)
    )


RECORDS = [
    {"at": t.isoformat(), "reading": {"level": None if lost else v}}
    for t, v, lost in zip(HOURS, VALUES, LOST, strict=True)
]
# By name: the text, the column, its values and their times.
FILES = {
    "a clock under a zone's name": (
        "Year,DOY,MST,Air [C]\n"
        + lines("{t.year},{t.day_of_year},{t.hour}{t.minute:02},{v}", QUARTER_HOURS),
        "Air [C]",
        VALUES,
        QUARTER_HOURS,
    ),
    "the year in a line of codes": (
        "81234\t2021\t1000\t0\n"
        + lines("{t[0]}\t{t[1]}\t{v}\t11", map(day_and_clock, QUARTER_HOURS)),
        "column3",
        VALUES,
        QUARTER_HOURS,
    ),
    "a typical year": (typical_year(), "column7", np.resize(VALUES, 8760), YEAR),
    "decimal years": (
        "NOTE Ice of an invented glacier\nNOTE\nNOTE 1 time\nNOTE 2 mass\nNOTE end\n"
        + lines("{t:.2f} {v} 0.5", (1995 + (np.arange(COUNT) + 0.5) / 12)[~LOST], VALUES[~LOST]),
        "column2",
        GAPPY,
        MONTHS,
    ),
    "decimal years from the month's start": (
        "year,v\n" + lines("{t:.3f},{v}", 1995 + np.arange(COUNT) / 12),
        "v",
        VALUES,
        MONTHS,
    ),
    "dots in a slow column": (
        "DATE,RATE\n" + lines("{t:%F},{v}", DAYS, marked(".", SLOW)),
        "RATE",
        np.where(LOST, np.nan, SLOW),
        DAYS,
    ),
    "months across, with means": (
        "Anomalies\nYear,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,J-D,DJF\n"
        + in_rows(map(str, range(1995, 2007)), 12, ",", marked("***", SLOW), ",.5,***"),
        "value",
        np.where(LOST, np.nan, SLOW),
        MONTHS,
    ),
    "hours across": (
        "date,"
        + ",".join(f"H{hour:02}" for hour in range(24))
        + "\n"
        + in_rows(HOURS[::24].strftime("%F"), 24),
        "value",
        VALUES,
        HOURS,
    ),
    "days across": (
        "yr,mo,"
        + ",".join(map(str, range(1, 32)))
        + "\n"
        + in_rows(["2021,1", "2021,2", "2021,3"], 31, ",", np.insert(VALUES[:90], 59, [-99] * 3)),
        "value",
        VALUES[:90],
        DAYS[:90],
    ),
    "months along the top": (
        "kind,place\\PERIOD\t"
        + "\t".join(MONTHS.strftime("%Y-%m "))
        + "\n"
        + in_rows(["A,AA", "A,BB"], COUNT, "\t", [*marked(": c"), *(f"{v} p" for v in SLOW)]),
        "A,AA",
        GAPPY,
        MONTHS,
    ),
    "quarters along the top": (
        "Title\n\nCountry,Code,"
        + ",".join(f"{1995 + q // 4}Q{q % 4 + 1}" for q in range(COUNT))
        + "\n"
        + in_rows(["Northland,NOR"], COUNT),
        "Northland",
        VALUES,
        QUARTERS,
    ),
    "years along the top": (
        "Country,Item,"
        + ",".join(map(str, range(1950, 2022)))
        + ",\n"
        + in_rows(["Northland,wheat", "Southland,wheat"], 72, last=","),
        "Southland",
        VALUES[72:],
        pd.Index(range(1950, 2022)),
    ),
    "settings behind marks": (
        "#well;No. 8\n#unit;m\n#Timestamp;Value;Quality\n"
        + lines("{t:%FT%T};{v};200", HOURS, marked("---", SLOW)),
        "Value",
        np.where(LOST, np.nan, SLOW),
        HOURS,
    ),
    "settings in sections": (
        f"[Channel]\n  Range    =20.0  m\n\n[Data]\n{COUNT}\n"
        + lines("{t:%Y/%m/%d %T}.0   {v:.3f}   8.250", HOURS)
        + "END OF FILE\n",
        "column3",
        VALUES,
        HOURS,
    ),
    "a day under a long name": (
        "year,month,date_of_month,day_of_week,births\n"
        + lines("{t.year},{t.month},{t.day},{t:%u},{v}", DAYS),
        "births",
        VALUES,
        DAYS,
    ),
    "a clock that was measured": (
        "Date,Wind,When\n"
        + lines(
            "{t:%F},{v},{t:%R}", DAYS + pd.to_timedelta(np.arange(COUNT) ** 2 * 37 % 1440, "min")
        ),
        "Wind",
        VALUES,
        DAYS,
    ),
    "words for missing": (
        "entity,state,changed\n" + lines("hall,{v},{t:%FT%T}", HOURS, marked("unavailable")),
        "state",
        GAPPY,
        HOURS,
    ),
    **{
        f"packed as {form}": ("date,v\n" + lines(f"{{t:{form}}},{{v}}", times), "v", VALUES, times)
        for form, times in {
            "%Y%m": MONTHS,
            "%Y.%m": MONTHS,
            "%G%V": MONDAYS,
            "%Y%j": DAYS + pd.Timedelta("300D"),
            "%y%m%d": DAYS,
            "%d%m%Y": DAYS,
            "%m%d%y": DAYS,
        }.items()
    },
    "a counter that could be a date": (
        "time,v\n" + lines("{t},{v}", range(200101, 200245)),
        "v",
        VALUES,
        pd.Index(range(200101, 200245)),
    ),
    "a packed clock alone": (
        "time,v\n" + lines("{t:%H%M},{v}", pd.date_range("2021", periods=COUNT, freq="5min")),
        "v",
        VALUES,
        pd.Index(300 * np.arange(COUNT)),
    ),
    "packed dates behind a station's place": (
        "POSTE;NOM;LAT;AAAAMMJJHH;T\n" + lines("2907;CAP;48.4;{t:%Y%m%d%H};{v}", HOURS),
        "T",
        VALUES,
        HOURS,
    ),
    "weeks": ("year,week,v\n" + lines("{t:%G,%V},{v}", MONDAYS), "v", VALUES, MONDAYS),
    "weeks that begin on Sunday": (
        "YEAR,WEEK,v\n"
        + lines(
            "{t[0]},{t[1]},{v}",
            [(t.year, (t.day_of_year + 6) // 7) for t in MONDAYS + pd.Timedelta("2D")],
        ),
        "v",
        VALUES,
        MONDAYS - pd.Timedelta("1D"),
    ),
    "quarters": (
        "Year,Quarter,v\n" + lines("{t.year},Q{t.quarter},{v}", QUARTERS),
        "v",
        VALUES,
        QUARTERS,
    ),
    "modified Julian days": (
        "MJD,v\n" + lines("{t:.6f},{v}", HOURS.to_julian_date() - 2400000.5),
        "v",
        VALUES,
        HOURS,
    ),
    "a packed clock with its zone": (
        "Data;Hora;v\n" + lines("{t:%Y/%m/%d;%H%M} UTC;{v}", HOURS),
        "v",
        VALUES,
        HOURS.tz_localize("UTC"),
    ),
    "months across, with no names": (
        " 1995 2006\n"
        + in_rows(map(str, range(1995, 2007)), 12, "  ", marked("-99.99"))
        + "  -99.99\n An invented index, base 1991 2020\n",
        "value",
        GAPPY,
        MONTHS,
    ),
    **{
        f"JSON by {orient}": (
            pd.DataFrame({"air": GAPPY}, HOURS).to_json(orient=orient, date_format="iso"),
            "air",
            GAPPY,
            HOURS,
        )
        for orient in ("columns", "index", "split")
    },
    "JSON lines": ("\n".join(map(json.dumps, RECORDS)), "reading.level", GAPPY, HOURS),
    "JSON records": (
        json.dumps({"n": 1, "data": RECORDS}, indent=1),
        "reading.level",
        GAPPY,
        HOURS,
    ),
    "JSON columns": (
        json.dumps({"hourly": {"time": list(HOURS.strftime("%FT%R")), "air": VALUES.tolist()}}),
        "air",
        VALUES,
        HOURS,
    ),
    "a legend as wide as the rows": (
        "Legend\n\nFF  : wind (0=calm, 1=light, 2=fresh, 3=gale) / Wind\nT : air\n\n"
        "# STN,YYYYMMDD,HH,    T\n\n" + lines(" 12,{t:%Y%m%d},{t.hour:>2},{v:>5}", HOURS),
        "T",
        VALUES,
        HOURS,
    ),
    "a remark as wide as the rows": (
        f"#A\tprobe\n#B\tSamples:\t{COUNT}\t{HOURS[0]}\n" + lines("7\t{t}\t{v}\t2.5", HOURS),
        "column3",
        VALUES,
        HOURS,
    ),
    "periods": (
        "span;kWh\n" + lines("{t:%FT%T}/{t:%FT%H}:59:59;{v}", HOURS),
        "kWh",
        VALUES,
        HOURS,
    ),
    "periods, day first": (
        "span,MW\n" + lines("{t:%d.%m.%Y %R} - {t:%d.%m.%Y} 23:59,{v}", DAYS),
        "MW",
        VALUES,
        DAYS,
    ),
    "hours from and to": (
        "day,hours,MW\n"
        + lines("{t[0]:%F},{t[0]:%R}-{t[1]:%R},{v}", zip(HOURS, HOURS.shift(1), strict=True)),
        "MW",
        VALUES,
        HOURS,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_read_without_flags(name):
    text, column, values, times = FILES[name]
    Path("download").write_text(text)
    for asked in (None, [column]):
        (frame,) = read_table("download", asked, quiet=True).sequences
        assert list(frame.index) == list(times)
        assert_allclose(frame[column], values)


@pytest.mark.parametrize(
    "odd", ["", "# serviced\n", "\n", "time,level,remark\n", '2021-05-31 23:00,,"a\nb"\n']
)
def test_a_file_that_is_parsed_in_pieces_reads_as_a_whole_one(odd):
    remark = "ok" * (2**22 // len(HOURS))  # 8 MB in all
    rows = lines("{t:%F %R},{v}," + remark, HOURS, marked("")).splitlines(keepends=True)
    Path("long.csv").write_text("".join(["time,level,remark\n", *rows[:70], odd, *rows[70:]]))
    found = read_table("long.csv", "level").frame["level"].loc[HOURS[0] :]
    assert list(found.index) == list(HOURS)
    assert np.array_equal(found, GAPPY, equal_nan=True)


def test_stations_keep_their_spelling():
    sites = ("007", "1.1", "1.10")
    rows = (lines(f"{{t}},{site},{{v}}", DAYS, VALUES + n) for n, site in enumerate(sites))
    Path("long.csv").write_text("time,station,level\n" + "".join(rows))
    assert read_table("long.csv", "level", by="station").labels == list(sites)
    for asked, shift in (("1.10", 2), ("007", 0), ("7", 0)):
        found = read_table("long.csv", "level", where={"station": asked})
        assert_allclose(found.frame["level"], VALUES + shift)


def test_a_rule_with_nothing_to_merge_is_told():
    Path("rain.csv").write_text("time,rain\n" + lines("{t},{v}", DAYS))
    assert "--how has nothing to merge" in read_table("rain.csv", how="sum").notices[-1]
