"""The end of a fit with memory: keep as much of the correction as left-out values support."""

from dataclasses import replace

import torch

from torchnpsem.fitting.memory_step import refitted_with_memory
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.starts.levels import or_with_levels
from torchnpsem.fitting.starts.tuning import (
    CLOSE_SHARE,
    CORRECTION_DOUBT,
    MOST_GROWN_VALUES,
    OVERWHELMING_LEAD,
)
from torchnpsem.fitting.tuning import STRENGTHS
from torchnpsem.inference.tuning import SCORED_STEPS
from torchnpsem.smoothers.newton.smoother import laplace
from torchnpsem.ssm.parameters import Parameters


def finish_with_memory(parameters: Parameters, chain: Chain, problem: Problem) -> Parameters:
    order, series = parameters.order, replace(problem.series, weights=chain.weights)
    parameters = replace(parameters, last_state=chain.reference_path[-order:].flatten().clone())
    corrects = parameters.dynamics.history not in ("own", "none")
    # Left-out values cannot judge what a correction does between them.
    seen = series.observed.any(1)
    coarse = bool((seen[1:] & seen[:-1]).sum() < CLOSE_SHARE * seen.sum())
    if not chain.iteration or (coarse and "dynamics" in problem.config.left_out):
        return _weakened(parameters, 0.0, False) if corrects else parameters
    paths = chain.pool[-min(max(chain.iteration // 2, 1), len(chain.pool)) :]
    generator = problem.generator(Stream.FINISH)
    catalog = problem.catalog(paths, generator, chain.iteration, chain.memory, final=True)
    parameters = refitted_with_memory(parameters, problem, catalog)
    if not corrects:
        return parameters
    assert parameters.layout is not None
    head = series.stretch(slice(min(SCORED_STEPS, MOST_GROWN_VALUES // len(parameters.Q) ** 2)))
    path = (chain.reference_path if chain.mode is None else chain.mode)[: len(head)]

    def score(option: tuple[float, bool]) -> float:
        space = _weakened(parameters, *option).bind(head, order, leave_out=True)
        total = float(laplace(space, head, path)[1].nan_to_num(-torch.inf))
        return total - CORRECTION_DOUBT * (option[0] + option[1])

    layout, varies = parameters.layout, parameters.layout.varies
    scores = {option: score(option) for option in ((0.0, False), (1.0, varies))}
    if scores[1.0, varies] < scores[0.0, False] + OVERWHELMING_LEAD * int(head.observed.sum()):
        others = {(strength, varies) for strength in STRENGTHS} - set(scores)
        scores |= {option: score(option) for option in sorted(others)}
    parameters = _weakened(parameters, *max(scores, key=scores.__getitem__))
    plain = problem.config.H is None and parameters.tails is None and parameters.local_noise is None
    gain = (max(scores.values()) - scores[0.0, False]) / int(head.observed.sum().clamp_min(1))
    if plain and "dynamics" in problem.config.left_out and gain < OVERWHELMING_LEAD:
        return (
            or_with_levels(parameters, head, path, generator) if layout.terms.knots else parameters
        )
    return parameters


def _weakened(parameters: Parameters, strength: float, varies: bool) -> Parameters:
    layout, Q, R = parameters.layout, parameters.Q, parameters.R
    assert layout is not None
    # The linear model knows neither local noise nor heavy tails, so its Q or R would not fit.
    if parameters.local_noise is None:
        Q = Q.lerp(layout.Q, (1 - strength) ** 2)
    if parameters.tails is None:
        R = R.lerp(layout.R, (1 - strength) ** 2)
    return replace(parameters, layout=layout.but(strength=strength, varies=varies), Q=Q, R=R)
