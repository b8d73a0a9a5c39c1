"""A rival at the end of a fit: the covariates set the state's level, and do nothing else.

A covariate may be another noisy view of what drives the state, as a neighbouring buoy is. The best
one-step model then averages its past, and so runs late across a gap. Plain regression does not.
So this one choice is made on trial gaps, and not by the score.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import Series
from torchnpsem.dynamics.linear import least_squares
from torchnpsem.fitting.evidence import SWITCHED_OFF
from torchnpsem.fitting.parts.lags import PathMoments, refitted_weights
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.starts.growth import grow
from torchnpsem.fitting.starts.tuning import (
    LEVEL_GAIN,
    LEVEL_LAGS,
    MOST_GROWN_VALUES,
    RIDGE_ROUNDS,
    TRIAL_GAP,
    TRIAL_PERIOD,
    TRIAL_TURNS,
)
from torchnpsem.inference.chain import linear_mode, linear_part
from torchnpsem.inference.tuning import SCORED_STEPS
from torchnpsem.results.history import History
from torchnpsem.smoothers.newton.smoother import GaussNewton, is_far_from_linear
from torchnpsem.ssm.parameters import Parameters


def or_with_levels(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """Return whichever fills hidden stretches of the series clearly better."""
    layout, config = parameters.layout, problem.config
    plain = config.H is None and parameters.tails is None and parameters.local_noise is None
    if layout is None or not (
        layout.terms.knots and history and plain and "dynamics" in config.left_out
    ):
        return parameters
    series = problem.series.stretch(
        slice(min(SCORED_STEPS, MOST_GROWN_VALUES // len(parameters.Q) ** 2))
    )
    if is_far_from_linear(parameters.bind(series, 1)):
        return parameters
    generator, path = problem.generator(Stream.FINISH, 4), chain.following[: len(series)]
    rival = _with_levels(parameters, replace(problem, series=series, trials={}), path, generator)
    ours, theirs = (_gap_errors(option, series, generator) for option in (parameters, rival))
    return rival if (theirs / ours).log().mean() < -LEVEL_GAIN else parameters


def _with_levels(
    parameters: Parameters, problem: Problem, path: Tensor, generator: torch.Generator
) -> Parameters:
    layout, series = parameters.layout, problem.series
    assert layout is not None and series.terms is not None
    terms, rows = layout.terms, series.observed.any(1)
    lags = torch.arange(1, terms.direct.stop).view(-1, terms.lags)[:, :LEVEL_LAGS].flatten()
    columns, baseline = pad(lags, (1, 0)).to(path.device), layout.baseline.clone()
    baseline[: terms.driven.stop] = 0
    rest = (path - series.terms @ baseline)[rows]
    baseline[columns.roll(-1)] = least_squares(series.terms[rows][:, columns[1:]], rest).T.to(path)
    ridges = layout.ridges.clone()
    ridges[:, 1 - terms.direct.stop :] = SWITCHED_OFF
    layout = layout.but(baseline=baseline, ridges=ridges, needs_particles=False)
    moments = PathMoments.of(layout, series, path[None])
    layout = refitted_weights(layout, moments, parameters.forms.Q, RIDGE_ROUNDS)
    linear = linear_part(replace(parameters, layout=layout))
    grown = grow(linear, problem, None, generator)
    return replace(grown, dynamics=parameters.dynamics)


def _gap_errors(parameters: Parameters, series: Series, generator: torch.Generator) -> Tensor:
    """Return each column's squared error in stretches that are hidden in turn."""
    times, total = torch.arange(len(series), device=series.starts.device), parameters.R[0] * 0
    for turn in range(TRIAL_TURNS):
        places = (times + turn * TRIAL_PERIOD // TRIAL_TURNS) % TRIAL_PERIOD
        hidden = (places < TRIAL_GAP).unsqueeze(1)
        gappy = series.without(hidden)
        space = parameters.bind(gappy, 1, leave_out=True)
        start = linear_mode(parameters, gappy, generator)
        path = GaussNewton(1, reroutes=False).sweep(space, gappy, start, generator).following
        total = total + (space.residuals(series, path[None])[0] * hidden).square().sum(0)
    return total
