"""One iteration of npSEM, the paper's Algorithm 2. It knows no kind of model."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import Config
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.fitting.flow import try_flow
from torchnpsem.fitting.iterations import Figures
from torchnpsem.fitting.problem import Chain, Problem, Report
from torchnpsem.fitting.scoring import state_error
from torchnpsem.model.model import Model
from torchnpsem.model.sampled import Recipe, Sampled
from torchnpsem.runtime import host
from torchnpsem.smoothers.chain import run_sweep, spanning_gaps
from torchnpsem.ssm.statespace import check_finite


def recipe_for(model: Model, config: Config) -> Recipe:
    """The transition's own, and at times a second try at the default m."""
    recipe = model.transition.recipe(config)
    plain = (
        recipe.noise_first and recipe.accelerated and config.direct and config.catalog == "smoothed"
    )
    return (
        replace(recipe, rules=(try_flow,))
        if plain and type(model.dynamics) is AnchoredLLR
        else recipe
    )


# The blocks' length follows Q and R, which move less and less.
RESIZING_ITERATIONS = (10, 30, 90)


def em_step(
    model: Model,
    chain: Chain,
    problem: Problem,
    generator: torch.Generator,
    recipe: Recipe | None = None,
) -> tuple[Model, Chain, Report]:
    """Return the next model and chain, and a report. The arguments stay as they are."""
    recipe, watch = recipe or recipe_for(model, problem.config), Stopwatch()
    with watch("sample"):
        sampled = e_step(model, chain, problem, generator, recipe)
    for name in recipe.order:
        with watch((component := getattr(model, name)).phase):
            model = model.but(**{name: component.m_step(model, sampled)})
    for rule in recipe.rules:
        with watch("refit"):
            model = rule(model, sampled, problem)
    return (
        model,
        _advanced(chain, model, sampled),
        _report(model, chain, sampled, problem.truth, watch),
    )


def e_step(
    model: Model, chain: Chain, problem: Problem, generator: torch.Generator, recipe: Recipe
) -> Sampled:
    """Draw the drift with x left open, then paths of x given the conditioning path."""
    drawing, iteration = generator if recipe.draws_drift else None, chain.iteration + 1
    given = model.condition(problem.series, chain.following, drawing, leave_out=True)
    series = given.series
    series = (
        series if series.pivots is not None else model.observation.linearise(series, chain.pool)
    )
    series = replace(series, weights=chain.weights)
    space = spanning_gaps(model.bind(series, chain.memory, True), problem.longest_gap, iteration)
    # The state that the chain stands on stays.
    sweep = run_sweep(
        problem.smoother, space, series, given.moved(chain.following, chain.drift), generator
    )
    check_finite(sweep.finite)
    about = problem.config, problem.unseen, iteration, chain.memory, generator, recipe
    return Sampled(sweep, space, series, given.passes, *about, {}, problem.reservoir)


class Stopwatch(dict[str, float]):
    """The seconds that each phase has taken."""

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self[phase] = self.get(phase, 0.0) + time.perf_counter() - began


# Enough paths to average out the sampling noise, as far as they fit in memory.
MOST_POOLED_PATHS, MOST_POOLED_STEPS = 40, 400_000


def _advanced(chain: Chain, model: Model, sampled: Sampled) -> Chain:
    """Make the first path the conditioning one, and draw the latent weights that go with it."""
    series, path = sampled.series, sampled.sweep.paths[0]
    space = replace(sampled.space, R=model.R, tails=model.observation.shown_tails)
    weights, _ = space.draw_weights(series, path, sampled.generator)
    due = sampled.settles and sampled.iteration in RESIZING_ITERATIONS
    memory = model.transition.mixing_time(model, series) if due else chain.memory
    kept = min(MOST_POOLED_PATHS, max(MOST_POOLED_STEPS // len(series), 1)) - 1
    pool = torch.cat([chain.pool[max(len(chain.pool) - kept, 0) :], path.unsqueeze(0)])
    return Chain(sampled.iteration, memory, pool, weights, sampled.sweep.mode, series.drift)


# rmse/state scores the mean of this many recent paths, as the paper does.
SCORED_PATHS = 10


def _report(
    model: Model, before: Chain, sampled: Sampled, truth: Tensor | None, seconds: dict[str, float]
) -> Report:
    encoder, paths, series = model.encoder, sampled.sweep.paths, sampled.series
    changed = (paths[0] != before.reference_path).any(1)
    scalars = sampled.scalars | {"replaced": changed.mean(dtype=paths.dtype)}
    if sampled.sweep.sample_size is not None:
        scalars["sampler/ess"] = sampled.sweep.sample_size
    if truth is not None:
        # Earlier paths go with other draws of the drift.
        recent = before.pool[1:][1 - SCORED_PATHS :] if series.drift is None else before.pool[:0]
        mean = (recent.sum(0) + paths.mean(0)) / (len(recent) + 1)
        scalars["rmse_state"] = state_error(model, mean, series.drift, truth, series)
    on_device = {name: value for name, value in scalars.items() if torch.is_tensor(value)}
    spreads = encoder.states.spread, encoder.observations.spread
    Q, R, of_Q, of_R, *rest = _on_host(model.Q, model.R, *spreads, *on_device.values())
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
        seconds=dict(seconds),
        steps=len(sampled.series),
    )


def _on_host(*tensors: Tensor) -> list[np.ndarray]:
    """Bring them all in one transfer."""
    device = max(tensors, key=Tensor.element_size).device  # the one that can hold float64
    flat = host(torch.cat([part.flatten().to(device) for part in tensors]))
    parts = np.split(flat, np.cumsum([part.numel() for part in tensors[:-1]]))
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def trial_of(
    name: str,
    model: Model,
    chain: Chain,
    problem: Problem,
    count: int,
    recipe: Recipe | None = None,
) -> tuple[Model, Chain]:
    """Take iterations in the start."""

    def step(state: tuple[Model, Chain], generator: torch.Generator) -> tuple[Any, Figures]:
        *found, report = em_step(*state, problem, generator, recipe)
        return tuple(found), report.scalars()

    return problem.trial(name, (model, chain), step, count)
