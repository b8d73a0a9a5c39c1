"""The start of a fit: the linear model, then the first catalog, noise levels and path."""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.errors import InputError
from torchnpsem.core.runtime import precise
from torchnpsem.core.series import Series
from torchnpsem.core.statespace import check_finite
from torchnpsem.dynamics.catalog import Catalog
from torchnpsem.dynamics.linear import LinearDynamics, least_squares
from torchnpsem.smoothers.kalman import LinearModel
from torchnpsem.training import first_path
from torchnpsem.training.chain import (
    SCORED_STEPS,
    current_memory,
    draw_weights,
    filtered,
    one_step_errors,
    refined,
    starting_path,
)
from torchnpsem.training.estimates import Estimates
from torchnpsem.training.linear_start import fit_linear
from torchnpsem.training.problem import Problem, State, Stream

FEWEST_OBSERVED_PAIRS = 30
SPIKE_ROUNDS, SPIKE_EM_STEPS = 3, 5
CATALOG_SAMPLES = 4
# The gain in log-likelihood for which the linear start's noise levels are given up.
CLEAR_GAIN = 10.0
# The guess for a state seen in pieces: each step keeps this share of the last, with Q = R = this.
PERSISTENCE, NEUTRAL_NOISE = 0.9, 0.1


def start(model: Estimates, problem: Problem) -> State:
    series, forms, generator = problem.series, problem.forms, problem.generator(Stream.START)
    linear, cleaned = _fit_linear(model, problem)
    diagonal_R = forms[1].diagonal
    model.linear_coefficients, model.linear_Q, model.linear_R = (
        part.to(series.values) for part in (linear.coefficients, linear.Q, linear.R)
    )
    model.standard_Q, model.standard_R = model.linear_Q, model.linear_R
    mean, samples = first_path.smooth_linearly(linear, cleaned, CATALOG_SAMPLES, generator)
    if model.local_noise is not None:
        model.local_noise.reset(mean, series.covariates, generator)
    observed = _observed_catalog(problem, linear, cleaned, generator)
    fixed = (
        observed if model.catalog == "observations" else _true_catalog(model, problem, generator)
    )

    rebalance = model.rebalance and not isinstance(model.dynamics, LinearDynamics)
    path: Tensor | None
    if rebalance and model.H_callable is None and _seen_in_pieces(cleaned):
        path = _begin_by_interpolation(model, problem, cleaned, fixed, generator)
    elif rebalance and _begin_evenly(model, problem, cleaned, mean, observed, fixed):
        path = starting_path(model, cleaned, diagonal_R, generator)
    else:
        path, model.standard_Q, model.standard_R = None, model.linear_Q, model.linear_R
    memory = current_memory(model, series, diagonal_R)
    if path is None:
        path, paths = samples[0], samples if model.start_iterations is None else mean[None]
        catalog = fixed or problem.catalog(paths, generator, 0, memory)
        _begin(model, problem, catalog, model.linear_coefficients)
    space = model.bind(series, forms, memory, leave_out=True)
    if model.hides_state and not model.dynamics.standardized:
        path = refined(space, series, path, generator)
    weights, _ = draw_weights(space, series, path, generator)
    return State(0, memory, path.unsqueeze(0), weights)


def _fit_linear(model: Estimates, problem: Problem) -> tuple[LinearModel, Series]:
    """Return the linear model, and the series as it saw it: H made linear, and spikes hidden."""
    size = len(model.encoder.states)
    series = (
        problem.series if model.tails is None else first_path.without_far_values(problem.series)
    )
    series = first_path.linearised(series, model.standard_H(), size)
    check_finite(series.values.isfinite().all())
    for _ in range(0 if model.tails is None else SPIKE_ROUNDS):
        rough = fit_linear(series, problem.forms, size, SPIKE_EM_STEPS)
        series = first_path.without_spikes(rough, series)
    return fit_linear(series, problem.forms, size, model.start_iterations), series


def _begin(model: Estimates, problem: Problem, catalog: Catalog, linear: Tensor) -> None:
    model.dynamics.reset(linear, catalog.generator)
    # The linear start is already the best linear map; a refit on samples would only add noise.
    if not isinstance(model.dynamics, LinearDynamics) or model.catalog != "smoothed":
        model.refit(catalog, problem.series)


def _regression(catalog: Catalog) -> Tensor:
    pairs = catalog.pairs(SCORED_STEPS)
    return least_squares(pairs.inputs, pairs.successors).to(catalog.paths)


