import gc
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, settings

from tests.support import sinus_data
from torchnpsem import NPSEM

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Test processes run side by side, and their subprocesses inherit this.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.mps.is_available()


def pytest_collection_finish():
    gc.freeze()  # Otherwise each collection walks through all that the imports have made.


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def sinus_model():
    """Shared between tests: copy it before changing it."""
    model = NPSEM()
    model.fit(sinus_data(600)[1], iterations=40, seed=0, progress=False)
    return model


@pytest.fixture
def buoy_file(in_scratch_folder):
    """Invented values, in the layout that the guide speaks of."""
    rng, height = np.random.default_rng(0), 0.0
    lines = ["#YY  MM DD hh mm WSPD  WVHT", "#yr  mo dy hr mn  m/s     m"]
    for n, time in enumerate(pd.date_range("2024-05-01", periods=150, freq="h")):
        wind = 6 + 3 * np.sin(n / 9)
        height = 0.7 * height + 0.02 * wind + 0.05 * rng.normal()
        seen = 99 if n % 40 in (5, 6, 7) else np.exp(height + 0.05 * rng.normal())
        lines.append(f"{time:%Y %m %d %H %M} {wind:4.1f} {seen:5.2f}")
    Path("buoy.txt").write_text("\n".join(lines))


# Each operation passes through Python on the simulated device, and repeating one shows nothing new.
FEWER_REPEATS = {
    "inference.prediction.FORECAST_PARTICLES": 200,
    "inference.prediction.SHORTEST_RUN_UP": 5,
    "fitting.finish.DECISIVE_LEAD": -np.inf,
    "fitting.linear.MOST_EVALUATIONS": 2,
    "fitting.select.PILOT_ITERATIONS": 1,
    "fitting.finish.STRENGTHS": (0.7,),
    "inference.chain.SCORING_WARM_UP": 1,
    "fitting.starts.growth.GROWTH_ITERATIONS": 2,
    "fitting.drifting.learning.FIRST_PASSES": 1,
    "fitting.drifting.learning.LATER_PASSES": 1,
    "dynamics.fold_networks.FIRST_FOLD_STEPS": 10,
    "dynamics.fold_networks.LATER_FOLD_STEPS": 10,
    "dynamics.conv.STENCIL_STEPS": 1,
    "dynamics.neural.LAST_EFFORT": 1,
    "dynamics.written.MAP_FIRST_AND_LAST_STEPS": 2,
    "dynamics.written.LESSON_STEPS": 10,
    "fitting.select.START_ITERATIONS": 2,
    "fitting.starts.shared.SHARED_GROWTH": 1,
    "fitting.parts.shared.POWER_STEPS": 4,
    "fitting.drifting.together.SCOUTING_PASSES": 1,
    "fitting.starts.decoded.DECODER_ROUNDS": 1,
    "inference.decoded.SITE_ROUNDS": 1,
    "fitting.batches.START_ITERATIONS": 1,
}


@pytest.fixture
def fewer_repeats(monkeypatch):
    for name, value in FEWER_REPEATS.items():
        monkeypatch.setattr(f"torchnpsem.{name}", value)
