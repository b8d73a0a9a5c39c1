"""One iteration of npSEM: the paper's Algorithm 2."""

import math
import time
from dataclasses import astuple, replace

import torch
from torch import Tensor

from torchnpsem.core.covariance import CovarianceForm
from torchnpsem.core.observation import estimate_R
from torchnpsem.core.runtime import precise
from torchnpsem.core.statespace import check_finite
from torchnpsem.core.tails import StudentTails
from torchnpsem.smoothers.base import Sweep
from torchnpsem.training.chain import (
    current_memory,
    draw_weights,
    run_sweep,
    spanning_gaps,
    squared_residuals,
)
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.problem import Problem, State, Stream
from torchnpsem.training.reports import Report

MOST_POOLED_PATHS, MOST_POOLED_STEPS = 40, 400_000
# rmse/state scores the mean of this many recent paths, as the paper does.
SCORED_PATHS = 10
# Each EM move of a log variance is stretched by this. Below 2 the iteration still converges.
OVER_RELAXATION = 1.8
PULL, PULL_RANGE = 100.0, 0.5
TAILS_EVERY = 5
MEMORY_UPDATES = (10, 30, 90)


def step(model: Estimates, problem: Problem, state: State) -> tuple[State, Report]:
    iteration, began = state.iteration + 1, time.perf_counter()
    generator = problem.generator(Stream.ITERATION, iteration)
    series = replace(problem.series, weights=state.weights)

    # E-step: sample paths under the current m, Q and R.
    space = model.bind(series, problem.forms, state.memory, leave_out=True)
    space = spanning_gaps(space, problem.longest_gap, iteration)
    sweep = run_sweep(model.smoother, space, series, state.reference_path, generator)
    check_finite(sweep.finite)
    sampled = time.perf_counter()

    # M-step: Q and R from those paths and the same m.
    errors = (sweep.paths - sweep.means) * ~series.starts.unsqueeze(1)
    pairs = len(errors) * (~series.starts).sum()
    Q = _estimate_Q(model, problem, sweep, errors, pairs)
    R = estimate_R(series, space.residuals(series, sweep.paths), space.R, problem.forms[1])
    if model.start_iterations is None:
        Q, R = _stretch(space.Q, Q, problem.forms[0]), _stretch(space.R, R, problem.forms[1])
        if model.dynamics.learns and model.H is None and model.catalog == "smoothed":
            Q = _pull_together(Q, R, pairs / len(errors), problem.forms)
    model.standard_Q, model.standard_R = Q, R
    path, space = sweep.paths[0], replace(space, R=R)
    if space.tails is not None and iteration % TAILS_EVERY == 0:
        squares = squared_residuals(space, series, path)[series.observed]
        model.notes["tails"] = list(astuple(StudentTails.estimate(squares)))
    weights, _ = draw_weights(replace(space, tails=model.tails), series, path, generator)
    memory = state.memory
    if iteration in MEMORY_UPDATES:
        memory = current_memory(model, series, space.diagonal_R)
    estimated = time.perf_counter()

    # Update the catalog, and with it m.
    if model.dynamics.learns and model.catalog == "smoothed":
        model.refit(problem.catalog(sweep.paths, generator, iteration, memory), series)
    seconds = {
        "sample": sampled - began,
        "noise": estimated - sampled,
        "refit": time.perf_counter() - estimated,
    }

    kept = min(MOST_POOLED_PATHS, max(MOST_POOLED_STEPS // len(series), 1)) - 1
    pool = torch.cat([state.pool[max(len(state.pool) - kept, 0) :], path.unsqueeze(0)])
    variances = precise(errors.square().sum((0, 1)) / pairs)
    report = _report(model, problem, state, sweep, variances)
    return State(iteration, memory, pool, weights), replace(report, seconds=seconds)


def _estimate_Q(
    model: Estimates, problem: Problem, sweep: Sweep, errors: Tensor, pairs: Tensor
) -> Tensor:
    if model.local_noise is None:
        rows = precise(errors).flatten(0, 1)
        return problem.forms[0].estimate(rows.T @ rows / precise(pairs)).to(errors)
    assert sweep.noise_scales is not None
    times = (~problem.series.starts).nonzero().squeeze(1)
    states, covariates = sweep.paths.transpose(0, 1)[times - 1], problem.series.covariates[times]
    squares = errors.transpose(0, 1)[times].square()
    model.local_noise.refit(states, covariates, squares / model.standard_Q.diagonal())
    variances = (squares / model.local_noise(states, covariates).square()).mean((0, 1))
    return problem.forms[0].estimate(variances.diag())


def _stretch(old: Tensor, new: Tensor, form: CovarianceForm) -> Tensor:
    """Carry the variances further the way EM moved them; correlations stay as EM left them."""
    if form.kind == "fixed":
        return new
    factors = (new.diagonal() / old.diagonal()).clamp(0.7, 1.4) ** ((OVER_RELAXATION - 1) / 2)
    stretched = new * factors.outer(factors)
    return form.estimate(stretched) if form.diagonal else stretched


def _pull_together(
    Q: Tensor, R: Tensor, steps: Tensor, forms: tuple[CovarianceForm, CovarianceForm]
) -> Tensor:
    """Apply a weak prior that the components split their noise alike between Q and R.

    An error in m passes for process noise in whichever component the data say least about. The
    prior is heavy-tailed, so it lets go of a component that really differs.
    """
    if any(form.kind != "diagonal" for form in forms):
        return Q
    ratios = (Q.diagonal() / R.diagonal()).log()
    offsets = ratios - ratios.mean()
    pull = (PULL / steps).clamp_max(0.1) * offsets / (1 + (offsets / PULL_RANGE).square())
    return Q * (-pull).exp()


def _report(
    model: Estimates, problem: Problem, before: State, sweep: Sweep, variances: Tensor
) -> Report:
    states, observations = model.encoder.states, model.encoder.observations
    error = variances.new_full((), torch.nan)
    if problem.truth is not None:
        recent = before.pool[1:][1 - SCORED_PATHS :]
        mean = (recent.sum(0) + sweep.paths.mean(0)) / (len(recent) + 1)
        error = (precise(mean - problem.truth) * states.spread).square().nanmean().sqrt()
    parts = [
        states.restore_covariance(model.standard_Q),
        observations.restore_covariance(model.standard_R),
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
        diagnostics=model.dynamics.diagnostics(),
    )
