"""Every call of a model on one core, for five kinds of model, beside JAX and statsmodels."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from study.known_maps import TASKS, simulated
from study.runner import Study
from study.timing import keep_to_one_core, seconds_of
from torchnpsem import NPSEM, NeuralDynamics

LORENZ, PERIOD, AHEAD, JAX_PARTICLES = TASKS["Lorenz-63"], 24, 20, 256
Calls = dict[str, Callable[[], object]]


def origins_of(y: np.ndarray) -> np.ndarray:
    return np.linspace(len(y) // 10, len(y), 50, dtype=int)


def calls_on(model: NPSEM, y: np.ndarray) -> Calls:
    def stream() -> None:
        live = model.stream(seed=0)
        for row in y:
            live.update(row)

    return {
        "smooth": partial(model.smooth, y, seed=0),
        "filter": partial(model.filter, y, seed=0),
        "log_likelihood": partial(model.log_likelihood, y, seed=0),
        "stream": stream,
        "simulate": partial(model.simulate, len(y), seed=0),
        "forecast": partial(model.forecast, y, AHEAD, seed=0),
        "50 origins": partial(model.forecast, y, AHEAD, origins=origins_of(y), seed=0),
    }


def seasonal(steps: int) -> np.ndarray:
    shocks, walk, noise = np.random.default_rng(5).standard_normal((3, steps))
    season = 2 * np.sin(2 * np.pi * np.arange(steps) / PERIOD)
    y = season + lfilter([0.3], [1, -1.4, 0.65], shocks) + 0.08 * walk.cumsum() + 0.25 * noise
    return y[:, None]


def network_of_sensors(steps: int) -> np.ndarray:
    rng = np.random.default_rng(5)
    factors = lfilter([0.5], [1, -0.9], rng.standard_normal((steps, 4)), axis=0)
    return factors @ rng.standard_normal((4, 30)) + 0.5 * rng.standard_normal((steps, 30))


def in_statsmodels(y: np.ndarray) -> Calls:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    season = {"period": PERIOD, "harmonics": 1}
    on = partial(UnobservedComponents, level="llevel", autoregressive=2, freq_seasonal=[season])
    fitted = on(y).fit(disp=False)

    def filtered(part: np.ndarray):
        return on(part).filter(fitted.params, cov_type="none")

    def stream() -> None:
        live = filtered(y[:1])
        for row in y[1:]:
            live = live.extend(row)

    def forecasts(origins: np.ndarray) -> None:
        live = filtered(y[: origins[0]])
        for first, end in zip(origins, [*origins[1:], None], strict=True):
            live.get_forecast(AHEAD).conf_int()
            live = live.extend(y[first:end]) if end and end > first else live

    return {
        "smooth": lambda: on(y).smooth(fitted.params, cov_type="none"),
        "filter": partial(filtered, y),
        "log_likelihood": lambda: on(y).loglike(fitted.params),
        "stream": stream,
        "simulate": partial(fitted.simulate, len(y)),
        "forecast": partial(forecasts, np.array([len(y)])),
        "50 origins": partial(forecasts, origins_of(y)),
    }


def in_jax(y: np.ndarray) -> Calls:
    from study import jax_peers

    ways = {
        "smooth": (jax_peers.plain, JAX_PARTICLES // 2),
        "filter": (jax_peers.filtered, JAX_PARTICLES),
    }
    return {
        name: partial(jax_peers.compiled(way, LORENZ.m, LORENZ.q, LORENZ.r, count), y[None], 0)
        for name, (way, count) in ways.items()
    }


def every_call(study: Study) -> pd.DataFrame:
    """In seconds: the best of four, of which the first compiles."""
    keep_to_one_core(study)
    steps, rows = study.steps(1000), {}
    lorenz = simulated(LORENZ, steps, 5)[1][0]
    models = {
        "Lorenz-63, its equations": (NPSEM(LORENZ.dynamics(), Q=LORENZ.q, R=LORENZ.r), lorenz),
        "Lorenz-63, default": (NPSEM(), lorenz),
        "Lorenz-63, network": (NPSEM(NeuralDynamics()), lorenz),
        "seasonal": (NPSEM(), seasonal(steps)),
        "30 columns": (NPSEM(), network_of_sensors(steps)),
    }
    for name, (model, y) in models.items():
        model.to(study.device).fit(y, seed=0, progress=False)
        rows[name] = calls_on(model, y)
    rows |= {"JAX, Lorenz-63": in_jax(lorenz)} if find_spec("jax") else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="statsmodels")
        rows["statsmodels, seasonal"] = in_statsmodels(seasonal(steps))
        timed = {
            name: {call: seconds_of(run, 4) for call, run in calls.items()}
            for name, calls in rows.items()
        }
    return pd.DataFrame(timed).T
