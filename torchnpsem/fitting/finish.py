"""The end of a fit: average out the sampling noise, and keep only what the data support.

Errors that are small at one step can add up over many, so networks may train on free runs too.

Each network runs from smoothed states outside its fold, and is judged by its runs inside it.
"""

import math
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from itertools import product

import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.ensembles import EACH, drawn
from torchnpsem.dynamics.neural import FoldNetworks, NeuralDynamics
from torchnpsem.dynamics.training import Judge, Soap, descend
from torchnpsem.fitting.decoder import DECODER_STEPS, Examples, with_decoder_learned
from torchnpsem.fitting.linear import fit_linear
from torchnpsem.fitting.m_step import Shocks, with_Q_from
from torchnpsem.fitting.problem import Chain, History, Problem, Stream
from torchnpsem.fitting.scoring import gains, lead_per_value, score
from torchnpsem.fitting.var import PathMoments, refitted_weights, stabilised
from torchnpsem.runtime import repeats
from torchnpsem.sampling import borrowed_global_generator
from torchnpsem.ssm.dynamics import advanced, ending_at
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace

# Long enough for a slow response to show, and short beside the series.
RUN_STEPS, RUNS_IN_SERIES = 80, 12
# Runs per network. A step's cost is mostly overhead, so smaller batches are no quicker.
RUN_BATCH, JUDGED_RUNS = 48, 128
# The networks are near their best already, and a run multiplies each change.
RUN_TRAINING_STEPS, RUN_RATE = 150, 0.006
# Where it does not help, that shows early.
RUN_JUDGE_EVERY, RUN_PATIENCE = 10, 50
# In log squared error. Choosing the best of several steps gains less by chance.
LEAST_RUN_GAIN = 0.1


