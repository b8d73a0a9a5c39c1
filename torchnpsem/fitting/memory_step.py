"""An iteration with memory. It is Algorithm 2 with m updated before Q.

A correction can lower the one-step error a hundredfold in one refit, and Q must follow at once.
"""

import time
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.fitting.noise import estimated_tails
from torchnpsem.fitting.problem import Chain, Problem
from torchnpsem.fitting.starts.growth import PathMoments, refitted_weights, stabilised
from torchnpsem.fitting.starts.tuning import RECENT_LAGS
from torchnpsem.fitting.step import advanced_chain, report_on
from torchnpsem.fitting.tuning import FEWEST_STEPS
from torchnpsem.inference.chain import run_sweep, spanning_gaps
from torchnpsem.results.history import Report
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.observation import estimate_R
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def em_step_with_memory(
    parameters: Parameters, chain: Chain, problem: Problem, generator: torch.Generator
) -> tuple[Parameters, Chain, Report]:
    """Return the next parameters and chain, and a report. The arguments stay as they are."""
    iteration, clock = chain.iteration + 1, [time.perf_counter()]
    series = replace(problem.series, weights=chain.weights)

    space = parameters.bind(series, chain.memory, leave_out=True)
    space = spanning_gaps(space, problem.longest_gap, iteration)
    path = chain.reference_path if chain.mode is None else chain.mode
    sweep = run_sweep(problem.smoother, space, series, path, generator)
    check_finite(sweep.finite)
    clock.append(time.perf_counter())

    catalog = problem.catalog(sweep.paths, generator, iteration, chain.memory)
    parameters = refitted_with_memory(parameters, problem, catalog)
    clock.append(time.perf_counter())

    parameters, _ = with_Q_from(parameters, series, sweep.paths, trusted_for(parameters, series))
    R = estimate_R(series, space.residuals(series, sweep.paths), space.R, parameters.forms.R)
    tails = parameters.tails and estimated_tails(replace(space, R=R), series, sweep.paths[0])
    parameters = replace(parameters, R=R, tails=tails)
    following = advanced_chain(chain, parameters, space, series, sweep.paths[0], generator)
    means, _ = parameters.bind(series, 1, leave_out=True).along(sweep.paths[:1], series.starts)
    clock.append(time.perf_counter())

    sweep = replace(sweep, means=means)
    report = report_on(parameters, chain, problem, sweep, clock, ("sample", "refit", "noise"))
    return parameters, replace(following, mode=sweep.mode), report


def refitted_with_memory(parameters: Parameters, problem: Problem, catalog: Catalog) -> Parameters:
    layout, series = parameters.layout, problem.series
    assert layout is not None
    if not parameters.dynamics.learns or problem.config.catalog != "smoothed":
        return parameters
    if parameters.dynamics.history == "none":
        moments = PathMoments.of(layout, series, catalog.paths)
        layout = refitted_weights(layout, moments, parameters.forms.Q)
        return replace(parameters, layout=stabilised(layout) if catalog.final else layout)
    return parameters.refitted(replace(catalog, usable=trusted_for(parameters, series)), series)


def trusted_for(parameters: Parameters, series: Series) -> Tensor:
    if parameters.dynamics.history == "none":
        return ~series.unpaired & series.observed.any(1)
    return trusted_steps(series, parameters.order)


def trusted_steps(series: Series, order: int) -> Tensor:
    """Return the steps (T,) to learn from: those observed after observed ones, if they are enough.

    In a gap a sample is Gaussian, so it strays from the routes that a nonlinear map can take.
    """
    seen, times = series.observed.any(1), torch.arange(len(series), device=series.starts.device)
    run, usable = times - (times * ~seen).cummax(0).values, seen & ~series.unpaired
    for reach in (min(order, RECENT_LAGS), 1):
        chosen = usable & (run > reach)
        if chosen.sum() >= max(int(usable.sum()) // 3, FEWEST_STEPS):
            return chosen
    return usable


def with_Q_from(
    parameters: Parameters, series: Series, paths: Tensor, usable: Tensor
) -> tuple[Parameters, Tensor]:
    """The M-step for Q on paths (S, T, d). Also returns the usual step's variances (d,)."""
    plain = replace(parameters, local_noise=None).bind(series, 1, leave_out=True)
    means, scales = plain.along(paths, series.starts)
    assert scales is not None
    times, form = usable.nonzero()[:, 0], parameters.forms.Q
    errors, local_noise = ((paths - means) / scales)[:, times], parameters.local_noise
    check_finite(errors.sum().isfinite())
    if local_noise is not None:
        local_noise, states = local_noise.shallow_copy(), paths.transpose(0, 1)[times - 1]
        squares = errors.transpose(0, 1).square() / parameters.Q.diagonal()
        local_noise.refit(states, series.covariates[times], squares)
        errors = errors / local_noise(states, series.covariates[times]).transpose(0, 1)
    rows = precise(errors).flatten(0, 1)
    Q = form.estimate(rows.T @ rows / len(rows)).to(paths)
    usual = Q.diagonal() * scales[:, times].flatten(0, 1).median(0).values.square()
    return replace(parameters, Q=Q, local_noise=local_noise), usual
