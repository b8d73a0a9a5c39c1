import numpy as np
import pandas as pd
import pytest

from tests.support import sinus_data
from torchnpsem import InputError, evaluate
from torchnpsem.api.evaluation import Evaluation, choose_stretches


def test_hidden_stretches_copy_the_real_gaps():
    missing = np.zeros((2000, 2), bool)
    for start in range(50, 2000, 200):
        missing[start : start + 7, 1] = True
    hidden, stretches = choose_stretches(
        missing, np.array([900, 2000]), 0.1, np.random.default_rng(0)
    )
    assert {stretch.stop - stretch.start for stretch in stretches} == {7}
    assert not hidden[:, 0].any()
    assert not (hidden & missing).any()
    assert not hidden[[0, 899, 900, 1999]].any()
    assert hidden.sum() / (~missing).sum() == pytest.approx(0.1, abs=0.005)


def test_npsem_wins_on_nonlinear_data():
    y = pd.Series(sinus_data(1500)[1][:, 0], name="v")
    y.iloc[5::40] = np.nan
    result = evaluate(y, iterations=30, seed=0, progress=False)
    table = result.table.loc["v"]
    assert table["rmse"].idxmin() == "npSEM"
    assert 0.9 < table.loc["npSEM", "coverage"] < 0.99
    assert "simpler" not in result.verdict
    line = y.mask(result.hidden[:, 0]).interpolate()
    assert table.loc["interpolation", "rmse"] == pytest.approx(
        ((line - y)[result.hidden[:, 0]] ** 2).mean() ** 0.5
    )


def test_on_a_random_walk_it_says_that_interpolation_does_as_well():
    y = np.random.default_rng(0).normal(size=600).cumsum()
    result = evaluate(y, iterations=5, seed=0, progress=False)
    assert "A simpler method, plain interpolation, does" in result.verdict
    assert len(result.plot().axes) == 4


def tied_evaluation(step):
    """All three methods make the same errors, in two stretches."""
    values = np.sin(np.arange(200.0))[:, None]
    frame = pd.DataFrame(values, pd.date_range("2024-01-10 00:10", periods=200, freq=step), ["v"])
    stretches, hidden = [slice(20, 34), slice(90, 124)], np.zeros((200, 1), bool)
    hidden[np.r_[tuple(stretches)]] = True
    estimates = dict.fromkeys(("npSEM", "linear", "interpolation"), values + 0.1)
    return Evaluation(frame, hidden, stretches, estimates, {"npSEM": (values - 1, values + 1)})


def test_a_tie_is_called_a_tie():
    assert tied_evaluation("h").verdict.count("npSEM's error is the same.") == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", ["3s", "3min", "1h", "36h", "14D"])
def test_the_picture_finds_date_ticks_at_any_step(step):
    figure = tied_evaluation(step).plot()
    figure.draw_without_rendering()
    assert all(2 <= len(axes.get_xticks()) <= 8 for axes in figure.axes[1:3])
    assert not figure.axes[3].axison


def test_too_short_a_series_is_refused():
    with pytest.raises(InputError, match="too short"):
        evaluate(np.arange(8.0))
