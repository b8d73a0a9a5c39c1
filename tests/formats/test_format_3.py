"""The files of format 3 are never regenerated: every release must read them as they are."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.formats.test_formats_1_and_2 import FORMAT_1, check_as_it_was
from torchnpsem import NPSEM, LinearDynamics

FOLDER = FORMAT_1.with_name("3")
KINDS = {
    "default": NPSEM,
    "counts": lambda: NPSEM(
        LinearDynamics(), order=2, seasons=[24], observation="negative_binomial"
    ),
    "bounded": lambda: NPSEM(order=1, seasons=[], drift=True, volatility=True, bounds=(None, 1.2)),
}


def series(kind):
    record, hours = (
        np.load(FOLDER / "expected.npz"),
        pd.date_range("2024-01-01", periods=240, freq="h"),
    )
    return pd.Series(record[f"{kind}_y"], hours), record["z"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_smooths_and_filters_to_the_means_that_it_did(kind):
    (y, z), model = series(kind), NPSEM.load(FOLDER / f"{kind}_model.pt")
    record = np.load(FOLDER / "expected.npz")
    assert_allclose([model.Q.item(), model.R.item()], record[f"{kind}_noise"], rtol=1e-6)
    check_as_it_was(model, y, z, lambda call: record[f"{kind}_{call}"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_goes_on(kind):
    shutil.copy(FOLDER / f"{kind}_checkpoint.pt", "run.pt")
    history = KINDS[kind]().fit(*series(kind), iterations=4, checkpoint="run.pt", progress=False)
    assert len(history) == 4
    assert_allclose(history.Q[:3].flatten(), np.load(FOLDER / "expected.npz")[f"{kind}_history"])


def test_a_stream_goes_on():
    (y, z), model = series("default"), NPSEM.load(FOLDER / "default_model.pt")
    stream = model.stream(resume=FOLDER / "default_stream.pt")
    means = [stream.update(y.iloc[t], z[t]).mean for t in range(50, 60)]
    assert_allclose(means, model.filter(y[:60], z[:60]).mean[50:], 1e-3)
    # Under a warp the expected value moves a little with the band, which is today's.
    mean, std = np.load(FOLDER / "expected.npz")["default_filter"][:, 50:60]
    assert (abs(np.array(means) - mean) < 0.1 * std).all()
