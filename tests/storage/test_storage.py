import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from tests.storage.test_checkpoint import KINDS, Y, fit
from tests.support import fitted, rmse, sinus_data
from torchnpsem import LLR, NPSEM, AnchoredLLR, InputError, LinearDynamics, NeuralDynamics

FORMAT_1 = Path(__file__).parents[1] / "formats" / "1"
STORED_KINDS = {
    "anchored": lambda: NPSEM(AnchoredLLR(), Q="local", observation_tails="student"),
    "llr": lambda: NPSEM(LLR(paths=1)),
    "linear": lambda: NPSEM(LinearDynamics()),
    "neural": lambda: NPSEM(NeuralDynamics(hidden=4, steps=2, folds=3)),
}


@pytest.mark.usefixtures("fewer_repeats")
@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_model_gives_the_same_results(kind):
    model, _ = fit(kind, iterations=2)
    model.save("model.pt")
    assert torch.load("model.pt", weights_only=True)["format_version"] == 3
    own = {"dynamics": KINDS[kind]().dynamics} if model.settings["dynamics"]["own_code"] else {}
    if own:
        with pytest.raises(InputError, match=r"NPSEM.load\(path, dynamics="):
            NPSEM.load("model.pt")
    ours, theirs = (
        m.smooth(Y, seed=0, sweeps=3).samples for m in (model, NPSEM.load("model.pt", **own))
    )
    assert torch.equal(ours, theirs)


def test_a_function_H_must_be_given_again():
    model = fitted(Y, H=torch.sinh)
    model.save("model.pt")
    with pytest.raises(InputError, match="H="):
        NPSEM.load("model.pt")
    assert torch.equal(NPSEM.load("model.pt", H=torch.sinh).R, model.R)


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


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def damage(path, how):
    contents = path.read_bytes()
    if how == "truncated":
        path.write_bytes(contents[: len(contents) // 2])
    elif how == "one changed number":
        stored = torch.load(path, weights_only=True)
        numbers = stored.get("model", stored["state"])["dynamics.centres"].numpy().tobytes()
        path.write_bytes(contents.replace(numbers, b"\0" * 4 + numbers[4:]))
    elif how == "newer":
        torch.save(torch.load(path, weights_only=True) | {"format_version": 99}, path)
    else:
        torch.save({"format_version": 1, "state": Payload()} if how == "code" else [1], path)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ("truncated", "truncated"),
        ("one changed number", "damaged"),
        ("newer", "Upgrade torchnpsem"),
        ("code", "another kind of file"),
        ("foreign", "not a torchnpsem"),
    ],
)
def test_unusable_files_are_named_and_run_no_code(how, message):
    fit(checkpoint="run.pt", iterations=1)[0].save("model.pt")
    for path, action in (("model.pt", NPSEM.load), ("run.pt", lambda path: fit(checkpoint=path))):
        damage(Path(path), how)
        with pytest.raises(InputError, match=message):
            action(path)
    assert not Path("ran").exists()


@pytest.mark.usefixtures("fewer_repeats")
@pytest.mark.parametrize("kind", ["anchored", "own module", "learnable field"])
def test_a_checkpoint_opens_as_the_model_that_stood_there(kind):
    model, seen = KINDS[kind](), []
    x = torch.linspace(-1, 1, 5)
    watch = [lambda report: seen.append((model(x), model.Q))]
    model.fit(Y, iterations=2, checkpoint="run.pt", callbacks=watch, seed=0, progress=False)
    own = {} if kind == "anchored" else {"dynamics": KINDS[kind]().dynamics}
    loaded = NPSEM.load("run.pt", **own)
    assert torch.equal(loaded(x), seen[-1][0])
    assert torch.equal(loaded.Q, seen[-1][1])
    assert loaded.simulate(3).states.isfinite().all()
    assert loaded.summary().order == 1


@pytest.mark.parametrize(
    "path", sorted(FORMAT_1.parent.glob("*/*_checkpoint.pt")), ids=lambda p: p.stem
)
def test_so_does_a_checkpoint_of_an_earlier_release(path):
    model = NPSEM.load(path)
    assert_allclose(model.Q, torch.load(path, weights_only=True)["Q"][-1], rtol=1e-6)
    assert model.simulate(3, np.zeros(3)).states.isfinite().all()


def test_a_model_is_not_taken_for_a_checkpoint():
    fit(y=sinus_data(50)[1], iterations=1)[0].save("model.pt")
    with pytest.raises(InputError, match="is a model, not a checkpoint"):
        fit(checkpoint="model.pt")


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


def distance(found, mean, std):
    """Of the means, in standard deviations; or of the log deviations, if that is larger."""
    return max(rmse(found[0] / std, mean / std), rmse(np.log(found[1]), np.log(std)))


@pytest.mark.parametrize("kind", [*KINDS_OF_FORMAT_2, "networks"])
def test_a_model_of_format_2_smooths_filters_and_forecasts_as_it_did(kind):
    (y, z), model = stored_series(kind), NPSEM.load(FORMAT_2 / f"{kind}_model.pt")
    results = {
        "smooth": model.smooth(y, z, seed=0),
        "filter": model.filter(y, z, seed=0),
        "forecast": model.forecast(y[:228], 12, z, seed=0),
    }
    for name, found in results.items():
        released = np.load(FORMAT_2 / "results.npz")[f"{kind}_{name}"]
        # The released filter began from another prior than the model's smoother and likelihood.
        steps = slice(12 if name == "filter" and model.order > 1 else 0, None)
        ours = found.mean.numpy()[steps], found.std.numpy()[steps]
        assert distance(ours, *released[:, steps]) < 0.15, name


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
