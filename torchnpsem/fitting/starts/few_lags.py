"""Whether a noisy, nonlinear series is a map of few lags.

Given many lags, networks learn to filter the noise themselves, and R stays far too low. The two
models predict about as well, but only the one with few lags finds the hidden state.
"""

from dataclasses import replace

from torchnpsem.fitting.parts.noise import ProcessNoise, Shocks
from torchnpsem.fitting.problem import Chain, Problem, Stream, trusted_steps
from torchnpsem.fitting.starts.tuning import (
    CURVED_LEAD,
    FEW_INPUTS,
    FEW_LAGS_CREDIT,
    FEW_LAGS_ITERATIONS,
    NOISY_CURVED_SHARE,
    NOISY_SHARE,
)
from torchnpsem.fitting.step import em_step
from torchnpsem.inference.chain import filtered, linear_part
from torchnpsem.inference.tuning import SCORED_STEPS
from torchnpsem.ssm.parameters import Parameters

Begun = tuple[Parameters, Chain]


def is_noisy_and_curved(begun: Begun, problem: Problem) -> bool:
    parameters, chain = begun
    layout, R = parameters.layout, parameters.R.diagonal()
    if layout is None or layout.terms.knots or problem.config.H is not None or len(R) >= FEW_INPUTS:
        return False
    series = problem.laid_out(layout).series
    usable = trusted_steps(series, layout.order)
    Q, linear = (
        ProcessNoise()
        .updated(option, Shocks.under(option, series, chain.pool, usable))
        .Q.diagonal()
        for option in (parameters, linear_part(parameters))
    )
    return bool(((NOISY_CURVED_SHARE * linear > Q) & (R > NOISY_SHARE * Q)).all())


def unless_clearly_worse(few: Begun, many: Begun, linear: Parameters, problem: Problem) -> Begun:
    """Run both for a while. The start with few lags keeps what it has gained by that."""
    few_problem, many_problem = (problem.laid_out(begun[0].layout) for begun in (few, many))
    if len(problem.series) > SCORED_STEPS and not _head_is_curved(few, linear, few_problem):
        return many
    few = _piloted(few, few_problem, FEW_LAGS_ITERATIONS)
    tried = _piloted(many, many_problem, many[0].dynamics.iterations_with_memory)
    keeps_up = _score(*few, few_problem) + FEW_LAGS_CREDIT > _score(*tried, many_problem)
    return few if keeps_up else many


def _head_is_curved(few: Begun, linear: Parameters, problem: Problem) -> bool:
    """Noisy paths repeat the networks that drew them, so a linear series can look curved too.

    Where a trial on the whole is dear, a trial on the first steps must beat the linear model.
    """
    (parameters, chain), head = few, slice(SCORED_STEPS)
    problem = replace(problem, series=problem.series.stretch(head), truth=None)
    weights, mode = (None if part is None else part[head] for part in (chain.weights, chain.mode))
    chain = replace(chain, pool=chain.pool[:, head], weights=weights, mode=mode)
    tried = _piloted((parameters, chain), problem, FEW_LAGS_ITERATIONS)
    return _score(*tried, problem) > _score(linear_part(linear), chain, problem) + CURVED_LEAD


def _piloted(begun: Begun, problem: Problem, iterations: int) -> Begun:
    parameters, chain = begun
    for iteration in range(iterations):
        generator = problem.generator(Stream.PILOT, iteration + 1)
        parameters, chain, _ = em_step(parameters, chain, problem, generator)
    return parameters, replace(chain, iteration=0, pool=chain.pool[-1:])


def _score(parameters: Parameters, chain: Chain, problem: Problem) -> float:
    """Return the left-out log-likelihood per value."""
    series = replace(problem.series, weights=chain.weights)
    head = series.stretch(slice(SCORED_STEPS + parameters.order))
    space = parameters.bind(head, 1, leave_out=True)
    total = filtered(
        space, head, chain.following, 0, problem.generator(Stream.PILOT)
    ).log_likelihood.nansum()
    return float(total) / max(int(head.observed.sum()), 1)
