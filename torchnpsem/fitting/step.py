"""One iteration of npSEM, the paper's Algorithm 2, and the recipe that each kind of model follows.

A recipe is a value: its updates in their order, its stop, and its finish.
"""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.data.series import Series
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.base import LinearDynamics
from torchnpsem.dynamics.llr import LLR
from torchnpsem.dynamics.neural import FoldNetworks
from torchnpsem.fitting.column_fit import with_dispersion_learned
from torchnpsem.fitting.components import (
    Evidence,
    kind_of,
    mean_volatility,
    profile_terms,
    with_components_learned,
    with_volatility_learned,
)
from torchnpsem.fitting.decoder import update_decoder
from torchnpsem.fitting.finish import (
    MOST_POOLED_PATHS,
    MOST_POOLED_STEPS,
    as_far_as_supported,
    averaged_noise,
    linear_start_anew,
    pooled_decoder,
    pooled_map,
    trained_on_long_runs,
)
from torchnpsem.fitting.flow import try_flow
from torchnpsem.fitting.m_step import (
    MStep,
    Recipe,
    Sampled,
    Scalars,
    update_field_Q,
    update_map,
    update_Q,
    update_R,
)
from torchnpsem.fitting.problem import Chain, Problem, Report
from torchnpsem.fitting.var import update_baseline, update_factors, update_lags
from torchnpsem.inference.chain import draw_weights, mixing_time, run_sweep, spanning_gaps
from torchnpsem.inference.column_passes import ColumnPass
from torchnpsem.inference.conditioning import Conditioning, follows_tangent, in_units
from torchnpsem.inference.measurement import aligned_to
from torchnpsem.runtime import host, precise
from torchnpsem.sampling import host_generator
from torchnpsem.ssm.column import Column
from torchnpsem.ssm.dynamics import Estimator
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def reconditioned(
    parameters: Parameters, problem: Problem, path: Tensor, generator: torch.Generator
) -> tuple[Parameters, Series, Scalars]:
    """Return the next parameters, and the series under a draw of the drift from these."""
    rng, var = host_generator(generator), parameters.var
    # Many columns' draws would each add a slow error of their own to what the factors must fit.
    drawn = None if parameters.shares else rng
    conditioning = Conditioning.of(parameters, problem.series, path, drawn, leave_out=True)
    waves = [] if var is None else profile_terms(var.terms, var.seasons)
    columns = tuple(
        _learned(column, found, waves)
        for column, found in zip(parameters.columns, conditioning.passes, strict=True)
    )
    parameters, series = replace(parameters, columns=columns), conditioning.series
    if follows_tangent(parameters):
        parameters, series = _as_averages(parameters, series, conditioning.passes)
    return parameters, series, figures_of(conditioning)


def _as_averages(
    parameters: Parameters, series: Series, passes: list[ColumnPass]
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


def _learned(column: Column, found: ColumnPass, waves: list[int]) -> Column:
    """The start has learned what suits the linear lags, and m's tangent leaves other variances."""
    learned = with_dispersion_learned(found.column, found)
    if found.steps.tangent is None:
        return replace(column, measure=learned.measure)
    learned = with_components_learned(learned, Evidence(found), firsts=False)
    if learned.volatility.is_on:
        learned = with_volatility_learned(learned, found, waves)
    return replace(learned, lags=column.lags, linear=column.for_linear_lags())


def figures_of(conditioning: Conditioning) -> Scalars:
    """Return each part's size, as a mean over the columns. Drifts are in standard deviations."""
    rows = []
    for found in conditioning.passes:
        column, seen, row = found.column, found.seen | ~found.seen.any(), {}
        kinds = np.array([kind_of(state) for state in column.states])
        for kind in ("level", "seasons", "gains") if column.drifts else ():
            drift = found.baseline(found.means * np.r_[kinds == kind, False])
            row[f"drift/{kind}"] = drift[seen].std()
        if column.volatility.is_on:
            row["volatility/log_spread"] = np.log(found.causal.expected[seen]).std() / 2
            row["volatility/tail_weight"] = 1 / column.volatility.freedom
        row["observation/power"] = column.measure.transform.power
        row["observation/site_share"] = (found.reading.slack / found.filtered.noise.clip(1e-30))[
            seen
        ].mean()
        if column.measure.family == "negative_binomial":
            row["observation/dispersion"] = column.measure.dispersion
        rows.append(row)
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: float(np.mean([row[name] for row in rows if name in row])) for name in names}


LAST_STEPS = (pooled_map, as_far_as_supported, trained_on_long_runs)


# The iterations that each estimator needs with lags. The user's own take the last.
ITERATIONS_WITH_LAGS = {FoldNetworks: 4, LLR: 8, AnchoredLLR: 16, LinearDynamics: 20, Estimator: 30}
# The iterations after the start, where m is linear.
SHARED_ITERATIONS = 3
# By then a field's m is as good as the paths allow, and Q has come down.
FIELD_ITERATIONS = 16
FACTOR_GROWTH = Recipe(
    (update_R, update_baseline, update_factors), SHARED_ITERATIONS, accelerated=True
)


