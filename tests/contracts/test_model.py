"""The model is four components, and every call that filters is the same filter."""

from dataclasses import fields, is_dataclass

import numpy as np
import pytest

from stages.kinds import build, data_for
from tests.support import hasty
from torchnpsem import Callback

pytestmark = hasty


class Peek(Callback):
    def on_start(self, run):
        self.run = run


@pytest.mark.parametrize(
    "kind",
    ["network", "function H", "memory, drift, volatility", "shared factors", "decoder", "field"],
)
def test_no_part_is_none_and_the_calls_agree(kind):
    (_, y, z), model, peek = data_for(kind, 60), build(kind, 60), Peek()
    model.fit(y, z[:60], iterations=1, callbacks=[peek], seed=0, progress=False)
    fitted = peek.run.parameters
    space = fitted.bind(peek.run.problem.series, 1)
    for part in (fitted, space, *filter(is_dataclass, vars(fitted).values())):
        assert all(getattr(part, own.name) is not None for own in fields(part))

    likelihood = model.log_likelihood(y[:20], z[:20], seed=0)
    assert model.log_prob(y[:20], z[:20], seed=0, sweeps=1).item() == pytest.approx(likelihood)
    ahead = model.forecast(y[:20], 1, z[:21], seed=0)
    filtered = model.filter(np.r_[y[:20], np.nan * y[:1]], z[:21], seed=0)
    assert ((ahead.mean[0] - filtered.mean[-1]).abs() < 0.5 * filtered.std[-1]).all()
