"""The start, an iteration and the finish for a field. Nothing here costs more than its sites.

There is no linear start, whose cost is the cube of the sites: the first path is an interpolation.
"""

import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.core.runtime import make_generator, precise
from torchnpsem.core.sampling import host_generator
from torchnpsem.data.series import Series
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.starts.first_order import true_catalog
from torchnpsem.fitting.step import report_on
from torchnpsem.fitting.tuning import (
    FIELD_PATHS,
    FIELD_Q_EVERY,
    FIELD_Q_MOVE,
    FIRST_FIELD_Q,
    LEAST_FIELD_Q,
    MOST_SCORED_SITES,
)
from torchnpsem.inference.chain import filtered, run_sweep
from torchnpsem.inference.first_path import interpolated
from torchnpsem.results.history import Report
from torchnpsem.smoothers.base import Sweep
from torchnpsem.smoothers.tuning import FIELD_WINDOW
from torchnpsem.ssm.linear import LinearModel
from torchnpsem.ssm.observation import estimate_R
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def begin_field(blank: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
    series, generator = problem.series, problem.generator(Stream.START)
    path, forms = interpolated(series), blank.forms
    sites, identity = path.shape[1], torch.eye(path.shape[1]).to(path)
    # An interpolation's bends hold all the noise, so this begins on the high side.
    bends = (path[1:-1] - (path[2:] + path[:-2]) / 2).square()[series.observed[1:-1]]
    level = bends.mean().nan_to_num(1.0).clamp(1e-6, 1)
    Q, R = forms.Q.estimate(FIRST_FIELD_Q * level * identity), forms.R.estimate(level * identity)
    persistence = pad(identity, (0, series.covariates.shape[1] + 1))
    parameters = replace(blank, Q=Q, R=R, linear=LinearModel(persistence, Q, R))
    parameters = parameters.restarted(persistence, generator)
    if parameters.dynamics.learns:
        catalog = true_catalog(problem, generator) or problem.catalog(path[None], generator, 0, 1)
        parameters = parameters.refitted(catalog, series)
    return parameters, Chain(0, 1, path.view(1, -1, sites), None)


def em_step_for_field(
    parameters: Parameters, chain: Chain, problem: Problem, generator: torch.Generator
) -> tuple[Parameters, Chain, Report]:
    """Return the next parameters and chain, and a report. The arguments stay as they are."""
    series, clock, iteration = problem.series, [time.perf_counter()], chain.iteration + 1
    space = parameters.bind(series, 1)
    sweep = run_sweep(problem.smoother, space, series, chain.reference_path, generator)
    check_finite(sweep.finite)
    mean = sweep.paths.mean(0)
    clock.append(time.perf_counter())

    R = estimate_R(
        series, space.residuals(series, sweep.paths[:FIELD_PATHS]), space.R, parameters.forms.R
    )
    parameters = replace(parameters, R=R)
    if parameters.dynamics.learns and problem.config.catalog == "smoothed":
        # The members' own errors would only blur m.
        catalog = problem.catalog(mean[None], generator, iteration, 1)
        parameters = parameters.refitted(catalog, series)
    clock.append(time.perf_counter())

    if parameters.forms.Q.kind != "fixed" and iteration % FIELD_Q_EVERY == 0:
        parameters = replace(parameters, Q=_likelier_Q(parameters, series, mean, generator))
    clock.append(time.perf_counter())

    means = parameters.bind(series, 1).along(mean[None], series.starts)[0]
    summary = Sweep(mean[None], means, None, sweep.finite)
    report = report_on(parameters, chain, problem, summary, clock, ("sample", "refit", "noise"))
    pool = torch.cat([sweep.paths[:FIELD_PATHS], mean[None]])
    return parameters, Chain(iteration, 1, pool, None), report


def _likelier_Q(
    parameters: Parameters, series: Series, path: Tensor, generator: torch.Generator
) -> Tensor:
    """Move Q, the same at all sites, towards the filter's best predictions.

    Localisation bends the members' steps by more than a small Q does, so EM could not find it.
    """
    length = min(max(MOST_SCORED_SITES // path.shape[1], FIELD_WINDOW), len(path))
    seen = series.observed.any(1).nonzero()[:, 0].clamp_max(len(path) - length)
    rng = host_generator(generator)
    first, seed = int(seen[rng.integers(len(seen))]), int(rng.integers(2**31))
    head, scores = series.stretch(slice(first, first + length)), []
    for factor in (1 / FIELD_Q_MOVE, 1.0, FIELD_Q_MOVE):
        space = replace(parameters, Q=factor * parameters.Q).bind(head, 1)
        found = filtered(space, head, path[first:], 0, make_generator(path.device, seed), length)
        scores.append(float(precise(found.log_likelihoods).sum().nan_to_num(-1e30)))
    lower, middle, higher = scores
    move = np.clip((higher - lower) / max(2 * (2 * middle - lower - higher), 1e-9), -1, 1)
    return parameters.forms.Q.estimate(parameters.Q * FIELD_Q_MOVE**move).maximum(
        LEAST_FIELD_Q * torch.eye(len(parameters.Q)).to(path)
    )


def finish_field(parameters: Parameters, chain: Chain) -> Parameters:
    return replace(parameters, last_state=chain.reference_path[-1].clone())
