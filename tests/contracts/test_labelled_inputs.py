"""Labels mean something, and PyTorch's habits work."""

import numpy as np
import pandas as pd
import polars
import pytest
import torch
import xarray

from tests.support import R, fitted, linear_data
from torchnpsem import NPSEM, FunctionDynamics, InputError, LinearDynamics
from torchnpsem.storage.formats import checksum

DAYS = pd.date_range("2023-05-01", periods=200)
FRAME = pd.DataFrame(linear_data(200)[1], DAYS, ["a", "b"])


def linear(y, covariates=None, **options):
    return fitted(y, covariates, 0, dynamics=LinearDynamics(), **options)


def test_covariates_are_paired_by_label():
    y, z = FRAME["a"][20:], FRAME["b"]
    assert torch.equal(linear(y, z[20:]).Q, linear(y, z[::-1]).Q)
    with pytest.raises(InputError, match="labels differ"):
        linear(y, z[20:].shift(400, "D"))


@pytest.mark.parametrize(
    "index",
    [
        DAYS.to_period("D"),
        pd.Index(range(1800, 2000)),
        pd.Index(DAYS.date),
        DAYS - DAYS[0],
        pd.Index(np.arange(200) / 4, name="depth"),
    ],
)
def test_absent_rows_are_gaps(index):
    kept = FRAME.set_axis(index).iloc[np.r_[:50, 80:190]]
    model = linear(kept)
    assert torch.equal(model.Q, linear(kept.reindex(index[:190]).to_numpy()).Q)
    assert model.smooth(kept, sweeps=1).index.equals(kept.index)
    assert list(model.forecast(kept, 10).index) == list(index[190:])


def test_business_days_are_even_and_a_coarser_step_has_gaps_between():
    model = linear(FRAME)
    assert torch.equal(linear(FRAME.set_axis(pd.bdate_range("2023-05-01", periods=200))).Q, model.Q)
    weekly, whole = (
        model.smooth(y, sweeps=1, seed=0) for y in (FRAME[::7], FRAME[::7].asfreq("D"))
    )
    assert torch.equal(weekly.mean, whole.mean[::7])
    with pytest.raises(InputError, match="fitted on a step of 1D"):
        model.smooth(FRAME, every="7D")


def test_a_panel_and_a_list_of_rows_are_refused():
    with pytest.raises(InputError, match="by='level_0'"):
        linear(pd.concat({"up": FRAME, "down": FRAME}))
    with pytest.raises(InputError, match="rows or sequences"):
        linear(list(FRAME.to_numpy()))


def test_the_map_takes_columns_by_name():
    model = linear(FRAME)
    assert torch.equal(model(FRAME[["b", "a"]]), model(FRAME))


@pytest.mark.parametrize(
    "given",
    [
        polars.DataFrame(
            {"day": DAYS.to_numpy(), **{name: FRAME[name].to_numpy() for name in FRAME}}
        ),
        xarray.DataArray(FRAME.T.to_numpy(), {"kind": ["a", "b"], "time": DAYS}),
        FRAME.to_xarray(),
    ],
    ids=["polars", "DataArray", "Dataset"],
)
def test_other_libraries_keep_names_and_times(given):
    found = linear(given).smooth(given, sweeps=1).to_frame()
    assert found.index.equals(DAYS)
    assert np.array_equal(found[["a", "b"]], FRAME)


def test_a_batch_is_a_list_of_sequences():
    y = torch.tensor(FRAME.to_numpy()).reshape(4, 50, 2)
    assert torch.equal(linear(y, y[..., :1].sin()).Q, linear(list(y), list(y[..., :1].sin())).Q)


def test_a_second_fit_with_the_same_dynamics_leaves_the_first_model_alone():
    first = fitted(FRAME, dynamics=(dynamics := LinearDynamics()))
    before = first(FRAME)
    assert fitted(FRAME[::-1].to_numpy(), dynamics=dynamics).dynamics is dynamics
    assert torch.equal(first(FRAME), before)


def test_a_checkpoint_knows_another_function():
    options = {"iterations": 2, "checkpoint": "run.pt", "progress": False}
    NPSEM(FunctionDynamics(torch.tanh)).fit(FRAME, **options)
    with pytest.raises(InputError, match="another function"):
        NPSEM(FunctionDynamics(torch.sin)).fit(FRAME, **options)


@pytest.mark.parametrize("order", [1, 2])
def test_one_variance_is_held_and_the_others_are_estimated(order):
    y = linear_data(3000, R=np.diag(R.diagonal()))[1]
    model = fitted(y, None, 5, Q=[None, 0.2], R=[0.4, None], order=order, seasons=[])
    assert [float(model.Q[1, 1]), float(model.R[0, 0])] == pytest.approx([0.2, 0.4], rel=1e-5)
    assert [float(model.Q[0, 0]), float(model.R[1, 1])] == pytest.approx(
        [0.3, 0.3], rel=0.25 * order
    )
    lower, upper = model.noise_intervals()["R"]
    assert (upper - lower)[0] < 1e-5 < (upper - lower)[1]


EDITS = {
    "no settings": lambda stored: stored.pop("settings"),
    "mistyped settings": lambda stored: stored.update(settings=[]),
    "absurd folds": lambda stored: stored["settings"]["dynamics"]["settings"].update(folds=10**12),
    "no Q": lambda stored: stored.get("model", stored["state"]).pop("standard_Q"),
    "another shape": lambda stored: stored.get("model", stored["state"]).update(
        standard_R=torch.eye(5)
    ),
    "not finite": lambda stored: stored.get("model", stored["state"])["standard_Q"].fill_(
        torch.nan
    ),
}


@pytest.mark.parametrize("edit", [*EDITS, "hollow", "unsigned"])
def test_a_sound_archive_with_unsound_contents_is_named(edit):
    def fit():
        model = NPSEM(order=1, seasons=[])
        model.fit(FRAME, iterations=1, checkpoint="run.pt", progress=False)
        return model

    fit().save("model.pt")
    for path, action in (("model.pt", lambda: NPSEM.load("model.pt")), ("run.pt", fit)):
        stored = torch.load(path, weights_only=True)
        signed, state = stored.pop("checksum"), stored.get("model", stored["state"])
        if edit in EDITS:
            EDITS[edit](stored)
            signed = checksum(stored)
        else:
            state["last_state"] = torch.ones(1).expand(10**12 if edit == "hollow" else 2)
        torch.save(stored | {"checksum": signed}, path)
        with pytest.raises(InputError):
            action()


def test_a_new_fit_clears_only_our_own_events(tmp_path):
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter("logs") as theirs:
        theirs.add_scalar("their/loss", 1.0)
    for name in ("a", "b"):
        NPSEM(LinearDynamics()).fit(FRAME[name], iterations=1, log_dir="logs", progress=False)
    written = b"".join(path.read_bytes() for path in (tmp_path / "logs").iterdir())
    assert [tag in written for tag in (b"their/loss", b"theta/Q_a", b"theta/Q_b")] == [
        True,
        False,
        True,
    ]
