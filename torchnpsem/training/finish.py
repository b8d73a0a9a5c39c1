"""The end of a fit: average out the sampling noise, and keep only what the data support."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torchnpsem.dynamics.residual import ResidualDynamics
from torchnpsem.training.chain import GLANCE_PARTICLES, GLANCED_STEPS, SCORED_STEPS, filtered
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.problem import Problem, State, Stream
from torchnpsem.training.reports import History
from torchnpsem.training.step import MOST_POOLED_PATHS

STRENGTHS = (1.0, 0.7, 0.35, 0.0)
SCORING_PARTICLES = 128
# A full-strength lead over the linear model of this much per value needs no closer look.
DECISIVE_LEAD = 0.1


def finish(model: Estimates, problem: Problem, state: State, history: History) -> None:
    model.last_state = state.reference_path[-1].clone()
    if not history:
        if isinstance(model.dynamics, ResidualDynamics):
            _blender(model, model.dynamics)(0.0)
        return
    count = min(MOST_POOLED_PATHS, max(len(history) // 2, 1))
    recent, encoder = History(history[-count:]), model.encoder
    model.standard_Q = encoder.states.standardize_covariance(recent.Q.mean(0)).to(state.pool)
    model.standard_R = encoder.observations.standardize_covariance(recent.R.mean(0)).to(state.pool)
    if not model.dynamics.learns or model.catalog != "smoothed":
        return
    paths, generator = state.pool[-count:], problem.generator(Stream.FINISH)
    catalog = problem.catalog(paths, generator, state.iteration, state.memory, final=True)
    model.refit(catalog, problem.series)
    if isinstance(model.dynamics, ResidualDynamics):
        _choose_strength(model, model.dynamics, problem, state)


def _choose_strength(
    model: Estimates, dynamics: ResidualDynamics, problem: Problem, state: State
) -> None:
    """Move back towards the linear start as far as left-out observations ask for it.

    Sampled paths partly repeat the model that drew them, so they cannot be the judge of this.
    """
    series, blend = replace(problem.series, weights=state.weights), _blender(model, dynamics)

    def score(strength: float, particles: int, steps: int) -> float:
        blend(strength)
        space = replace(model.bind(series, problem.forms, state.memory, leave_out=True), tails=None)
        generator = problem.generator(Stream.FINISH, 1)
        result = filtered(space, series, state.reference_path, particles, generator, steps)
        values = series.observed[: len(result.means)].sum().clamp_min(1)
        total = result.log_likelihoods.sum() - dynamics.doubt * strength**2
        return float((total / values).nan_to_num(-torch.inf))

    linear, full = (score(strength, GLANCE_PARTICLES, GLANCED_STEPS) for strength in (0.0, 1.0))
    if not full > linear + DECISIVE_LEAD:
        blend(max(STRENGTHS, key=lambda strength: score(strength, SCORING_PARTICLES, SCORED_STEPS)))


def _blender(model: Estimates, dynamics: ResidualDynamics) -> Callable[[float], None]:
    """Return a function that sets the model between its linear start (0) and its present (1)."""
    linear, Q, R = dynamics.linear, model.standard_Q, model.standard_R

    def blend(strength: float) -> None:
        dynamics.notes["strength"] = strength
        dynamics.linear = model.linear_coefficients.lerp(linear, strength)
        # The linear start knows neither local noise nor heavy tails, so its Q or R would not fit.
        if model.local_noise is None:
            model.standard_Q = model.linear_Q.lerp(Q, strength)
            model.standard_R = model.linear_R.lerp(R, strength) if model.tails is None else R

    return blend
