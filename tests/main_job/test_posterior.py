import copy

import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from tests.support import fitted, hasty, linear_data, sinus_data
from torchnpsem import CPFBS, InputError
from torchnpsem.runtime import effort


@pytest.fixture(scope="module")
def frame():
    index = pd.date_range("2024-03-01", periods=120, freq="h", tz="Europe/Paris", name="when")
    return pd.DataFrame(linear_data(120, missing=0.1)[1], index, ["hs", r"$\bad{$"])


@hasty
def test_names_and_index_survive_smoothing_and_forecasting(frame):
    model = fitted(frame)
    table = model.smooth(frame[frame.columns[::-1]], sweeps=5).to_frame()
    assert list(table)[:4] == ["hs", "hs_mean", "hs_lower", "hs_upper"]
    pd.testing.assert_frame_equal(table[frame.columns], frame)
    ahead = model.forecast(frame, steps=3).to_frame()
    assert list(ahead.index) == [frame.index[-1] + pd.Timedelta(hours=n) for n in (1, 2, 3)]


@hasty
def test_a_name_like_mathematics_is_drawn_as_text(frame):
    figure = fitted(frame).smooth(frame, sweeps=5).plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [axes.get_ylabel() for axes in figure.axes] == ["hs", r"\$\bad{\$"]


def test_the_interval_holds_its_share_of_the_samples(sinus_model):
    posterior = sinus_model.smooth(sinus_data(50)[1], seed=0)
    for level in (0.5, 0.95):
        lower, upper = posterior.interval(level)
        inside = (lower <= posterior.samples) & (posterior.samples <= upper)
        assert inside.double().mean() == pytest.approx(level, abs=0.015)
    with pytest.raises(InputError, match="between 0 and 1"):
        posterior.interval(95)


@pytest.fixture
def chained(sinus_model):
    model = copy.deepcopy(sinus_model)
    model.smoother = CPFBS()
    return model


def test_a_chain_stops_once_the_mean_is_steady(chained):
    y = sinus_data(500)[1]
    runs = [chained.smooth(y, seed=seed) for seed in range(6)]
    worth = runs[0].std.square().mean() / torch.stack([run.mean for run in runs]).var(0).mean()
    assert worth.item() == pytest.approx(320, rel=0.35)


def test_a_long_posterior_keeps_its_summaries_but_few_samples(chained):
    y = sinus_data(100)[1]
    whole = chained.smooth(y, seed=0, sweeps=40)
    with effort(4e-5):  # Of 20 million values, that leaves room for 800.
        lean = chained.smooth(y, seed=0, sweeps=40)
    assert lean.samples.shape == (8, 100, 1)
    assert torch.equal(lean.mean, whole.mean)
    assert_allclose(lean.std, whole.samples.std(0), rtol=1e-4)
    assert_allclose(lean.interval()[1], lean.mean + 1.96 * lean.std, atol=1e-4)