def recipe_for(parameters: Parameters, config: Config) -> Recipe:
    """The start has chosen the kind of model, and the parameters show which it is."""
    dynamics, corrected = parameters.dynamics, parameters.strength > 0
    count = next(n for kind, n in ITERATIONS_WITH_LAGS.items() if isinstance(dynamics, kind))
    if parameters.locality is not None:
        return Recipe((update_R, update_map, update_field_Q), FIELD_ITERATIONS)
    if parameters.shares:
        # The start has grown the factors. These iterations draw the drift anew, and fit m.
        bent = replace(
            FACTOR_GROWTH, updates=(*FACTOR_GROWTH.updates, update_map), iterations=count
        )
        return bent if corrected else FACTOR_GROWTH
    if parameters.var is not None:
        # m comes first: one refit can cut its error a hundredfold, and Q must follow at once. The
        # start has done the slow part, and further iterations only let R drift towards zero.
        return Recipe(
            (update_map if corrected else update_lags, update_Q, update_R), count, LAST_STEPS
        )
    # The paper's order: R and Q under the m that drew the paths, then m.
    accelerated = config.start_iterations is None
    paper = partial(Recipe, noise_first=True, accelerated=accelerated)
    if parameters.decoder is not None:
        finish = averaged_noise, pooled_decoder, pooled_map, linear_start_anew, *LAST_STEPS[1:]
        return paper((update_decoder, update_Q, update_map), finish=finish)
    plain = accelerated and config.direct and config.catalog == "smoothed"
    flow = [try_flow] if plain and type(dynamics) is AnchoredLLR else []
    return paper((update_R, update_Q, update_map, *flow), finish=(averaged_noise, *LAST_STEPS))


# The names that the updates' times are reported under. All others count as a refit.
PHASES: dict[MStep, str] = {
    update_R: "noise",
    update_Q: "noise",
    update_field_Q: "noise",
    update_decoder: "decoder",
}
# The blocks' length follows Q and R, which move less and less.
RESIZING_ITERATIONS = (10, 30, 90)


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
    if parameters.conditions and problem.series.drift is None:
        # (0) Draw the drift, with x left open. The state that the chain stands on stays.
        parameters, conditioned, scalars = reconditioned(parameters, problem, path, generator)
        path = conditioned.moved(path, chain.drift)
        problem = replace(problem, series=conditioned)
    elif parameters.decoder is not None and problem.series.pivots is None:
        # (0) Turn each step's values into one pseudo-observation on the state.
        problem = problem.conditioned(parameters, chain)
    series = replace(problem.series, weights=chain.weights)

    # (1) E-step: sample paths under m, Q and R, given the conditioning path.
    space = parameters.bind(series, chain.memory, leave_out=True)
    space = spanning_gaps(space, problem.longest_gap, iteration)
    sweep = run_sweep(problem.smoother, space, series, path, generator)
    check_finite(sweep.finite)
    sampled = Sampled(
        sweep, space, series, problem, iteration, chain.memory, generator, recipe, scalars
    )
    seconds = {"sample": time.perf_counter() - began}

    # (2) M-step: Q and R, and m from the new catalog, in the recipe's order.
    for update in recipe.updates:
        began, phase = time.perf_counter(), PHASES.get(update, "refit")
        parameters = update(parameters, sampled)
        seconds[phase] = seconds.get(phase, 0.0) + time.perf_counter() - began

    following = _advanced(chain, parameters, sampled)
    return parameters, following, _report(parameters, chain, sampled, seconds)


def _advanced(chain: Chain, parameters: Parameters, sampled: Sampled) -> Chain:
    """Make the first path the conditioning one, and draw the latent weights that go with it."""
    series, path = sampled.series, sampled.sweep.paths[0]
    space = replace(sampled.space, R=parameters.R, tails=parameters.tails)
    weights, _ = draw_weights(space, series, path, sampled.generator)
    due = sampled.settles and sampled.iteration in RESIZING_ITERATIONS
    memory = mixing_time(parameters, series) if due else chain.memory
    kept = min(MOST_POOLED_PATHS, max(MOST_POOLED_STEPS // len(series), 1)) - 1
    pool = torch.cat([chain.pool[max(len(chain.pool) - kept, 0) :], path.unsqueeze(0)])
    return Chain(sampled.iteration, memory, pool, weights, sampled.sweep.mode, series.drift)


# rmse/state scores the mean of this many recent paths, as the paper does.
SCORED_PATHS = 10


def _report(
    parameters: Parameters, before: Chain, sampled: Sampled, seconds: dict[str, float]
) -> Report:
    encoder, paths, truth = parameters.encoder, sampled.sweep.paths, sampled.problem.truth
    changed = (paths[0] != before.reference_path).any(1)
    scalars = sampled.scalars | {"replaced": changed.mean(dtype=paths.dtype)}
    if sampled.sweep.sample_size is not None:
        scalars["sampler/ess"] = sampled.sweep.sample_size
    if truth is not None:
        recent = before.pool[1:][1 - SCORED_PATHS :]
        mean = (recent.sum(0) + paths.mean(0)) / (len(recent) + 1)
        if parameters.decoder is not None:
            mean = aligned_to(truth, mean)
        misses = precise(mean - truth) * encoder.states.spread
        if parameters.conditions:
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
