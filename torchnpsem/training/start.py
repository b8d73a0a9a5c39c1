"""The start of a fit: the linear model, then the first catalog, noise levels and path."""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.errors import InputError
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
    fixed = {"observations": observed, "truth": _true_catalog(model, problem, generator)}

    # Where the dynamics are far from linear, the linear model may put all the noise in Q or all
    # in R, and EM is very slow to leave either corner. An even split is then the better start.
    even_split_is_better = False
    if model.rebalance and not isinstance(model.dynamics, LinearDynamics):
        pairs = observed.pairs(SCORED_STEPS)
        regression = least_squares(pairs.inputs, pairs.successors).to(mean)
        _begin(model, problem, fixed.get(model.catalog) or observed, regression)
        _split_noise_evenly(model, problem, cleaned, observed)
        even_split_is_better = _gain_over_linear(model, problem, cleaned, mean) > CLEAR_GAIN
    if not even_split_is_better:
        model.standard_Q, model.standard_R = model.linear_Q, model.linear_R
    memory = current_memory(model, series, diagonal_R)
    if even_split_is_better:
        path = starting_path(model, cleaned, diagonal_R, generator)
    else:
        path, paths = samples[0], samples if model.start_iterations is None else mean[None]
        catalog = fixed.get(model.catalog) or problem.catalog(paths, generator, 0, memory)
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
        if catalog.usable.sum() >= max(FEWEST_OBSERVED_PAIRS, len(seen) // 20):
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
