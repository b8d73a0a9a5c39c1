"""The files of format 4 are never regenerated: every release must read them as they are."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from tests.formats.test_formats_1_and_2 import FORMAT_1, check_as_it_was
from tests.support import hasty, same_state
from torchnpsem import NPSEM, LinearDynamics

FOLDER = FORMAT_1.with_name("4")
KINDS = {
    "default": NPSEM,
    "factors": lambda: NPSEM(LinearDynamics(), order=2, seasons=[24], rank=1, drift=True),
    "drift_under_H": lambda: NPSEM(LinearDynamics(), H=[[1.0], [0.5]], drift=True),
    "decoder": lambda: NPSEM(LinearDynamics(), state_dim=1, decoder="linear"),
}


def series(kind):
    record = np.load(FOLDER / "expected.npz")
    y = pd.DataFrame(record["y"], pd.date_range("2024-01-01", periods=240, freq="h"), ["a", "b"])
    return y[["a"]] if kind == "default" else y, record["z"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_smooths_and_filters_to_the_means_that_it_did(kind):
    model, record = NPSEM.load(FOLDER / f"{kind}_model.pt"), np.load(FOLDER / "expected.npz")
    assert_allclose(model.R.diagonal(), record[f"{kind}_R"], rtol=1e-6)
    check_as_it_was(model, *series(kind), lambda call: record[f"{kind}_{call}"])


@hasty
@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_goes_on(kind):
    shutil.copy(FOLDER / f"{kind}_checkpoint.pt", "run.pt")
    history = KINDS[kind]().fit(*series(kind), iterations=3, checkpoint="run.pt", progress=False)
    assert_allclose(history.R[1].diagonal(), np.load(FOLDER / "expected.npz")[f"{kind}_history"])


def test_a_checkpoint_of_a_start_goes_on_under_its_seed():
    shutil.copy(FOLDER / "default_start.pt", "run.pt")
    history = NPSEM().fit(*series("default"), iterations=1, checkpoint="run.pt", progress=False)
    assert (len(history), history.seed) == (1, 5)


def test_a_stream_goes_on():
    (y, z), model = series("default"), NPSEM.load(FOLDER / "default_model.pt")
    stream = model.stream(resume=FOLDER / "default_stream.pt")
    means = [stream.update(y.iloc[t], z[t]).mean for t in range(50, 60)]
    mean, std = np.load(FOLDER / "expected.npz")["default_filter"][:, 50:60]
    assert (abs(np.array(means) - mean) < 0.1 * std).all()


def test_a_bare_state_dict_of_format_3_loads_inside_another_module():
    path, holder = FORMAT_1.with_name("3") / "default_model.pt", torch.nn.Sequential(NPSEM())
    state = torch.load(path, weights_only=True)["state"]
    holder.load_state_dict({f"0.{key}": value for key, value in state.items()})
    assert same_state(holder[0], NPSEM.load(path))
