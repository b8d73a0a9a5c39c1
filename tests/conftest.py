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
from torchnpsem.runtime import effort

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


if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this as it is imported.


def pytest_collection_finish():
    gc.freeze()  # Otherwise each collection walks through all that the imports have made.


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def at_its_effort(request):
    """Shared fits are made before this, and so at the shipped effort."""
    marked = request.node.get_closest_marker("effort")
    with effort(*marked.args if marked else [1]):
        yield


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
