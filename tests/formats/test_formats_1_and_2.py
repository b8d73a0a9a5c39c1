import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from tests.support import rmse
from torchnpsem import LLR, NPSEM, AnchoredLLR, InputError, LinearDynamics, NeuralDynamics

FORMAT_1 = Path(__file__).parent / "1"
STORED_KINDS = {
    "anchored": lambda: NPSEM(AnchoredLLR(), Q="local", observation_tails="student"),
    "llr": lambda: NPSEM(LLR(paths=1)),
    "linear": lambda: NPSEM(LinearDynamics()),
    "neural": lambda: NPSEM(NeuralDynamics(hidden=4, steps=2, folds=3)),
}


@pytest.mark.parametrize("kind", STORED_KINDS)
def test_files_of_format_1_open_whole(kind):
    """These files are never regenerated: every release must read them as they are."""
    record = np.load(FORMAT_1 / "expected.npz")
    y, z = record["y"], record["z"]
    model = NPSEM.load(FORMAT_1 / f"{kind}_model.pt")
    assert_allclose(model(record["x"], z[:5]).detach(), record[f"{kind}_map"], atol=1e-5)
    assert_allclose([model.Q.item(), model.R.item()], record[f"{kind}_noise"], rtol=1e-6)
    assert model.smooth(y, z, sweeps=2).mean.isfinite().all()
    shutil.copy(FORMAT_1 / f"{kind}_checkpoint.pt", "run.pt")
    history = STORED_KINDS[kind]().fit(y, z, iterations=8, checkpoint="run.pt", progress=False)
    assert len(history) == 8
    assert_allclose(history.Q[:6].flatten(), record[f"{kind}_history"])
    assert (model.order, model.seasons) == (1, [])


def test_a_checkpoint_of_format_1_cannot_take_on_an_order():
    record = np.load(FORMAT_1 / "expected.npz")
    shutil.copy(FORMAT_1 / "linear_checkpoint.pt", "run.pt")
    with pytest.raises(InputError, match="it had order 1"):
        NPSEM(LinearDynamics(), order=3).fit(record["y"], record["z"], checkpoint="run.pt")


FORMAT_2 = FORMAT_1.with_name("2")
KINDS_OF_FORMAT_2 = {
    "first_order": lambda: NPSEM(order=1, seasons=[]),
    "default": NPSEM,
    "anchored": lambda: NPSEM(AnchoredLLR(), Q="local", observation_tails="student", order=2),
    "llr": lambda: NPSEM(LLR(paths=1), order=2, seasons=["12h"]),
    "linear": lambda: NPSEM(LinearDynamics(), order=3, seasons=[12]),
}


@pytest.mark.parametrize("kind", KINDS_OF_FORMAT_2)
def test_files_of_format_2_open_whole(kind):
    record = np.load(FORMAT_2 / "expected.npz")
    y, z = pd.Series(record["y"], pd.date_range("2024-01-01", periods=240, freq="h")), record["z"]
    model = NPSEM.load(FORMAT_2 / f"{kind}_model.pt")
    assert [model.order, *model.seasons] == record[f"{kind}_structure"].tolist()
    x = record["x"][:, -model.order :] if model.order > 1 else record["x"][:, -1]
    assert_allclose(model(x, z[:5]).detach(), record[f"{kind}_map"], atol=1e-4)
    assert_allclose([model.Q.item(), model.R.item()], record[f"{kind}_noise"], rtol=1e-6)
    assert_allclose(torch.cat(model.noise_intervals()["R"]), record[f"{kind}_bounds"], rtol=1e-5)
    assert rmse(model.smooth(y, z, seed=0).mean, record[f"{kind}_mean"]) < 0.05
    shutil.copy(FORMAT_2 / f"{kind}_checkpoint.pt", "run.pt")
    history = KINDS_OF_FORMAT_2[kind]().fit(y, z, iterations=4, checkpoint="run.pt", progress=False)
    assert len(history) == 4
    assert_allclose(history.Q[:3].flatten(), record[f"{kind}_history"])


@pytest.mark.parametrize(
    "path", sorted(FORMAT_1.parent.glob("*/*_checkpoint.pt")), ids=lambda p: p.stem
)
def test_a_checkpoint_of_an_earlier_release_opens_as_a_model(path):
    model = NPSEM.load(path)
    assert_allclose(model.Q, torch.load(path, weights_only=True)["Q"][-1], rtol=1e-6)
    assert model.simulate(3, np.zeros(3)).states.isfinite().all()


def test_networks_of_format_2_open_whole():
    record, model = np.load(FORMAT_2 / "networks.npz"), NPSEM.load(FORMAT_2 / "networks_model.pt")
    assert not model.is_linear
    assert_allclose(model(record["x"]).detach(), record["map"], atol=1e-4)
    assert_allclose(model.Q_at(record["x"]), record["Q"], rtol=1e-3)


def stored_series(kind):
    if kind == "networks":
        return np.load(FORMAT_2 / "results.npz")["networks_y"], None
    record = np.load(FORMAT_2 / "expected.npz")
    return pd.Series(record["y"], pd.date_range("2024-01-01", periods=240, freq="h")), record["z"]


def check_as_it_was(model, y, z, released):
    """The means are those of its release. The filter's band and the forecast are today's."""
    smoothed, filtered = model.smooth(y, z, seed=0), model.filter(y, z, seed=0)
    mean, std = released("smooth")
    assert rmse(smoothed.mean.numpy() / std, mean / std) < 0.15
    assert rmse(smoothed.std.log(), np.log(std)) < 0.15
    # The filter of format 2 began from another prior than the model's smoother and likelihood.
    steps = slice(12 * (model.order > 1), None)
    mean, std = released("filter")[:, steps]
    assert rmse(filtered.mean.numpy()[steps] / std, mean / std) < 0.15
    assert (filtered.std.numpy()[steps] / std).mean() > 0.9
    mean, std = released("forecast")
    ahead = model.forecast(y[:228], 12, z, seed=0)
    assert rmse(ahead.mean.numpy() / std, mean / std) < 0.25
    assert rmse(ahead.std.log(), np.log(std)) < 0.25


@pytest.mark.parametrize("kind", [*KINDS_OF_FORMAT_2, "networks"])
def test_a_model_of_format_2_smooths_and_filters_to_the_means_that_it_did(kind):
    record, model = np.load(FORMAT_2 / "results.npz"), NPSEM.load(FORMAT_2 / f"{kind}_model.pt")
    check_as_it_was(model, *stored_series(kind), lambda call: record[f"{kind}_{call}"])


def test_a_stored_gaussian_stream_goes_on():
    (y, z), model = stored_series("default"), NPSEM.load(FORMAT_2 / "default_model.pt")
    stream = model.stream(resume=FORMAT_2 / "default_stream.pt")
    means = [stream.update(y.iloc[t], z[t]).mean for t in range(100, 110)]
    assert_allclose(means, np.load(FORMAT_2 / "results.npz")["default_filter"][0, 100:110], 0, 1e-4)


def test_a_stored_stream_of_particles_goes_on():
    record, model = np.load(FORMAT_1 / "expected.npz"), NPSEM.load(FORMAT_1 / "llr_model.pt")
    y, z, stream = record["y"], record["z"], model.stream(resume=FORMAT_2 / "particles_stream.pt")
    means = [stream.update(y[t], z[t]).mean for t in range(50, 60)]
    whole = model.filter(y, z, seed=0)
    assert stream.steps == 60
    assert rmse(means, whole.mean[50:]) < 0.15 * whole.std[50:].mean()
