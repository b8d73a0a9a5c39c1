"""One iteration of npSEM, for every recipe: the paper's Algorithm 2."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpsem.core.runtime import host, precise
from torchnpsem.fitting.parts.base import Sampled, Scalars
from torchnpsem.fitting.parts.columns import redressed
from torchnpsem.fitting.problem import Chain, Problem
from torchnpsem.fitting.recipes import Recipe, recipe_for
from torchnpsem.fitting.tuning import MOST_POOLED_PATHS, MOST_POOLED_STEPS, SCORED_PATHS
from torchnpsem.inference.chain import current_memory, draw_weights, run_sweep, spanning_gaps
from torchnpsem.inference.decoded import aligned_to
from torchnpsem.inference.drifting import in_units
from torchnpsem.results.history import Report
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def em_step(
    parameters: Parameters,
    chain: Chain,
    problem: Problem,
    generator: torch.Generator,
    recipe: Recipe | None = None,
) -> tuple[Parameters, Chain, Report]:
    """Return the next parameters and chain, and a report. The arguments stay as they are."""
    recipe = recipe or recipe_for(parameters, problem.config)
    iteration, began = chain.iteration + 1, time.perf_counter()
    scalars: Scalars = {}
    path = chain.following
    if parameters.dresses and problem.series.drift is None:
        # (0) Draw the drift, with x left open. The state that the chain stands on stays.
        parameters, dressed, scalars = redressed(parameters, problem, path, generator)
        path = dressed.moved(path, chain.drift)
        problem = replace(problem, series=dressed)
    elif parameters.decoder is not None and problem.series.pivots is None:
        # (0) Turn each step's values into one Gaussian site on the state.
        problem = problem.dressed(parameters, chain)
    series = replace(problem.series, weights=chain.weights)

    # (1) E-step: sample paths under m, Q and R, given the conditioning path.
    space = parameters.bind(series, chain.memory, leave_out=True)
    space = spanning_gaps(space, problem.longest_gap, iteration)
    sweep = run_sweep(problem.smoother, space, series, path, generator)
    check_finite(sweep.finite)
    sampled = Sampled(sweep, space, series, problem, iteration, chain.memory, generator)
    seconds = {"sample": time.perf_counter() - began}

    # (2) M-step: Q and R, and m from the new catalog, in the recipe's order.
    for part in recipe.parts:
        began = time.perf_counter()
        statistics = part.statistics(parameters, sampled)
        parameters = part.updated(parameters, statistics)
        scalars |= part.scalars(parameters, statistics)
        seconds[part.phase] = seconds.get(part.phase, 0.0) + time.perf_counter() - began

    following = _advanced(chain, parameters, sampled, recipe)
    return parameters, following, _report(parameters, chain, sampled, scalars, seconds)


def _advanced(chain: Chain, parameters: Parameters, sampled: Sampled, recipe: Recipe) -> Chain:
    """Make the first path the conditioning one, and draw the latent weights that go with it."""
    series, path = sampled.series, sampled.sweep.paths[0]
    space = replace(sampled.space, R=parameters.R, tails=parameters.tails)
    weights, _ = draw_weights(space, series, path, sampled.generator)
    due = sampled.iteration in recipe.memory_updates
    memory = current_memory(parameters, series) if due else chain.memory
    kept = min(MOST_POOLED_PATHS, max(MOST_POOLED_STEPS // len(series), 1)) - 1
    pool = torch.cat([chain.pool[max(len(chain.pool) - kept, 0) :], path.unsqueeze(0)])
    return Chain(sampled.iteration, memory, pool, weights, sampled.sweep.mode, series.drift)


def _report(
    parameters: Parameters,
    before: Chain,
    sampled: Sampled,
    scalars: Scalars,
    seconds: dict[str, float],
) -> Report:
    encoder, paths, truth = parameters.encoder, sampled.sweep.paths, sampled.problem.truth
    changed = (paths[0] != before.reference_path).any(1)
    scalars = scalars | {"replaced": changed.mean(dtype=paths.dtype)}
    if sampled.sweep.sample_size is not None:
        scalars["sampler/ess"] = sampled.sweep.sample_size
    if truth is not None:
        recent = before.pool[1:][1 - SCORED_PATHS :]
        mean = (recent.sum(0) + paths.mean(0)) / (len(recent) + 1)
        if parameters.decoder is not None:
            mean = aligned_to(truth, mean)
        misses = precise(mean - truth) * encoder.states.spread
        if parameters.dresses:
            misses = in_units(parameters, sampled.series, paths.mean(0)) - encoder.states.restore(
                truth
            )
        misses = sampled.series.without_lead_in(misses)
        scalars["rmse_state"] = misses.square().nanmean().sqrt()
    on_device = {name: value for name, value in scalars.items() if torch.is_tensor(value)}
    spreads = encoder.states.spread, encoder.observations.spread
    Q, R, of_Q, of_R, *rest = _on_host(parameters.Q, parameters.R, *spreads, *on_device.values())
    Q, R = Q * np.outer(of_Q, of_Q), R * np.outer(of_R, of_R)
    figures: dict[str, Any] = scalars | dict(zip(on_device, map(float, rest), strict=True))
    one_step, error = figures.pop("rmse_one_step"), figures.pop("rmse_state", math.nan)
    check_finite(math.isfinite(Q.sum() + R.sum() + one_step))
    return Report(
        iteration=sampled.iteration,
        Q=torch.from_numpy(Q),
        R=torch.from_numpy(R),
        rmse_one_step=one_step,
        replaced=figures.pop("replaced"),
        rmse_state=None if math.isnan(error) else error,
        diagnostics=figures,
        seconds=seconds,
        steps=len(sampled.series),
    )


def _on_host(*tensors: Tensor) -> list[np.ndarray]:
    """Bring them all in one transfer."""
    device = max(tensors, key=Tensor.element_size).device  # the one that can hold float64
    flat = host(torch.cat([part.flatten().to(device) for part in tensors]))
    parts = np.split(flat, np.cumsum([part.numel() for part in tensors[:-1]]))
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]
