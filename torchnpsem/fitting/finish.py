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
from torchnpsem.dynamics.ensembles import EACH, drawn
from torchnpsem.dynamics.neural import FoldNetworks, NeuralDynamics
from torchnpsem.dynamics.training import Judge, Soap, descend
from torchnpsem.fitting.problem import Chain, History, Problem, Stream
from torchnpsem.fitting.scoring import gains, lead_per_value, score
from torchnpsem.model.model import Model
from torchnpsem.runtime import repeats
from torchnpsem.sampling import borrowed_global_generator
from torchnpsem.ssm.dynamics import advanced, ending_at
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


def trained_on_long_runs(model: Model, chain: Chain, problem: Problem, history: History) -> Model:
    """Each network runs from smoothed states outside its fold, and is judged by runs inside it."""
    dynamics, series = model.dynamics, problem.series
    if not (isinstance(dynamics, NeuralDynamics | FoldNetworks) and model.strength and history):
        return model
    ensemble = dynamics.ensemble
    asked = dynamics.horizon
    generator = problem.generator(Stream.FINISH, 3)
    # Without an input, a long run has nothing to follow. Ours must not overrule a user's optimiser.
    own_way = dynamics.users_module is not None and dynamics.optimizer is not None
    horizon = asked or (RUN_STEPS if series.covariates.shape[1] and not own_way else 1)
    horizon = min(horizon, len(series) // RUNS_IN_SERIES)
    if horizon < 2 or problem.config.catalog != "smoothed":
        return model
    path = chain.pool[-4:].mean(0) if chain.mode is None else chain.mode
    firsts = problem.catalog(path[None], generator, 0, 1).runs(horizon)
    if len(firsts) < ensemble.size:
        return model
    ensemble.hold(True)
    space = model.but(dynamics=dynamics.member(EACH)).bind(series, 1)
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
    if not (asked or _worth_trying(model, series, firsts, horizon, first)):
        return model
    original = deepcopy(ensemble.state_dict())
    batches = firsts[drawn(~own, generator, steps, RUN_BATCH)]
    with borrowed_global_generator(generator):
        optimizer = Soap(ensemble.trainable(), RUN_RATE)
        found = descend(lambda step: errors(batches[:, step]).log(), optimizer, steps, judge=judge)
    if not found.get("left_out_loss", first) < first - (0 if asked else LEAST_RUN_GAIN):
        ensemble.load_state_dict(original)
        return model
    return model.but(noise=model.transition.noise_after_runs(model, series, chain.pool[-1:]))


# It takes as long as the fit, so a run must err this much more than a step, yet explain most.
RUN_GROWTH, UNEXPLAINED_SHARE = 5.0, 0.3


def _worth_trying(
    model: Model, series: Series, firsts: Tensor, horizon: int, log_error: float
) -> bool:
    """The inputs must explain most, errors must add up, and few runs may cross a filled gap."""
    gaps = (~series.observed.any(1)).cumsum(0)
    whole = (gaps[firsts + horizon] == gaps[firsts]).float().mean()
    one_step = float(model.Q.diagonal().mean())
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


# Enough to average out the sampling noise.
AVERAGED_ITERATIONS = 40


def averaged_noise(model: Model, chain: Chain, problem: Problem, history: History) -> Model:
    # Each batch has its own sampling error, so more of them are needed.
    count = (
        max(len(history) // 2, 1)
        if problem.unseen
        else min(_settled_count(chain), AVERAGED_ITERATIONS)
    )
    recent, encoder = History(history[-count:]), model.encoder
    return model.but(
        Q=encoder.states.standardize_covariance(recent.Q.mean(0)).to(chain.pool),
        R=encoder.observations.standardize_covariance(recent.R.mean(0)).to(chain.pool),
    )


def pooled_map(model: Model, chain: Chain, problem: Problem) -> Model:
    """Learn m once more, from the paths of the last iterations together."""
    if not (model.dynamics.learns and problem.config.catalog == "smoothed"):
        return model
    paths, generator = chain.pool[-_settled_count(chain) :], problem.generator(Stream.FINISH)
    catalog = problem.catalog(paths, generator, chain.iteration, chain.memory, final=True)
    return model.but(transition=model.transition.finished(model, catalog, problem.series))


def finished(model: Model, chain: Chain, problem: Problem, history: History) -> Model:
    """`problem` is conditioned."""
    recipe, parts = model.transition.recipe(problem.config), (chain, problem, history)
    if history and recipe.noise_first:
        model = averaged_noise(model, *parts)
    if history:
        paths, generator = chain.pool[-_settled_count(chain) :], problem.generator(Stream.FINISH, 4)
        model = model.observation.finished(model, problem.series, paths, generator)
    if history and recipe.pools:
        model = pooled_map(model, chain, problem)
    for step in (as_far_as_supported, trained_on_long_runs) if recipe.pools else ():
        model = step(model, *parts)
    return model


def with_uncertainty(model: Model, chain: Chain, problem: Problem) -> Model:
    if not problem.config.fit_uncertainty:
        return model
    series, generator = (
        replace(problem.series, weights=chain.weights),
        problem.generator(Stream.FINISH, 2),
    )
    return model.but(
        uncertainty=model.observation.uncertainty(model, series, chain.reference_path, generator)
    )


def _settled_count(chain: Chain) -> int:
    return max(chain.iteration // 2, 1)


# A lead in log-likelihood per value that needs no closer look.
DECISIVE_LEAD = 0.1
# The shares of the correction that are tried. A filter's noise hides any finer difference.
STRENGTHS = (0.0, 0.5, 1.0)


def as_far_as_supported(model: Model, chain: Chain, problem: Problem, history: History) -> Model:
    """Move back towards the linear start as far as left-out observations ask for it.

    Sampled paths partly repeat the model that drew them, so they cannot be the judge of this.
    """
    if not model.transition.can_be_weakened(bool(history) and problem.config.catalog != "smoothed"):
        return model
    if not history or not model.strength:
        return model.weakened(0.0)
    varies, penalty = model.transition.varies, model.transition.penalty

    @cache
    def scored(strength: float, varies: bool) -> Tensor:
        return score(model.weakened(strength, varies), problem, chain.following, chain.memory)

    if lead_per_value(scored(1.0, varies), scored(0.0, varies), problem.series) > DECISIVE_LEAD:
        return model.weakened(1.0, varies)

    def worth(option: tuple[float, bool]) -> float:
        lead = float(gains(scored(*option), scored(0.0, False)).sum())
        return lead - penalty * (option[0] ** 2 + option[1])

    return model.weakened(*max([(0.0, False), *product(STRENGTHS, [varies])], key=worth))
