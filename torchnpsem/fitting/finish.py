"""The end of a fit: average out the sampling noise, and keep only what the data support."""

from dataclasses import replace
from functools import cache
from itertools import product

from torch import Tensor

from torchnpsem.fitting.linear import fit_linear
from torchnpsem.fitting.parts.decoder import Pairs, with_decoder_learned
from torchnpsem.fitting.parts.lags import PathMoments, refitted_weights, stabilised
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.scoring import gains, lead_per_value, score
from torchnpsem.fitting.tuning import (
    CORRECTION_DOUBT,
    DECISIVE_LEAD,
    DECODER_STEPS,
    MOST_POOLED_PATHS,
    STRENGTHS,
)
from torchnpsem.results.history import History
from torchnpsem.ssm.parameters import Parameters


def averaged_noise(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    if not history:
        return parameters
    # Each batch has its own sampling error, so more of them are needed.
    count = max(len(history) // 2, 1) if problem.unseen else _settled_count(chain)
    recent, encoder = History(history[-count:]), parameters.encoder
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
    if layout is not None and not parameters.strength:
        moments = PathMoments.of(layout, problem.series, paths)
        return replace(
            parameters, layout=stabilised(refitted_weights(layout, moments, parameters.forms.Q))
        )
    generator = problem.generator(Stream.FINISH)
    catalog = problem.catalog(paths, generator, chain.iteration, chain.memory, final=True)
    return parameters.refitted(replace(catalog, usable=problem.trusted(parameters)), problem.series)


def pooled_decoder(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    if not history:
        return parameters
    paths, generator = (
        chain.pool[-_settled_count(chain) :].flip(0),
        problem.generator(Stream.FINISH, 4),
    )
    pairs = Pairs.of(problem.series, paths, generator, effort=8)
    return with_decoder_learned(parameters, pairs, 4 * DECODER_STEPS)


def linear_start_anew(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """A decoder has turned the state since the start was fitted."""
    if not history:
        return parameters
    linear = fit_linear(problem.series, parameters.smoothed_forms, len(parameters.Q))
    return replace(parameters, linear=linear.to(parameters.Q))


def _settled_count(chain: Chain) -> int:
    return min(MOST_POOLED_PATHS, max(chain.iteration // 2, 1))


def as_far_as_supported(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """Move back towards the linear start as far as left-out observations ask for it.

    Sampled paths partly repeat the model that drew them, so they cannot be the judge of this.
    """
    layout, fixed = parameters.layout, problem.config.catalog != "smoothed"
    if not parameters.can_be_weakened or (history and fixed and layout is None):
        return parameters
    if not history or not parameters.strength:
        return parameters.weakened(0.0)
    varies = layout is not None and layout.varies

    @cache
    def scored(strength: float, varies: bool) -> Tensor:
        return score(parameters.weakened(strength, varies), problem, chain.following, chain.memory)

    if lead_per_value(scored(1.0, varies), scored(0.0, varies), problem.series) > DECISIVE_LEAD:
        return parameters.weakened(1.0, varies)
    doubt = CORRECTION_DOUBT if layout is not None else parameters.dynamics.doubt or 0.0

    def worth(option: tuple[float, bool]) -> float:
        lead = float(gains(scored(*option), scored(0.0, False)).sum())
        return lead - doubt * (option[0] ** 2 + option[1])

    return parameters.weakened(*max([(0.0, False), *product(STRENGTHS, [varies])], key=worth))
