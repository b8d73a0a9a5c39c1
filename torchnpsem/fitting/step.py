"""One iteration of npSEM: the paper's Algorithm 2."""

import math
import time
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.fitting.noise import transition_errors, updated_noise
from torchnpsem.fitting.problem import Chain, Problem
from torchnpsem.fitting.tuning import (
    MEMORY_UPDATES,
    MOST_POOLED_PATHS,
    MOST_POOLED_STEPS,
    SCORED_PATHS,
)
from torchnpsem.inference.chain import (
    current_memory,
    draw_weights,
    run_sweep,
    spanning_gaps,
)
from torchnpsem.results.history import Report
from torchnpsem.smoothers.base import Sweep
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace, check_finite

PHASES = ("sample", "noise", "refit")


def em_step(
    parameters: Parameters, chain: Chain, problem: Problem, generator: torch.Generator
) -> tuple[Parameters, Chain, Report]:
    """Return the next parameters and chain, and a report. The arguments stay as they are."""
    iteration, clock = chain.iteration + 1, [time.perf_counter()]
    series = replace(problem.series, weights=chain.weights)

    # (1) E-step: sample paths under m, Q and R, given the conditioning path.
    space = parameters.bind(series, chain.memory, leave_out=True)
    space = spanning_gaps(space, problem.longest_gap, iteration)
    sweep = run_sweep(problem.smoother, space, series, chain.reference_path, generator)
    check_finite(sweep.finite)
    clock.append(time.perf_counter())

    # (2.i) Parameter update: Q and R from those paths and the same m.
    parameters = updated_noise(parameters, space, series, sweep, problem.config, iteration)
    following = advanced_chain(chain, parameters, space, series, sweep.paths[0], generator)
    clock.append(time.perf_counter())

    # (2.ii) Catalog update: m from those paths.
    dynamics = parameters.dynamics
    if (
        dynamics.learns
        and problem.config.catalog == "smoothed"
        and dynamics.refit_is_due(iteration)
    ):
        catalog = problem.catalog(sweep.paths, generator, iteration, following.memory)
        parameters = parameters.refitted(catalog, series)
    clock.append(time.perf_counter())

    return parameters, following, report_on(parameters, chain, problem, sweep, clock)


def advanced_chain(
    chain: Chain,
    parameters: Parameters,
    space: StateSpace,
    series: Series,
    path: Tensor,
    generator: torch.Generator,
) -> Chain:
    """Make `path` the conditioning path, and draw the latent weights that go with it."""
    iteration = chain.iteration + 1
    space = replace(space, R=parameters.R, tails=parameters.tails)
    weights, _ = draw_weights(space, series, path, generator)
    due = iteration in MEMORY_UPDATES and parameters.layout is None
    memory = current_memory(parameters, series) if due else chain.memory
    kept = min(MOST_POOLED_PATHS, max(MOST_POOLED_STEPS // len(series), 1)) - 1
    pool = torch.cat([chain.pool[max(len(chain.pool) - kept, 0) :], path.unsqueeze(0)])
    return Chain(iteration, memory, pool, weights)


def report_on(
    parameters: Parameters,
    before: Chain,
    problem: Problem,
    sweep: Sweep,
    clock: list[float],
    phases: tuple[str, ...] = PHASES,
) -> Report:
    states, observations = parameters.encoder.states, parameters.encoder.observations
    errors, pairs = transition_errors(problem.series, sweep)
    variances = precise(errors.square().sum((0, 1)) / pairs)
    error = variances.new_full((), torch.nan)
    if problem.truth is not None:
        recent = before.pool[1:][1 - SCORED_PATHS :]
        mean = (recent.sum(0) + sweep.paths.mean(0)) / (len(recent) + 1)
        misses = problem.series.without_lead_in(mean - problem.truth)
        error = (precise(misses) * states.spread).square().nanmean().sqrt()
    parts = [
        states.restore_covariance(parameters.Q),
        observations.restore_covariance(parameters.R),
        (variances * states.spread.square()).mean().sqrt(),
        precise((sweep.paths[0] != before.reference_path).any(1)).mean(),
        error,
    ]
    # One transfer brings the whole report to the host.
    flat = torch.cat([part.flatten() for part in parts]).cpu()
    Q, R, scalars = flat.split([parts[0].numel(), parts[1].numel(), 3])
    check_finite(flat[:-1].isfinite().all())
    one_step, replaced, state_error = scalars.tolist()
    return Report(
        iteration=before.iteration + 1,
        Q=Q.view_as(parts[0]).clone(),
        R=R.view_as(parts[1]).clone(),
        rmse_one_step=one_step,
        replaced=replaced,
        rmse_state=None if math.isnan(state_error) else state_error,
        diagnostics=parameters.dynamics.diagnostics(),
        seconds={
            phase: end - begin for phase, (begin, end) in zip(phases, pairwise(clock), strict=True)
        },
    )
