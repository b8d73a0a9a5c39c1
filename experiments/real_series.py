"""Twelve real series: fill hidden stretches, and forecast, with default settings."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from study.runner import Study, parse
from study.timing import yardstick
from torchnpsem import NPSEM


class Protocol(NamedTuple):
    columns: list[str]
    gaps: tuple[int, int, int]
    covariates: tuple[str, ...] = ()
    logs: tuple[str, ...] = ()
    cycle: int | None = None  # in steps, for the naive forecast; None is not forecast


AIR = ["CO(GT)", "NOx(GT)", "NO2(GT)", "PT08.S1(CO)", "PT08.S5(O3)", "T"]
SERIES = {
    "tide": Protocol(["level_m"], (48, 12, 3), cycle=25),
    "temperature": Protocol(["airtemp_degC"], (48, 12, 3), cycle=24),
    "flux": Protocol(["NEE"], (48, 12, 3), ("Rg", "Tair", "VPD")),
    "river": Protocol(["Q"], (30, 10, 3), ("Prec", "tmean"), ("Q",)),
    "laser": Protocol(["intensity"], (30, 10, 3), cycle=8),
    "pulse": Protocol(["ppg"], (40, 15, 5), cycle=102),
    "ammonium": Protocol(["nh4"], (72, 24, 6), cycle=144),
    "co2": Protocol(["co2"], (36, 12, 3), cycle=52),
    "sunspots": Protocol(["sunspots"], (36, 12, 3), cycle=132),
    "waves": Protocol(["Hs"], (48, 12, 3), ("Hs_exposed",), ("Hs", "Hs_exposed")),
    "air": Protocol(AIR, (48, 12, 3)),
    "silverbox": Protocol(["y"], (60, 20, 5), ("u",)),
}
HIDDEN_SHARE, MARGIN, ORIGINS = 0.15, 3, 20


def load(study: Study, series: str) -> tuple[pd.DataFrame, np.ndarray | None]:
    protocol, table = SERIES[series], pd.read_csv(study.data / "series" / f"{series}.csv")
    table = table.assign(**{name: np.log(table[name]) for name in protocol.logs})
    table = table[: 400 if study.tiny else None]
    known = table[list(protocol.covariates)].interpolate(limit_direction="both")
    return table[protocol.columns].astype(float), known.to_numpy() if known.size else None


def stretches(shape: tuple[int, int], lengths: tuple[int, ...], seed: int) -> np.ndarray:
    """Each length of gap hides an equal share of a column. No two gaps touch."""
    rng, mask = np.random.default_rng(seed), np.zeros(shape, bool)
    for column, length in ((column, length) for column in mask.T for length in lengths):
        places = rng.permutation(np.arange(length + 5, len(mask) - 2 * length - 5))
        free = (at for at in places if not column[at - MARGIN : at + length + MARGIN].any())
        count = max(round(HIDDEN_SHARE * len(mask) / len(lengths) / length), 1)
        for _, at in zip(range(count), free, strict=False):
            column[at : at + length] = True
    return mask


def scaled_rmse(misses: np.ndarray, y: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean(np.nanmean(misses**2, 0) / y.var(ddof=0).to_numpy())))


def covered(posterior, values: np.ndarray) -> np.ndarray:
    """One where the 95% band of a measurement holds the value, and NaN where there is none."""
    lower, upper = (end.numpy() for end in posterior.interval(0.95, observed=True))
    return np.where(np.isnan(values), np.nan, (lower <= values) & (values <= upper))


def fill(study: Study, log_dir: Path, series: str, seed: int) -> dict:
    (y, z), model = load(study, series), NPSEM()
    mask = stretches(y.shape, SERIES[series].gaps, seed)
    gappy, hidden = y.mask(mask), y.where(mask).to_numpy()
    unit, began = yardstick(100 if study.tiny else 2000), time.perf_counter()
    model.fit(gappy.to_numpy(), z, iterations=study.default_iterations, seed=0, progress=False)
    posterior = model.smooth(gappy.to_numpy(), z, seed=0)
    misses, cost = posterior.mean.numpy() - hidden, (time.perf_counter() - began) / unit
    return {
        "error": scaled_rmse(misses, y),
        "lines": scaled_rmse(gappy.interpolate(limit_direction="both").to_numpy() - hidden, y),
        "coverage": float(np.nanmean(covered(posterior, hidden))),
        "yardsticks": cost,
    }


def forecast(study: Study, log_dir: Path, series: str) -> dict:
    (y, _), protocol, model = load(study, series), SERIES[series], NPSEM()
    values, steps, fitted = y.to_numpy(), protocol.gaps[0], len(y) * 4 // 5
    model.fit(values[:fitted], iterations=study.default_iterations, seed=0, progress=False)
    rows = []
    for origin in np.linspace(fitted, len(y) - steps, 2 if study.tiny else ORIGINS).astype(int):
        ahead, truth = model.forecast(values[:origin], steps, seed=0), values[origin:][:steps]
        naive = np.resize(y[:origin].ffill().to_numpy()[-protocol.cycle :], (steps, 1))
        rows.append([ahead.mean.numpy() - truth, covered(ahead, truth), naive - truth])
    misses, inside, naive = np.concatenate(rows, 1)
    return {
        "error": scaled_rmse(misses, y),
        "seasonal naive": scaled_rmse(naive, y),
        "coverage": float(np.nanmean(inside)),
    }


def main(argv: list[str] | None = None) -> None:
    study = parse(__doc__, 3, argv)
    names = study.chosen(list(SERIES))[: 1 if study.tiny else None]
    runs = study.run_grid(fill, series=names, seed=range(study.repetitions))
    study.write_table("real_series", runs.drop(columns="seed").groupby("series", sort=False).mean())
    if cyclic := [name for name in names if SERIES[name].cycle]:
        table = study.run_grid(forecast, series=cyclic).set_index("series")
        study.write_table("real_forecasts", table)


if __name__ == "__main__":
    main()