def _begin_evenly(
    model: Estimates,
    problem: Problem,
    seen: Series,
    guess: Tensor,
    observed: Catalog,
    fixed: Catalog | None,
) -> bool:
    """Start from the observations with the noise split evenly; say whether that is clearly better.

    Where the dynamics are far from linear, the linear model may put all the noise in Q or all in
    R, and EM is very slow to leave either corner.
    """
    _begin(model, problem, fixed or observed, _regression(observed))
    _split_noise_evenly(model, problem, seen, observed)
    return _gain_over_linear(model, problem, seen, guess) > CLEAR_GAIN


def _seen_in_pieces(seen: Series) -> bool:
    """Whether the whole state is seen in time, but hardly ever at two steps in a row."""
    size, counts = seen.values.shape[1], seen.observed.sum(1)
    if seen.H is not None:
        size = seen.H.shape[-1]
        if torch.linalg.matrix_rank((seen.H.mT @ seen.H).mean(0), hermitian=True) < size:
            return False
    whole, part = (int((rows[1:] & rows[:-1]).sum()) for rows in (counts >= size, counts > 0))
    return whole < _enough_pairs(seen) <= part


def _enough_pairs(seen: Series) -> int:
    return max(FEWEST_OBSERVED_PAIRS, len(seen) // 20)


def _begin_by_interpolation(
    model: Estimates,
    problem: Problem,
    seen: Series,
    fixed: Catalog | None,
    generator: torch.Generator,
) -> Tensor:
    """Start from each component's own interpolation, and return a path.

    The linear model may take a component that is seldom seen for pure noise. With no observed
    catalog to contradict it, EM would never learn otherwise.
    """
    Q, R = (NEUTRAL_NOISE * torch.eye(len(m)).to(m) for m in (model.linear_Q, model.linear_R))
    coefficients = PERSISTENCE * torch.eye(*model.linear_coefficients.shape).to(Q)
    model.standard_Q, model.standard_R = problem.forms[0].estimate(Q), problem.forms[1].estimate(R)
    neutral = LinearModel(precise(coefficients), precise(Q), precise(R), diagonal_R=True)
    mean, samples = first_path.smooth_linearly(neutral, seen, 1, generator)
    memory = first_path.memory_of(neutral, seen.stretch(slice(SCORED_STEPS)))
    catalog = problem.catalog(mean[None], generator, 0, memory)
    _begin(model, problem, fixed or catalog, _regression(catalog))
    return samples[0]


def _observed_catalog(
    problem: Problem, linear: LinearModel, seen: Series, generator: torch.Generator
) -> Catalog:
    """The observations themselves as a catalog; the linear model fills in what is missing."""
    Q = linear.Q + 1e-2 * (linear.Q.trace() + linear.R.trace()) * torch.eye(len(linear.Q)).to(
        linear.Q
    )
    R = 1e-4 * Q.diagonal().min() * torch.eye(len(linear.R)).to(Q)
    exact = LinearModel(linear.coefficients, Q, R, diagonal_R=True)
    path, _ = first_path.smooth_linearly(exact, replace(seen, known_R=None), 1, generator)
    for known in (seen.observed.all(1), seen.observed.any(1), None):
        catalog = problem.catalog(path[None], generator, 0, 1, known)
        if catalog.usable.sum() >= _enough_pairs(seen):
            break
    return catalog


def _true_catalog(model: Estimates, problem: Problem, generator: torch.Generator) -> Catalog | None:
    if model.catalog != "truth":
        return None
    if problem.truth is None or problem.truth.isnan().any():
        raise InputError('catalog="truth" needs every true state. Pass fit(..., truth=states).')
    return problem.catalog(problem.truth.unsqueeze(0), generator, 0, 1)


def _split_noise_evenly(model: Estimates, problem: Problem, seen: Series, catalog: Catalog) -> None:
    """A one-step error between noisy values holds Q once and R about twice."""
    space = model.bind(problem.series, problem.forms, catalog.memory, leave_out=True)
    errors = one_step_errors(space, catalog.paths[0])[catalog.usable]
    check_finite(errors.isfinite().all())
    variances: Tensor = errors.square().mean(0) / 3
    observed = variances if seen.H is None else (seen.H.square() @ variances).mean(0)
    model.standard_Q = problem.forms[0].estimate(variances.diag())
    model.standard_R = problem.forms[1].estimate(observed.diag())


def _gain_over_linear(model: Estimates, problem: Problem, seen: Series, guess: Tensor) -> float:
    series = problem.series.without(~seen.observed)
    space = replace(model.bind(series, problem.forms, 1, leave_out=True), tails=None)
    scores = [
        filtered(option, series, guess, 32, problem.generator(Stream.START, 1)).log_likelihoods
        for option in (space, model.bind_linear(space, series))
    ]
    return float((scores[0] - scores[1]).sum())
