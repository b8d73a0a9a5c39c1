"""However one table is laid out, every method and the command take it alike."""

from functools import cache

import numpy as np
import pandas as pd
import polars
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.invented import quickly_filled, shocks, wander
from tests.support import hasty, run_command
from torchnpsem import NPSEM, LinearDynamics

# The clocks of both zones go back within these hours.
TIMES = pd.date_range("2023-10-28", periods=60, freq="h", tz="UTC")
LOST = np.isin(np.arange(60), [9, 10, 11, 31, 44])
VALUES = np.where(LOST, np.nan, 50 + wander(60) + 0.3 * shocks(60, 1))

ORDERS = {"forward": np.arange(60), "backward": np.arange(60)[::-1], "mixed": shocks(60).argsort()}
LAYOUTS = {
    "stamps": lambda times: {"when": times},
    "text": lambda times: {"when": times.map(pd.Timestamp.isoformat)},
    "date and clock": lambda t: {"date": t.strftime("%d.%m.%Y"), "clock": t.strftime("%R%z")},
    "parts": lambda times: {
        part: getattr(times.tz_convert("UTC"), part) for part in ("year", "month", "day", "hour")
    },
    "unix": lambda times: {"timestamp": times.as_unit("s").asi8},
}
CONTAINERS = {
    "columns": (lambda frame: frame, lambda found: found["level"]),
    "index": (lambda frame: frame.set_index(list(frame)[:-1]), lambda found: found["level"]),
    "polars": (polars.from_pandas, lambda found: found["level"]),
}
FILES = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "txt": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
}


@cache
def expected():
    return quickly_filled(VALUES)


def check(found):
    found = np.asarray(found, float)
    assert found[~LOST].tobytes() == VALUES[~LOST].tobytes()
    assert_allclose(found, expected(), rtol=1e-12)


@settings(max_examples=8)
@given(
    order=st.sampled_from(list(ORDERS)),
    zone=st.sampled_from(["UTC", "Europe/Paris", "Europe/Lisbon", "Asia/Kolkata"]),
    layout=st.sampled_from(list(LAYOUTS)),
    hole=st.sampled_from(["empty", "code", "absent"]),
    container=st.sampled_from(list(CONTAINERS)),
    suffix=st.sampled_from(list(FILES)),
)
def test_one_table_gives_one_fill(order, zone, layout, hole, container, suffix):
    values = np.where(LOST, -999.0, VALUES) if hole == "code" else VALUES
    frame = pd.DataFrame(LAYOUTS[layout](TIMES.tz_convert(zone)) | {"level": values})
    rows = ORDERS[order]
    wrapped, values_of = CONTAINERS[container]
    check(np.asarray(values_of(quickly_filled(wrapped(frame.iloc[rows]))))[rows.argsort()])
    FILES[suffix](frame.iloc[rows[~LOST[rows]] if hole == "absent" else rows], f"in.{suffix}")
    flags = ("--columns", "level", "--dynamics", "linear", "--out", "out.parquet")
    assert run_command("impute", f"in.{suffix}", *flags) == 0
    check(pd.read_parquet("out.parquet")["level"])


def results(y):
    model = NPSEM(LinearDynamics(), seasons=[24])
    model.fit(y, iterations=1, seed=0, progress=False)
    return model.Q, model.smooth(y, seed=0), model.forecast(y, 3, seed=0)


@cache
def of_the_clean_table():
    return results(pd.Series(VALUES, TIMES, name="level"))


@hasty
@settings(max_examples=12)
@given(
    order=st.sampled_from(list(ORDERS)),
    zone=st.sampled_from(["UTC", "Europe/Paris", "Asia/Kolkata"]),
    layout=st.sampled_from(list(LAYOUTS)),
    hole=st.sampled_from(["absent", "code", "empty"]),
    container=st.sampled_from(list(CONTAINERS)),
)
def test_one_table_gives_one_fit_smooth_and_forecast(order, zone, layout, hole, container):
    values = np.where(LOST, -999.0, VALUES) if hole == "code" else VALUES
    frame = pd.DataFrame(LAYOUTS[layout](TIMES.tz_convert(zone)) | {"level": values})
    rows = ORDERS[order][~LOST[ORDERS[order]]] if hole == "absent" else ORDERS[order]
    Q, smoothed, ahead = results(CONTAINERS[container][0](frame.iloc[rows]))
    clean = of_the_clean_table()
    assert_allclose(Q, clean[0], rtol=1e-9)
    assert_allclose(smoothed.mean, clean[1].mean[rows.copy()], rtol=1e-9)
    assert_allclose(
        smoothed.interval(observed=True)[0],
        clean[1].interval(observed=True)[0][rows.copy()],
        rtol=1e-9,
    )
    assert_allclose(ahead.mean, clean[2].mean, rtol=1e-9)
    assert list(pd.to_datetime(ahead.index, utc=True)) == list(clean[2].index)
