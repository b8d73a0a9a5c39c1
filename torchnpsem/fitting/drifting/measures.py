"""What each column is taken to measure before anything is fitted."""

from dataclasses import replace

import numpy as np

from torchnpsem.columns.column import Column
from torchnpsem.columns.measure import End, Measure, Warp, inferred
from torchnpsem.config import AUTO
from torchnpsem.core.runtime import host
from torchnpsem.data.measure_options import by_column
from torchnpsem.errors import InputError
from torchnpsem.fitting.drifting.tuning import FIRST_DISPERSION
from torchnpsem.fitting.problem import Chain, Problem
from torchnpsem.results.history import History
from torchnpsem.ssm.parameters import Parameters


def first_measures(blank: Parameters, problem: Problem) -> list[tuple[Measure, bool]]:
    """Return each column's measure, and whether it may be warped."""
    config, series, scale = problem.config, problem.series, blank.encoder.observations
    assert series.measured is not None
    table, seen, found = host(series.measured), series.observed.cpu().numpy(), []
    # The user's own map, H and noise levels are in the user's units, which must then stay.
    held_R = blank.forms.R.kind == "fixed" or blank.forms.R.held is not None
    held = held_R or blank.forms.Q.kind == "fixed" or blank.forms.Q.held is not None
    free = blank.sees_state and blank.dynamics.standardized and not held
    for j, (family, bounds) in enumerate(by_column(config, blank.encoder.names, len(scale))):
        values, warp = table[seen[:, j], j], Warp(float(scale.shift[j]), float(scale.spread[j]))
        low, high = (End() if end is None else End(end, True, True) for end in bounds)
        measure = Measure(warp, low=low, high=high)
        if family == AUTO:
            exact = (
                values if series.beyond is None else values[host(series.beyond)[seen[:, j], j] == 0]
            )
            measure = inferred(measure, exact)
            measure = replace(measure, step=0.0) if held_R else measure
        elif family != "gaussian":
            if blank.forms.R.kind == "fixed" or config.student or not blank.forms.R.diagonal:
                raise InputError(
                    f"The noise of a {family} column follows from its expected value. Leave out R "
                    "and observation_tails."
                )
            measure = _counted(warp, family, values, free or blank.decoder is not None)
        positive = len(values) > 0 and values.min() >= 0 and np.ptp(values) > 0
        found.append((measure, family == AUTO and free and bool(positive)))
    return found


def _counted(warp: Warp, family: str, values: np.ndarray, linked: bool) -> Measure:
    binary, anchor = family == "bernoulli", float((values.sum() + 0.5) / (len(values) + 1))
    if linked and not binary:
        anchor = float(np.median(values)) or anchor
    return Measure(
        replace(warp, power=-1.0 if binary else 0.0, anchor=anchor) if linked else warp,
        family,
        1.0,
        End(0.0, stated=True),
        End(1.0, stated=True) if binary else End(),
        FIRST_DISPERSION * (family == "negative_binomial"),
    )


def with_count_noise(parameters: Parameters) -> Parameters:
    """A count's R is its variance at the column's usual value."""
    R = parameters.R.clone()
    for j, column in enumerate(parameters.columns or ()):
        if (measure := column.measure).counts:
            usual = measure.warp.centre if measure.warp.power == 1 else measure.warp.anchor
            R[j, j] = max(measure.count_variance(usual) / measure.warp.spread**2, 1e-6)
    return replace(parameters, R=R)


def with_measures(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """Where the paper's model is kept, a measurement's band is still rounded and in its range."""
    if parameters.columns is not None:
        return with_count_noise(parameters)
    if problem.series.measured is None or not parameters.sees_state:
        return parameters
    columns = tuple(Column(measure) for measure, _ in first_measures(parameters, problem))
    return replace(parameters, columns=columns)
