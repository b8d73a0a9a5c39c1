"""Tables of many columns, as a user meets them."""

import copy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from tests.support import covered, factor_data, fitted, hasty, rmse, run_command, same_state
from torchnpsem import (
    CPFBS,
    NPSEM,
    FitWarning,
    InputError,
    LinearDynamics,
    NeuralDynamics,
    impute,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchnpsem.FitWarning")
TRUTH, WHOLE = factor_data(150, 24, seed=1)
HIDDEN = (np.arange(150)[:, None] - 5 * np.arange(24)) % 150 // 15 == 1
Y = pd.DataFrame(np.where(HIDDEN, np.nan, WHOLE)).add_prefix("s")
PLAIN = {"drift": False, "volatility": False, "observation": "gaussian"}


def error_in_gaps(mean, columns=slice(None)):
    return rmse(np.where(HIDDEN, np.asarray(mean)[:, :24], np.nan)[:, columns], TRUTH[:, columns])


@pytest.fixture(scope="module")
def model():
    return fitted(Y, iterations=None)


@pytest.fixture(scope="module")
def posterior(model):
    return model.smooth(Y, seed=0)


def test_the_other_columns_fill_a_gap_with_an_honest_band(model, posterior):
    assert error_in_gaps(posterior.mean) < 0.25 * error_in_gaps(Y.interpolate())
    assert 0.88 < covered(posterior, TRUTH)[HIDDEN].mean() < 0.995
    assert float(model.R.diag().median()) == pytest.approx(0.09, rel=0.4)
    lower, upper = model.noise_intervals()["R"]
    assert ((lower <= 0.09) & (upper >= 0.09)).float().mean() > 0.7
    assert torch.allclose(sum(posterior.components.values()), posterior.mean, atol=0.05)


@pytest.mark.long
def test_the_order_of_the_columns_changes_nothing_beyond_noise(posterior):
    shuffled = Y.sample(frac=1, axis=1, random_state=0)
    other = fitted(shuffled, iterations=None).smooth(shuffled, seed=0).to_frame()
    other = other[[f"{name}_mean" for name in Y]].to_numpy()
    assert error_in_gaps(other) == pytest.approx(error_in_gaps(posterior.mean), rel=0.08)
    assert rmse(other, posterior.mean) < 0.35 * float(posterior.std.mean())


@pytest.mark.long
def test_there_may_be_more_columns_than_rows():
    truth, y = factor_data(30, 40, missing=0.2)
    filled = impute(y, seed=0)
    assert rmse(filled[np.isnan(y)], truth[np.isnan(y)]) < 0.4 * truth.std(0).mean()


def test_a_lasting_shift_moves_a_column_s_forecast(model):
    shifted = Y.assign(s3=Y.s3 + 15 * (Y.index >= 125))
    assert float(model.forecast(shifted, 5, seed=0).mean[-1, 3]) == pytest.approx(
        float(model.forecast(Y, 5, seed=0).mean[-1, 3]) + 15, abs=2
    )


def test_a_gap_in_all_the_columns_gets_their_whole_spread(model):
    found = model.smooth(Y.drop(range(50, 140)).reindex(Y.index), seed=0)
    assert float((found.std[95] / torch.tensor(TRUTH.std(0))).median()) == pytest.approx(1, abs=0.3)


def test_every_call_works_and_they_agree(model):
    ahead, padded = model.forecast(Y, 3, seed=0), Y.reindex(range(153))
    filtered = model.filter(padded)
    assert (abs(ahead.mean - filtered.mean[150:]) / ahead.std).mean() < 0.3
    assert float((ahead.std / filtered.std[150:]).mean()) == pytest.approx(1, abs=0.25)
    stream = model.stream()
    for _, row in Y[:12].iterrows():
        update = stream.update(row)
    stream.save("stream.pt")
    assert torch.allclose(update.mean, filtered.mean[11], atol=1e-3)
    following = model.stream(resume="stream.pt").update(Y.iloc[12])
    assert torch.allclose(following.mean, filtered.mean[12], atol=1e-3)
    assert float(model.residuals(Y)[~HIDDEN].std()) == pytest.approx(1, abs=0.15)
    assert model.log_prob(Y[:30], seed=0).item() == pytest.approx(model.log_likelihood(Y[:30]))
    drawn = model.simulate(400, seed=0).observations
    assert float((drawn.std(0) / torch.tensor(Y.std().values)).median()) == pytest.approx(
        1, abs=0.4
    )
    assert model(TRUTH[:5]).shape == (5, 24) and model.Q_at(TRUTH[:5]).shape == (5, 24, 24)
    cloud = model.filter(Y[:12], particles=200, seed=0)
    assert (abs(cloud.mean - filtered.mean[:12]) / filtered.std[:12]).mean() < 0.6
    other = copy.deepcopy(model)
    other.smoother = CPFBS()
    with pytest.warns(FitWarning, match="GaussNewton runs in its place"):
        assert torch.equal(other.smooth(Y[:20], seed=0).mean, model.smooth(Y[:20], seed=0).mean)


@hasty
def test_it_is_saved_resumed_and_taken_further(model, posterior):
    model.save("model.pt")
    loaded = NPSEM.load("model.pt")
    assert torch.equal(loaded.smooth(Y, seed=0).mean, posterior.mean)
    loaded.fit(Y, iterations=1, warm_start=True, validation=Y[:40], seed=0, progress=False)
    assert error_in_gaps(loaded.smooth(Y, seed=0).mean) < 0.25
    options, parts = {"dynamics": LinearDynamics(), "rank": 2}, []
    for count in (1, 2):
        parts.append(NPSEM(**options))
        parts[-1].fit(Y, iterations=count, checkpoint="fit.pt", seed=0, progress=False)
    assert same_state(parts[-1], fitted(Y, iterations=2, **options))
    parts[-1].save("ranked.pt")
    assert NPSEM.load("ranked.pt").var.loadings.shape == (24, 2)


@pytest.mark.long
def test_odd_columns_are_named_and_spoil_nothing(posterior):
    odd = Y.assign(empty=np.nan, flat=3.0, rare=Y.s1.where(Y.index % 50 == 3) + 1)
    with pytest.warns(FitWarning) as told:
        model = fitted(odd, iterations=None)
    said = "\n".join(str(one.message) for one in told)
    for words in ("'empty' of y is never", "'flat' is constant", "'rare' of y"):
        assert words in said
    found = model.smooth(odd, seed=0)
    assert found.mean.isfinite().all() and found.std.isfinite().all()
    assert error_in_gaps(found.mean) < 1.15 * error_in_gaps(posterior.mean)
    assert set(model.summary().columns.index[:2]) == {"empty", "rare"}
    copied = odd[:40].assign(twin=2 * Y.s0)
    filled = impute(copied, seed=0, model=NPSEM(LinearDynamics(), rank=1))
    assert filled.columns[filled.isna().any()].tolist() == ["empty"]


@hasty
def test_a_transposed_table_gets_a_warning_and_a_sorted_one_none():
    def warned(y):
        with warnings.catch_warnings(record=True, action="always") as told:
            fitted(y, dynamics=LinearDynamics(), iterations=0)
        return any("transpose" in str(one.message) for one in told)

    assert warned(factor_data(24, 10)[1].T)
    rng = np.random.default_rng(0)
    assert not warned(rng.standard_normal((10, 24)) + 10 * np.arange(24))


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({}, (20, 501), "more than the 500.*groups.*transpose"),
        ({"Q": "full"}, (200, 101), "more than the 100.*Leave out Q"),
        ({"rank": 30}, (50, 24), "rank=30 is more than the 24"),
        ({"rank": 2, "smoother": CPFBS()}, (50, 24), "cannot take smoother"),
        ({"rank": -1}, (50, 24), "rank must be"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_remedy(options, shape, message):
    with pytest.raises(InputError, match=message):
        fitted(np.random.default_rng(0).standard_normal(shape), **options)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.long
def test_one_network_learns_the_map_that_all_columns_share(own):
    rng, x = np.random.default_rng(0), np.zeros((150, 20))
    for t in range(1, 150):
        x[t] = np.sin(3 * x[t - 1]) + 0.35 * rng.standard_normal(20)
    net = torch.nn.Sequential(torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
    options = {"dynamics": NeuralDynamics(net, learning_rate=0.02, folds=3), "rank": 1, "order": 1}
    y = x + 0.05 * rng.standard_normal(x.shape)
    model = fitted(y, R=0.0025, **PLAIN, **(options if own else {"order": 2}))
    assert not model.is_linear
    states = torch.linspace(-1, 1, 9).unsqueeze(1).expand(-1, 20)
    assert rmse(model(states).detach(), np.sin(3 * states.numpy())) < 0.3  # a line: 0.5


@pytest.mark.long
def test_it_learns_from_a_loader():
    batches = DataLoader(torch.tensor(factor_data(2400, 20)[1]).view(24, 100, 20), batch_size=12)
    model = NPSEM(**PLAIN, order=2, seasons=[])
    model.fit(batches, epochs=1, seed=0, progress=False)
    assert float(model.R.diag().median()) == pytest.approx(0.09, rel=0.3)


@pytest.mark.long
def test_it_takes_covariates_spikes_and_counts():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((150, 1))
    spiky = np.where(rng.random(Y.shape) < 0.01, 30.0, Y + z)
    model = fitted(spiky, z, observation_tails="student", **PLAIN)
    assert error_in_gaps(model.smooth(spiky, z, seed=0).mean.numpy() - z) < 0.35
    rates = np.exp(1 + TRUTH[:80, :20] / 2)
    counts = rng.poisson(rates).astype(float)
    mean = fitted(counts, observation="poisson", iterations=1).smooth(counts, seed=0).mean
    assert rmse(mean, rates) < 0.7 * rmse(counts, rates)


@hasty
@pytest.mark.long
def test_the_command_ranks_the_columns_and_tensorboard_bins_them(capsys):
    table = Y.assign(s7=Y.s7.sample(40, random_state=0, ignore_index=True)).rename(
        columns={"s7": "<b>$7"}
    )
    table.set_axis(pd.date_range("2024", periods=150, name="time")).to_csv("wide.csv")
    flags = ["--out", "out", "--log-dir", "logs", "--rank", 3]
    assert run_command("fit", "wide.csv", "--columns", "all", *flags) == 0
    out, bars = capsys.readouterr()
    rows = out[out.index("most doubtful of 24") :].splitlines()
    assert rows[3].startswith("<b>$7") and "npSEM found" in bars
    page = Path("out/report.html").read_text()
    assert "The most doubtful columns" in page and "<b>$7" not in page
    tags = EventAccumulator("logs").Reload().Tags()
    assert {"theta/log10_Q", "theta/log10_R"} <= set(tags["histograms"])
    assert "state/columns" in tags["images"] and "structure/rank" in tags["scalars"]
    assert not any(tag.startswith("theta/Q_") for tag in tags["scalars"])
