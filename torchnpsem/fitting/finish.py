"""The end of a fit: average out the sampling noise, and keep only what the data support."""

from dataclasses import replace

import torch

from torchnpsem.fitting.parts.lags import PathMoments, refitted_weights, stabilised
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.tuning import DECISIVE_LEAD, MOST_POOLED_PATHS, SCORING_PARTICLES, STRENGTHS
from torchnpsem.inference.chain import filtered
from torchnpsem.inference.tuning import GLANCE_PARTICLES, GLANCED_STEPS, SCORED_STEPS
from torchnpsem.results.history import History
from torchnpsem.ssm.parameters import Parameters


def averaged_noise(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    if not history:
        return parameters
    recent, encoder = History(history[-_settled_count(chain) :]), parameters.encoder
    return replace(
        parameters,
        Q=encoder.states.standardize_covariance(recent.Q.mean(0)).to(chain.pool),
        R=encoder.observations.standardize_covariance(recent.R.mean(0)).to(chain.pool),
    )


def pooled_map(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """Learn m once more, from the paths of the last iterations together."""
    if not (history and parameters.dynamics.learns and problem.config.catalog == "smoothed"):
        return parameters
    paths, layout = chain.pool[-_settled_count(chain) :], parameters.layout
    if layout is not None and parameters.dynamics.history == "none":
        moments = PathMoments.of(layout, problem.series, paths)
        return replace(
            parameters, layout=stabilised(refitted_weights(layout, moments, parameters.forms.Q))
        )
    generator = problem.generator(Stream.FINISH)
    catalog = problem.catalog(paths, generator, chain.iteration, chain.memory, final=True)
    return parameters.refitted(replace(catalog, usable=problem.trusted(parameters)), problem.series)


def _settled_count(chain: Chain) -> int:
    return min(MOST_POOLED_PATHS, max(chain.iteration // 2, 1))


def as_far_as_supported(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """Move back towards the linear start as far as left-out observations ask for it.

    Sampled paths partly repeat the model that drew them, so they cannot be the judge of this.
    """
    if not parameters.can_be_weakened:
        return parameters
    if not history:
        return parameters.weakened(0.0, False)
    series, doubt = replace(problem.series, weights=chain.weights), parameters.dynamics.doubt or 0.0
    if parameters.layout is not None:
        seen = series.observed.any(1)
        if (
            seen[1:] & seen[:-1]
        ).sum() < 0.1 * seen.sum() and "dynamics" in problem.config.left_out:
            return parameters.weakened(0.0, False)
        head = series.stretch(slice(min(SCORED_STEPS, 60_000 // len(parameters.Q) ** 2)))

        def laplace_score(option: tuple[float, bool]) -> float:
            space = parameters.weakened(*option).bind(head, parameters.order, leave_out=True)
            total = filtered(
                space, head, chain.following, 0, problem.generator(Stream.FINISH)
            ).log_likelihood.nansum()
            return float(total.nan_to_num(-torch.inf)) - 3 * sum(option)

        options = [(0.0, False), *((strength, parameters.layout.varies) for strength in STRENGTHS)]
        return parameters.weakened(*max(options, key=laplace_score))
    if problem.config.catalog != "smoothed":
        return parameters

    def score(strength: float, particles: int, steps: int) -> float:
        space = parameters.weakened(strength).bind(series, chain.memory, leave_out=True)
        space, generator = replace(space, tails=None), problem.generator(Stream.FINISH, 1)
        result = filtered(space, series, chain.reference_path, particles, generator, steps)
        values = series.observed[: len(result.mean)].sum().clamp_min(1)
        total = result.log_likelihood.nansum() - doubt * strength**2
        return float((total / values).nan_to_num(-torch.inf))

    linear, full = (score(strength, GLANCE_PARTICLES, GLANCED_STEPS) for strength in (0.0, 1.0))
    if full > linear + DECISIVE_LEAD:
        return parameters.weakened(1.0)
    return parameters.weakened(
        max(STRENGTHS, key=lambda s: score(s, SCORING_PARTICLES, SCORED_STEPS))
    )
