"""The columns' share of an iteration: draw the drift, and learn their variances anew."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnpsem.columns.column import Column
from torchnpsem.columns.passes import Pass
from torchnpsem.core.sampling import host_generator
from torchnpsem.data.series import Series
from torchnpsem.fitting.drifting import bank
from torchnpsem.fitting.drifting.learning import with_dispersion_learned
from torchnpsem.fitting.drifting.variances import Evidence, with_bank_learned
from torchnpsem.fitting.drifting.volatility import mean_volatility, with_volatility_learned
from torchnpsem.fitting.parts.base import Scalars
from torchnpsem.fitting.problem import Problem
from torchnpsem.inference.dressing import Dressing, follows_tangent
from torchnpsem.ssm.parameters import Parameters


def redressed(
    parameters: Parameters, problem: Problem, path: Tensor, generator: torch.Generator
) -> tuple[Parameters, Series, Scalars]:
    """Return the next parameters, and the series under a draw of the drift from these."""
    rng, layout = host_generator(generator), parameters.layout
    # Many columns' draws would each add a slow error of their own to what the factors must fit.
    drawn = None if parameters.shares else rng
    dressing = Dressing.of(parameters, problem.series, path, drawn, leave_out=True)
    waves = [] if layout is None else bank.profile_terms(layout.terms, layout.seasons)
    columns = tuple(
        _learned(column, found, waves)
        for column, found in zip(parameters.columns or (), dressing.passes, strict=True)
    )
    parameters, series = replace(parameters, columns=columns), dressing.series
    if follows_tangent(parameters):
        parameters, series = _as_averages(parameters, series, dressing.passes)
    return parameters, series, figures_of(dressing)


def _as_averages(
    parameters: Parameters, series: Series, passes: list[Pass]
) -> tuple[Parameters, Series]:
    """The columns' volatilities now have a mean of one, so Q and R take up what it was."""
    means = [(found.column, mean_volatility(found)) for found in passes]
    of_Q = series.values.new_tensor(
        [mean if column.volatility.of_Q else 1.0 for column, mean in means]
    ).sqrt()
    of_R = series.values.new_tensor(
        [1 + (mean - 1) * column.volatility.of_R for column, mean in means]
    )
    assert series.noise_factor is not None
    pace = None if series.pace is None else series.pace / of_Q
    Q, R = parameters.Q * of_Q.outer(of_Q), parameters.R * of_R.outer(of_R).sqrt()
    return replace(parameters, Q=Q, R=R), replace(
        series, pace=pace, noise_factor=series.noise_factor / of_R
    )


def _learned(column: Column, found: Pass, waves: list[int]) -> Column:
    """The start has learned what suits the linear lags, and m's tangent leaves other variances."""
    learned = with_dispersion_learned(found.column, found)
    if found.steps.tangent is None:
        return replace(column, measure=learned.measure)
    learned = with_bank_learned(learned, Evidence(found), firsts=False)
    if learned.volatility.is_on:
        learned = with_volatility_learned(learned, found, waves)
    return replace(learned, lags=column.lags, linear=column.for_linear_lags())


def figures_of(dressing: Dressing) -> Scalars:
    """Return each part's size, as a mean over the columns. Drifts are in standard deviations."""
    rows = []
    for found in dressing.passes:
        column, seen, row = found.column, found.seen | ~found.seen.any(), {}
        kinds = np.array([bank.kind_of(state) for state in column.states])
        for kind in ("level", "seasons", "gains") if column.drifts else ():
            drift = found.baseline(found.means * np.r_[kinds == kind, False])
            row[f"drift/{kind}"] = drift[seen].std()
        if column.volatility.is_on:
            row["volatility/log_spread"] = np.log(found.causal.expected[seen]).std() / 2
            row["volatility/tail_weight"] = 1 / column.volatility.freedom
        row["observation/power"] = column.measure.warp.power
        row["observation/site_share"] = (found.reading.slack / found.filtered.noise.clip(1e-30))[
            seen
        ].mean()
        if column.measure.family == "negative_binomial":
            row["observation/dispersion"] = column.measure.dispersion
        rows.append(row)
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: float(np.mean([row[name] for row in rows if name in row])) for name in names}