def trained_on_long_runs(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """Each network runs from smoothed states outside its fold, and is judged by runs inside it."""
    dynamics, series = parameters.dynamics, problem.series
    if not (
        isinstance(dynamics, NeuralDynamics | FoldNetworks) and parameters.strength and history
    ):
        return parameters
    ensemble = dynamics.ensemble
    asked = dynamics.horizon
    generator = problem.generator(Stream.FINISH, 3)
    # Without an input, a long run has nothing to follow. Ours must not overrule a user's optimiser.
    own_way = dynamics.users_module is not None and dynamics.optimizer is not None
    horizon = asked or (RUN_STEPS if series.covariates.shape[1] and not own_way else 1)
    horizon = min(horizon, len(series) // RUNS_IN_SERIES)
    if horizon < 2 or problem.config.catalog != "smoothed":
        return parameters
    path = chain.pool[-4:].mean(0) if chain.mode is None else chain.mode
    firsts = problem.catalog(path[None], generator, 0, 1).runs(horizon)
    if len(firsts) < ensemble.size:
        return parameters
    ensemble.hold(True)
    space = replace(parameters, dynamics=dynamics.member(EACH)).bind(series, 1)
    own = dynamics.cut.near(firsts + horizon // 2, ensemble.size)
    trials, judged = firsts[drawn(own, generator, JUDGED_RUNS)], own.any(1)
    errors = partial(_errors_of_runs, space, series, path, horizon)
    judge = Judge(
        lambda: errors(trials)[judged].mean().log(),
        RUN_JUDGE_EVERY,
        RUN_PATIENCE,
        LEAST_RUN_GAIN / 2,
    )
    first, steps = float(judge.score()), repeats(RUN_TRAINING_STEPS)
    if not (asked or _worth_trying(parameters, series, firsts, horizon, first)):
        return parameters
    original = deepcopy(ensemble.state_dict())
    batches = firsts[drawn(~own, generator, steps, RUN_BATCH)]
    with borrowed_global_generator(generator):
        optimizer = Soap(ensemble.trainable(), RUN_RATE)
        found = descend(lambda step: errors(batches[:, step]).log(), optimizer, steps, judge=judge)
    if not found.get("left_out_loss", first) < first - (0 if asked else LEAST_RUN_GAIN):
        ensemble.load_state_dict(original)
        return parameters
    if parameters.var is None:
        return parameters
    shocks = Shocks.under(parameters, series, chain.pool[-1:], problem.trusted(parameters))
    return with_Q_from(parameters, shocks)


# It takes as long as the fit, so a run must err this much more than a step, yet explain most.
RUN_GROWTH, UNEXPLAINED_SHARE = 5.0, 0.3


def _worth_trying(
    parameters: Parameters, series: Series, firsts: Tensor, horizon: int, log_error: float
) -> bool:
    """The inputs must explain most, errors must add up, and few runs may cross a filled gap."""
    gaps = (~series.observed.any(1)).cumsum(0)
    whole = (gaps[firsts + horizon] == gaps[firsts]).float().mean()
    one_step = float(parameters.Q.diagonal().mean())
    return bool(whole > 0.5) and RUN_GROWTH * one_step < math.exp(log_error) < UNEXPLAINED_SHARE


def _errors_of_runs(
    space: StateSpace, series: Series, path: Tensor, horizon: int, firsts: Tensor
) -> Tensor:
    """Return each member's mean squared error (M,) over its runs from `firsts` (M, n)."""
    times, means = firsts.flatten(), []
    cloud = ending_at(path, times, space.order).unsqueeze(1)
    ahead = times + torch.arange(1, horizon + 1, device=times.device).unsqueeze(1)
    for now in ahead:
        means.append(space.transition(cloud, now))
        cloud = advanced(cloud, means[-1])
    squares = (torch.stack(means)[:, :, 0] - path[ahead]).square() * series.observed[ahead].any(
        2, True
    )
    return squares.mean((0, 2)).view_as(firsts).mean(1) + 1e-12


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
    paths, var = chain.pool[-_settled_count(chain) :], parameters.var
    if var is not None and not parameters.strength:
        moments = PathMoments.of(var, problem.series, paths)
        return replace(
            parameters, var=stabilised(refitted_weights(var, moments, parameters.forms.Q))
        )
    generator = problem.generator(Stream.FINISH)
    catalog = problem.catalog(paths, generator, chain.iteration, chain.memory, final=True)
    return parameters.refitted(replace(catalog, usable=problem.trusted(parameters)), problem.series)


def pooled_decoder(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    if not history:
        return parameters
    paths = chain.pool[-_settled_count(chain) :].flip(0)
    generator = problem.generator(Stream.FINISH, 4)
    pairs = Examples.of(problem.series, paths, generator, effort=8)
    return with_decoder_learned(parameters, pairs, 4 * DECODER_STEPS)


def linear_start_anew(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """A decoder has turned the state since the start was fitted."""
    if not history:
        return parameters
    linear = fit_linear(problem.series, parameters.smoothed_forms, len(parameters.Q))
    return replace(parameters, linear=linear.to(parameters.Q))


# Enough paths to average out the sampling noise, as far as they fit in memory.
MOST_POOLED_PATHS, MOST_POOLED_STEPS = 40, 400_000


def _settled_count(chain: Chain) -> int:
    return min(MOST_POOLED_PATHS, max(chain.iteration // 2, 1))


# A lead in log-likelihood per value that needs no closer look.
DECISIVE_LEAD = 0.1
# The shares of the correction that are tried. A filter's noise hides any finer difference.
STRENGTHS = (0.0, 0.5, 1.0)
# Weights chosen on a fold look better on it than they are, by about this log-likelihood.
CORRECTION_PENALTY = 3.0
# A polynomial that only just helps on the data fitted does harm at their edges.
ANCHORED_PENALTY = 12.0


def as_far_as_supported(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    """Move back towards the linear start as far as left-out observations ask for it.

    Sampled paths partly repeat the model that drew them, so they cannot be the judge of this.
    """
    var, fixed = parameters.var, problem.config.catalog != "smoothed"
    if not parameters.can_be_weakened or (history and fixed and var is None):
        return parameters
    if not history or not parameters.strength:
        return parameters.weakened(0.0)
    varies = var is not None and var.varies

    @cache
    def scored(strength: float, varies: bool) -> Tensor:
        return score(parameters.weakened(strength, varies), problem, chain.following, chain.memory)

    if lead_per_value(scored(1.0, varies), scored(0.0, varies), problem.series) > DECISIVE_LEAD:
        return parameters.weakened(1.0, varies)
    penalty = (
        ANCHORED_PENALTY * isinstance(parameters.dynamics, AnchoredLLR)
        if var is None
        else CORRECTION_PENALTY
    )

    def worth(option: tuple[float, bool]) -> float:
        lead = float(gains(scored(*option), scored(0.0, False)).sum())
        return lead - penalty * (option[0] ** 2 + option[1])

    return parameters.weakened(*max([(0.0, False), *product(STRENGTHS, [varies])], key=worth))
