import os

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
