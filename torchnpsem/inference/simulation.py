"""Drawing a new series from a model whose columns drift, swell, or are counted or decoded."""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.columns.column import Column, Steps
from torchnpsem.columns.kalman import Reading
from torchnpsem.columns.passes import Pass
from torchnpsem.columns.tuning import LEAST_VOLATILITY, MOST_NEWS, USUAL_COUNT, WIDTHS
from torchnpsem.core.runtime import precise
from torchnpsem.core.sampling import host_generator
from torchnpsem.data.decoding import PathSummary
from torchnpsem.data.series import Series
from torchnpsem.inference.dressing import Dressing, columns_of, steps_of
from torchnpsem.inference.measurement import law_of, ranges, with_measurements
from torchnpsem.inference.prediction import propagate, simulate
from torchnpsem.ssm.parameters import Parameters


def simulate_columns(
    parameters: Parameters,
    series: Series,
    history: Tensor,
    holds_drift: bool,
    H: Tensor | None,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Return states and observations in the user's units. The bank goes on from the fit's end."""
    rng, pairs = (
        host_generator(generator),
        zip(columns_of(parameters), steps_of(parameters, series), strict=True),
    )
    passes = [_swelling(column, steps, rng) for column, steps in pairs]
    drift = np.stack([found.drawn_baseline(rng, found.column.last) for found in passes], 1)
    series = Dressing(parameters, series, passes, drift).series
    assert series.drift is not None
    if holds_drift and parameters.sees_state:
        history = history - series.drift[0].repeat(parameters.order)
    path, values = simulate(parameters, series, history, generator)
    drifts, ends = map(series.without_lead_in, (series.drift, ranges(parameters, series, False)))
    # The noise is in the values already, but for a count's.
    signals, nothing = precise(values + drifts), precise(0 * values)
    law = law_of(
        parameters, signals, nothing, nothing, ends, signals[None], int(rng.integers(2**31))
    )
    encoder = parameters.encoder
    if H is not None:
        centres = H.to(signals) @ encoder.states.shift - encoder.observations.shift
        law = law.shifted(centres / encoder.observations.spread)
    states = law.states(precise(path + drifts)) if law.of_state else encoder.states.restore(path)
    return states, law.measurements()[0]


def simulate_decoded(
    parameters: Parameters, series: Series, state: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    paths = propagate(parameters.bind(series, 1), state.view(1, 1, -1), 0, len(series), generator)
    paths = series.without_lead_in(paths, 1)
    summary = PathSummary(precise(paths[0]), precise(0 * paths[0]), paths)
    law = with_measurements(summary, parameters, series, generator.initial_seed()).law
    assert law is not None
    return parameters.encoder.states.restore(paths[0]), law.measurements()[0]


def _swelling(column: Column, steps: Steps, rng: np.random.Generator) -> Pass:
    """Return a pass without values, under a volatility that follows its own drawn surprises."""
    own, count = column.volatility, len(steps.starts)
    raises = own.freedom / rng.chisquare(own.freedom, count)
    squares = rng.standard_normal(count) ** 2 * raises
    news = (squares * (own.freedom + 1) / (own.freedom + squares)).clip(max=MOST_NEWS)
    expected, weights = np.ones(count), np.array(own.weights)
    fades, (total, seen) = np.exp(-1 / np.array(WIDTHS)), np.zeros((2, len(WIDTHS)))
    for t in range(count if own.runs else 0):
        blend = weights[0] + weights[1:] @ ((total + USUAL_COUNT) / (seen + USUAL_COUNT))
        expected[t] = max(blend, LEAST_VOLATILITY)
        total, seen = fades * (total + news[t] * expected[t]), fades * (seen + 1)
    found, scale = Pass.forward(column, steps), expected * own.along(steps.design) * raises
    nothing: Array = np.zeros(count)
    return found.under(found.system, Reading(found.reading.site, nothing, scale, nothing))
