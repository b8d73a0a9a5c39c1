"""Invented series, and quick ways to fit them."""

import numpy as np
import pandas as pd

from tests.support import fitted
from torchnpsem import NPSEM, LinearDynamics, impute

DAYS = pd.date_range("2023-02-01", periods=120, name="time")
QUICK_FLAGS = ("--dynamics", "linear", "--iterations", 1)


def shocks(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def wander(count, seed=0, memory=0.9):
    return pd.Series(shocks(count, seed)).ewm(alpha=1 - memory, adjust=False).mean().to_numpy() * 4


def swell(count, period):
    return np.sin(2 * np.pi * np.arange(count) / period)


def quick(y, covariates=None, **options):
    return fitted(y, covariates, 1, dynamics=LinearDynamics(), **options)


def quickly_filled(y, covariates=None, **options):
    return impute(y, covariates, model=NPSEM(LinearDynamics()), seed=0, **options)


TRUTH = pd.DataFrame({"east": 4 * swell(120, 30), "west": 60 + 4 * swell(120, 44)}, DAYS)
HOLES = pd.DataFrame({"east": np.arange(120) % 15 == 6, "west": np.arange(120) % 15 == 11}, DAYS)
GAPPY = (TRUTH + 0.1 * shocks(240).reshape(120, 2)).mask(HOLES)
