"""The start of a fit: the linear model, then the first catalog, noise levels and path."""

from dataclasses import replace

import torch
from torch import Tensor

from torchnpsem.core.runtime import precise
from torchnpsem.data.series import Series
from torchnpsem.dynamics.linear import least_squares
from torchnpsem.errors import InputError
from torchnpsem.fitting.linear import fit_linear
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.scoring import lead_over_kalman
from torchnpsem.fitting.tuning import (
    CATALOG_SAMPLES,
    CLEAR_GAIN,
    FEWEST_OBSERVED_PAIRS,
    NEUTRAL_NOISE,
    PERSISTENCE,
    SPIKE_EM_STEPS,
)
from torchnpsem.inference import first_path
from torchnpsem.inference.chain import (
    current_memory,
    draw_weights,
    filtered,
    one_step_errors,
    refined,
    starting_path,
)
from torchnpsem.inference.tuning import SCORED_STEPS, SPIKE_ROUNDS
from torchnpsem.smoothers.kalman.parallel import LinearModel, kalman_filter
from torchnpsem.ssm.catalog import Catalog
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def start(blank: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
    """Return the first parameters and chain. Of `blank`, only what precedes a fit is read."""
    config, series, generator = problem.config, problem.series, problem.generator(Stream.START)
    linear, cleaned = fit_linear_start(blank, problem, config.start_iterations)
    placed = linear.to(series.values)
    first = replace(blank, linear=placed, Q=placed.Q, R=placed.R)
    mean, samples = first_path.smooth_linearly(linear, cleaned, CATALOG_SAMPLES, generator)
    if first.local_noise is not None:
        local_noise = first.local_noise.shallow_copy()
        local_noise.reset(mean, series.covariates, generator)
        first = replace(first, local_noise=local_noise)
    observed = _observed_catalog(problem, linear, cleaned, generator)
    fixed = observed if config.catalog == "observations" else true_catalog(problem, generator)

    begun = None
    if config.rebalance and not first.dynamics.is_linear:
        if first.H_function is None and _seen_in_pieces(cleaned):
            begun = _begin_by_interpolation(first, problem, cleaned, fixed, generator)
        else:
            begun = _begin_evenly(first, problem, cleaned, mean, observed, fixed)
    parameters, path = begun or (first, samples[0])
    memory = current_memory(parameters, series)
    if begun is None:
        paths = samples if config.start_iterations is None else mean[None]
        catalog = fixed or problem.catalog(paths, generator, 0, memory)
        parameters = _begin(first, problem, catalog, placed.coefficients)
    space = parameters.bind(series, memory, leave_out=True)
    if parameters.hides_state and not parameters.dynamics.standardized:
        path = refined(space, series, path, generator)
    weights, _ = draw_weights(space, series, path, generator)
    return parameters, Chain(0, memory, path.unsqueeze(0), weights)


def fit_linear_start(
    blank: Parameters, problem: Problem, em_steps: int | None
) -> tuple[LinearModel, Series]:
    """Return the linear model, and the series as it saw it: H made linear, and spikes hidden."""
    size, series, student = len(blank.encoder.states), problem.series, problem.config.student
    series = first_path.without_far_values(series) if student else series
    series = first_path.linearised(series, blank.standard_H(), size)
    check_finite(series.values.isfinite().all())
    for _ in range(SPIKE_ROUNDS if student else 0):
        rough = fit_linear(series, blank.forms, size, SPIKE_EM_STEPS)
        series = first_path.without_spikes(rough, series)
    return fit_linear(series, blank.forms, size, em_steps), series


def _begin(first: Parameters, problem: Problem, catalog: Catalog, linear: Tensor) -> Parameters:
    parameters = first.restarted(linear, catalog.generator)
    # The linear start is already the best linear map; a refit on samples would only add noise.
    if parameters.dynamics.is_linear and problem.config.catalog == "smoothed":
        return parameters
    return parameters.refitted(catalog, problem.series)


def _regression(catalog: Catalog) -> Tensor:
    pairs = catalog.pairs(SCORED_STEPS)
    return least_squares(pairs.inputs, pairs.successors).to(catalog.paths)


def _begin_evenly(
    first: Parameters,
    problem: Problem,
    seen: Series,
    guess: Tensor,
    observed: Catalog,
    fixed: Catalog | None,
) -> tuple[Parameters, Tensor] | None:
    """Start from the observations with the noise split evenly, if that is clearly better.

    Where the dynamics are far from linear, the linear model may put all the noise in Q or all in
    R, and EM is very slow to leave either corner.
    """
    parameters = _begin(first, problem, fixed or observed, _regression(observed))
    parameters = _with_noise_split_evenly(parameters, problem, seen, observed)
    if not _gain_over_linear(parameters, problem, seen, guess) > CLEAR_GAIN:
        return None
    return parameters, starting_path(parameters, seen, observed.generator)


def _seen_in_pieces(seen: Series) -> bool:
    """Whether the whole state is seen in time, but hardly ever at two steps in a row."""
    size, counts = seen.values.shape[1], seen.observed.sum(1)
    if seen.H is not None:
        size = seen.H.shape[-1]
        if torch.linalg.matrix_rank((seen.H.mT @ seen.H).mean(0).cpu(), hermitian=True) < size:
            return False
    whole, part = (int((rows[1:] & rows[:-1]).sum()) for rows in (counts >= size, counts > 0))
    return whole < _enough_pairs(seen) <= part


def _enough_pairs(seen: Series) -> int:
    return max(FEWEST_OBSERVED_PAIRS, len(seen) // 20)


def _begin_by_interpolation(
    first: Parameters,
    problem: Problem,
    seen: Series,
    fixed: Catalog | None,
    generator: torch.Generator,
) -> tuple[Parameters, Tensor]:
    """Start from each component's own interpolation.

    The linear model may take a component that is seldom seen for pure noise. With no observed
    catalog to contradict it, EM would never learn otherwise.
    """
    Q, R = (NEUTRAL_NOISE * torch.eye(len(m)).to(m) for m in (first.Q, first.R))
    coefficients = PERSISTENCE * torch.eye(*first.linear.coefficients.shape).to(Q)
    parameters = replace(first, Q=first.forms.Q.estimate(Q), R=first.forms.R.estimate(R))
    neutral = LinearModel(precise(coefficients), precise(Q), precise(R), diagonal_R=True)
    mean, samples = first_path.smooth_linearly(neutral, seen, 1, generator)
    memory = first_path.memory_of(neutral, seen.stretch(slice(SCORED_STEPS)))
    catalog = problem.catalog(mean[None], generator, 0, memory)
    return _begin(parameters, problem, fixed or catalog, _regression(catalog)), samples[0]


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


def true_catalog(problem: Problem, generator: torch.Generator) -> Catalog | None:
    if problem.config.catalog != "truth":
        return None
    if problem.truth is None or problem.truth.isnan().any():
        raise InputError('catalog="truth" needs every true state. Pass fit(..., truth=states).')
    return problem.catalog(problem.truth.unsqueeze(0), generator, 0, 1)


def _with_noise_split_evenly(
    parameters: Parameters, problem: Problem, seen: Series, catalog: Catalog
) -> Parameters:
    """A one-step error between noisy values holds Q once and R about twice."""
    space = parameters.bind(problem.series, catalog.memory, leave_out=True)
    errors = one_step_errors(space, catalog.paths[0])[catalog.usable]
    check_finite(errors.isfinite().all())
    variances: Tensor = errors.square().mean(0) / 3
    observed = variances if seen.H is None else (seen.H.square() @ variances).mean(0)
    forms = parameters.forms
    return replace(
        parameters, Q=forms.Q.estimate(variances.diag()), R=forms.R.estimate(observed.diag())
    )


def _gain_over_linear(
    parameters: Parameters, problem: Problem, seen: Series, guess: Tensor
) -> float:
    series = problem.series.without(~seen.observed)
    space = replace(parameters.bind(series, 1, leave_out=True), tails=None)
    found = filtered(space, series, guess, 32, problem.generator(Stream.START, 1))
    if parameters.H_function is not None:
        # Kalman's filter would see only H's tangent, and miss an R that has collapsed there.
        linear = parameters.linear

        def step(cloud: Tensor, times: Tensor) -> Tensor:
            return linear.predict(cloud, series.covariates[times])

        rival = replace(space, transition=step, Q=linear.Q, R=linear.R, noise_scale=None)
        theirs = filtered(rival, series, guess, 32, problem.generator(Stream.START, 1))
        return float((found.log_likelihood - theirs.log_likelihood).nansum())
    head = seen.stretch(slice(len(found.mean)))
    return lead_over_kalman(
        found, kalman_filter(parameters.linear_start(), head.in_float64()), head
    )
