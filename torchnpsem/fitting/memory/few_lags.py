"""Whether a noisy, nonlinear series is a map of few lags.

Given many lags, networks learn to filter the noise themselves, and R stays far too low. The two
models predict about as well, but only the one with few lags finds the hidden state.
"""

from dataclasses import replace

from torchnpsem.fitting.memory.step import em_step_with_memory, trusted_steps, with_Q_from
from torchnpsem.fitting.memory.tuning import (
    FEW_INPUTS,
    FEW_LAGS_CREDIT,
    FEW_LAGS_ITERATIONS,
    NOISY_CURVED_SHARE,
    NOISY_SHARE,
)
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.inference.chain import linear_part
from torchnpsem.inference.tuning import SCORED_STEPS
from torchnpsem.smoothers.newton.smoother import laplace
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
        with_Q_from(option, series, chain.pool, usable)[0].Q.diagonal()
        for option in (parameters, linear_part(parameters))
    )
    return bool(((NOISY_CURVED_SHARE * linear > Q) & (R > NOISY_SHARE * Q)).all())


def unless_clearly_worse(few: Begun, many: Begun, problem: Problem) -> Begun:
    """Run both for a while. The start with few lags keeps what it has gained by that."""
    few, few_score = _piloted(few, problem, FEW_LAGS_ITERATIONS)
    _, many_score = _piloted(many, problem, many[0].dynamics.iterations_with_memory)
    return few if few_score + FEW_LAGS_CREDIT > many_score else many


def _piloted(begun: Begun, problem: Problem, iterations: int) -> tuple[Begun, float]:
    (parameters, chain), problem = begun, problem.laid_out(begun[0].layout)
    for iteration in range(iterations):
        generator = problem.generator(Stream.PILOT, iteration + 1)
        parameters, chain, _ = em_step_with_memory(parameters, chain, problem, generator)
    series = replace(problem.series, weights=chain.weights)
    head = series.stretch(slice(SCORED_STEPS + parameters.order))
    space = parameters.bind(head, 1, leave_out=True)
    total = laplace(space, head, chain.reference_path[: len(head)])[1]
    afresh = replace(chain, iteration=0, pool=chain.pool[-1:])
    return (parameters, afresh), float(total) / max(int(head.observed.sum()), 1)
