"""The end of a fit: average out the sampling noise, and keep only what the data support."""

from dataclasses import replace

import torch

from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.tuning import DECISIVE_LEAD, MOST_POOLED_PATHS, SCORING_PARTICLES, STRENGTHS
from torchnpsem.inference.chain import filtered
from torchnpsem.inference.tuning import GLANCE_PARTICLES, GLANCED_STEPS, SCORED_STEPS
from torchnpsem.results.history import History
from torchnpsem.ssm.parameters import Parameters


def finish(parameters: Parameters, chain: Chain, problem: Problem, history: History) -> Parameters:
    parameters = replace(parameters, last_state=chain.reference_path[-1].clone())
    dynamics, encoder = parameters.dynamics, parameters.encoder
    if not history:
        return parameters if dynamics.doubt is None else _weakened(parameters, 0.0)
    count = min(MOST_POOLED_PATHS, max(len(history) // 2, 1))
    recent = History(history[-count:])
    parameters = replace(
        parameters,
        Q=encoder.states.standardize_covariance(recent.Q.mean(0)).to(chain.pool),
        R=encoder.observations.standardize_covariance(recent.R.mean(0)).to(chain.pool),
    )
    if not dynamics.learns or problem.config.catalog != "smoothed":
        return parameters
    paths, generator = chain.pool[-count:], problem.generator(Stream.FINISH)
    catalog = problem.catalog(paths, generator, chain.iteration, chain.memory, final=True)
    parameters = parameters.refitted(catalog, problem.series)
    return (
        parameters if dynamics.doubt is None else _as_far_as_supported(parameters, chain, problem)
    )


def _as_far_as_supported(parameters: Parameters, chain: Chain, problem: Problem) -> Parameters:
    """Move back towards the linear start as far as left-out observations ask for it.

    Sampled paths partly repeat the model that drew them, so they cannot be the judge of this.
    """
    series, doubt = replace(problem.series, weights=chain.weights), parameters.dynamics.doubt or 0.0

    def score(strength: float, particles: int, steps: int) -> float:
        space = _weakened(parameters, strength).bind(series, chain.memory, leave_out=True)
        space, generator = replace(space, tails=None), problem.generator(Stream.FINISH, 1)
        result = filtered(space, series, chain.reference_path, particles, generator, steps)
        values = series.observed[: len(result.means)].sum().clamp_min(1)
        total = result.log_likelihoods.sum() - doubt * strength**2
        return float((total / values).nan_to_num(-torch.inf))

    linear, full = (score(strength, GLANCE_PARTICLES, GLANCED_STEPS) for strength in (0.0, 1.0))
    if full > linear + DECISIVE_LEAD:
        return _weakened(parameters, 1.0)
    best = max(STRENGTHS, key=lambda strength: score(strength, SCORING_PARTICLES, SCORED_STEPS))
    return _weakened(parameters, best)


def _weakened(parameters: Parameters, strength: float) -> Parameters:
    """Return the model between its linear start (0) and its present (1)."""
    linear, Q, R = parameters.linear, parameters.Q, parameters.R
    # The linear start knows neither local noise nor heavy tails, so its Q or R would not fit.
    if parameters.local_noise is None:
        Q, R = (
            linear.Q.lerp(Q, strength),
            linear.R.lerp(R, strength) if parameters.tails is None else R,
        )
    dynamics = parameters.dynamics.weakened(strength, linear.coefficients)
    return replace(parameters, dynamics=dynamics, Q=Q, R=R)
