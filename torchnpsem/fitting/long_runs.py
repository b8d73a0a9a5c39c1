"""Training networks on free runs. Errors that are small at one step can add up over many.

Each network runs from smoothed states outside its fold, and is judged by its runs inside it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.effort import repeats
from torchnpsem.core.sampling import categorical, uniform
from torchnpsem.data.series import Series
from torchnpsem.dynamics.soap import Soap
from torchnpsem.fitting.parts.noise import ProcessNoise, Shocks
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.tuning import (
    JUDGED_RUNS,
    LEAST_RUN_GAIN,
    RUN_BATCH,
    RUN_GROWTH,
    RUN_JUDGE_EVERY,
    RUN_PATIENCE,
    RUN_RATE,
    RUN_STEPS,
    RUN_TRAINING_STEPS,
    RUNS_IN_SERIES,
    UNEXPLAINED_SHARE,
)
from torchnpsem.results.history import History
from torchnpsem.ssm.history import advanced, ending_at
from torchnpsem.ssm.parameters import Parameters


def trained_on_long_runs(
    parameters: Parameters, chain: Chain, problem: Problem, history: History
) -> Parameters:
    ensemble, series = parameters.dynamics.for_long_runs(), problem.series
    if ensemble is None or not parameters.strength or not history:
        return parameters
    # Without an input, a long run has nothing to follow.
    horizon = ensemble.horizon or (RUN_STEPS if series.covariates.shape[1] else 1)
    horizon, generator = (
        min(horizon, len(series) // RUNS_IN_SERIES),
        problem.generator(Stream.FINISH, 3),
    )
    if horizon < 2 or problem.config.catalog != "smoothed":
        return parameters
    path = chain.pool[-4:].mean(0) if chain.mode is None else chain.mode
    firsts = problem.catalog(path[None], generator, 0, 1).runs(horizon)
    if len(firsts) < ensemble.size:
        return parameters
    runs = _Runs(replace(parameters, dynamics=ensemble.dynamics), series, path, horizon)
    members = torch.arange(ensemble.size, device=path.device).unsqueeze(1)
    own = ensemble.folds(firsts + horizon // 2) == members
    judged = own.any(1)

    def drawn(allowed: Tensor, count: int) -> Tensor:
        draws = uniform((ensemble.size, count), path, generator)
        return firsts[categorical((allowed + 1e-9).log().to(path), draws)]

    trials, weights = drawn(own, JUDGED_RUNS), ensemble.weights
    first = best = float(runs.errors(trials)[judged].mean().log())
    if ensemble.horizon is None and not _worth_trying(parameters, series, firsts, horizon, first):
        return parameters
    kept = original = [weight.detach().clone() for weight in weights]
    # Weights that are not stacked by member are stepped as one matrix, or one row.
    stacks = [weight.detach().view(-1, *torch.atleast_2d(weight).shape[-2:]) for weight in weights]
    states, improved = [*map(Soap, stacks)], 0
    for step in range(1, repeats(RUN_TRAINING_STEPS) + 1):
        with torch.enable_grad():
            loss = runs.errors(drawn(~own, RUN_BATCH)).log().sum()
            gradients = torch.autograd.grad(loss, weights, materialize_grads=True)
        rate = RUN_RATE * min(step / 10, 1) * math.cos(1.5 * step / RUN_TRAINING_STEPS) ** 2
        for stack, state, gradient in zip(stacks, states, gradients, strict=True):
            stack.sub_(
                state.direction(gradient.nan_to_num(0.0, 0.0, 0.0).view_as(stack)), alpha=rate
            )
        if step % RUN_JUDGE_EVERY == 0:
            score = float(runs.errors(trials)[judged].mean().log())
            improved = step if score < best - LEAST_RUN_GAIN / 2 else improved
            if score < best:
                best, kept = score, [weight.detach().clone() for weight in weights]
            if step - improved >= RUN_PATIENCE:
                break
    helps = best < first - (0 if ensemble.horizon else LEAST_RUN_GAIN)
    for weight, value in zip(weights, kept if helps else original, strict=True):
        weight.copy_(value)
    ensemble.dynamics.side_by_side = False
    if not helps:
        return parameters
    parameters = replace(parameters, dynamics=ensemble.dynamics)
    if parameters.layout is None:
        return parameters
    shocks = Shocks.under(parameters, series, chain.pool[-1:], problem.trusted(parameters))
    return ProcessNoise().updated(parameters, shocks)


def _worth_trying(
    parameters: Parameters, series: Series, firsts: Tensor, horizon: int, log_error: float
) -> bool:
    """The inputs must explain most, errors must add up, and few runs may cross a filled gap."""
    gaps = (~series.observed.any(1)).cumsum(0)
    whole = (gaps[firsts + horizon] == gaps[firsts]).float().mean()
    one_step = float(parameters.Q.diagonal().mean())
    return bool(whole > 0.5) and RUN_GROWTH * one_step < math.exp(log_error) < UNEXPLAINED_SHARE


class _Runs:
    def __init__(self, parameters: Parameters, series: Series, path: Tensor, horizon: int) -> None:
        self.space, self.path, self.horizon = parameters.bind(series, 1), path, horizon
        self.seen = series.observed.any(1, keepdim=True)

    def errors(self, firsts: Tensor) -> Tensor:
        """Return each member's mean squared error (M,) over its runs from `firsts` (M, n)."""
        times, means = firsts.flatten(), []
        cloud = ending_at(self.path, times, self.space.order).unsqueeze(1)
        ahead = times + torch.arange(1, self.horizon + 1, device=times.device).unsqueeze(1)
        for now in ahead:
            means.append(self.space.transition(cloud, now))
            cloud = advanced(cloud, means[-1])
        squares = (torch.stack(means)[:, :, 0] - self.path[ahead]).square() * self.seen[ahead]
        return squares.mean((0, 2)).view_as(firsts).mean(1) + 1e-12
