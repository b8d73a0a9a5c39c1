"""The start of a fit at order 1: the linear model, then the first catalog, noise levels and path.

There is no linear start, whose cost is the cube of the sites: the first path is an interpolation.

From random weights it would begin far worse than a linear model. The paths then bend to suit it,
and EM settles on a distorted state with too small a Q. A teacher's answers have no noise and no
end, so copying them cannot overfit either.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import ROUNDING, Series
from torchnpsem.dynamics.base import ResidualDynamics
from torchnpsem.dynamics.evidence import least_squares
from torchnpsem.dynamics.written import WrittenDynamics
from torchnpsem.errors import InputError
from torchnpsem.fitting.linear import fit_linear
from torchnpsem.fitting.m_step import Shocks
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.scoring import beats, lead_over_kalman, score, under_linear_start
from torchnpsem.inference.chain import (
    SCORED_STEPS,
    draw_weights,
    filtered,
    mixing_time,
    one_step_errors,
    refined,
    starting_path,
)
from torchnpsem.inference.conditioning import conditioned
from torchnpsem.inference.phases import places_in_time
from torchnpsem.inference.smoothing import SPIKE_ROUNDS, burnt_in
from torchnpsem.runtime import eye, precise
from torchnpsem.sampling import normal
from torchnpsem.smoothers.linear import (
    interpolated,
    linear_posterior,
    linearised,
    mixing_time_of,
    smooth_linearly,
    without_far_values,
    without_spikes,
)
from torchnpsem.ssm.dynamics import Catalog
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite
from torchnpsem.ssm.transition import LinearModel

# As many paths as a sweep gives.
CATALOG_SAMPLES = 4


def start(blank: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
    """Return the first parameters and chain. Of `blank`, only what precedes a fit is read."""
    config, series, generator = problem.config, problem.series, problem.generator(Stream.START)
    linear, cleaned = fit_linear_start(blank, problem, config.start_iterations)
    placed = linear.to(series.values)
    first = replace(blank, linear=placed, Q=placed.Q, R=placed.R)
    mean, samples = smooth_linearly(linear, cleaned, CATALOG_SAMPLES, generator)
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
    memory = mixing_time(parameters, series)
    if begun is None:
        paths = samples if config.start_iterations is None else mean[None]
        catalog = fixed or problem.catalog(paths, generator, 0, memory)
        parameters = _begin(first, problem, catalog, placed.coefficients)
    space = parameters.bind(series, memory, leave_out=True)
    if parameters.hides_state and not parameters.dynamics.standardized:
        path = refined(space, series, path, generator)
    weights, _ = draw_weights(space, series, path, generator)
    return parameters, Chain(0, memory, path.unsqueeze(0), weights)


# Spikes stand out even under a rough model.
SPIKE_EM_STEPS = 5


def fit_linear_start(
    blank: Parameters, problem: Problem, em_steps: int | None
) -> tuple[LinearModel, Series]:
    """Return the linear model, and the series as it saw it: H made linear, and spikes hidden."""
    size, series, student = len(blank.encoder.states), problem.series, problem.config.student
    series = without_far_values(series) if student else series
    series = linearised(series, blank.standard_H(), size)
    check_finite(series.values.isfinite().all())
    for _ in range(SPIKE_ROUNDS if student else 0):
        rough = fit_linear(series, blank.forms, size, SPIKE_EM_STEPS)
        series = without_spikes(rough, series)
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


# The linear start's noise is given up only for a gain in log-likelihood beyond the filter's error.
CLEAR_GAIN = 10.0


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


# Fewer observed pairs than this show no map.
FEWEST_OBSERVED_PAIRS = 30


def _enough_pairs(seen: Series) -> int:
    return max(FEWEST_OBSERVED_PAIRS, len(seen) // 20)


# The guess for a state seen in pieces: smooth enough to interpolate, and neutral between Q and R.
PERSISTENCE, NEUTRAL_NOISE = 0.9, 0.1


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
    Q, R = (NEUTRAL_NOISE * eye(m) for m in (first.Q, first.R))
    coefficients = PERSISTENCE * torch.eye(*first.linear.coefficients.shape).to(Q)
    parameters = replace(first, Q=first.forms.Q.estimate(Q), R=first.forms.R.estimate(R))
    neutral = LinearModel(precise(coefficients), precise(Q), precise(R), diagonal_R=True)
    mean, samples = smooth_linearly(neutral, seen, 1, generator)
    memory = mixing_time_of(neutral, seen.head(SCORED_STEPS))
    catalog = problem.catalog(mean[None], generator, 0, memory)
    return _begin(parameters, problem, fixed or catalog, _regression(catalog)), samples[0]


def _observed_catalog(
    problem: Problem, linear: LinearModel, seen: Series, generator: torch.Generator
) -> Catalog:
    """The observations themselves as a catalog; the linear model fills in what is missing."""
    Q = linear.Q + 1e-2 * (linear.Q.trace() + linear.R.trace()) * eye(linear.Q)
    R = 1e-4 * Q.diagonal().min() * eye(Q, len(linear.R))
    exact = LinearModel(linear.coefficients, Q, R, diagonal_R=True)
    path, _ = smooth_linearly(exact, replace(seen, known_R=None), 1, generator)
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
        rival = under_linear_start(space, parameters, series)
        theirs = filtered(rival, series, guess, 32, problem.generator(Stream.START, 1))
        return float((found.log_likelihood - theirs.log_likelihood).nansum())
    head = seen.head(len(found.mean))
    return lead_over_kalman(
        found, linear_posterior(parameters.linear_start(), head.in_float64()), head
    )


# The first m is poor, and a filter that trusts it too much is lost.
FIRST_FIELD_Q = 0.15


def begin_field(blank: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
    series, generator = problem.series, problem.generator(Stream.START)
    path, forms = interpolated(series), blank.forms
    sites, identity = path.shape[1], eye(path)
    # An interpolation's bends hold all the noise, so this begins on the high side.
    bends = (path[1:-1] - (path[2:] + path[:-2]) / 2).square()[series.observed[1:-1]]
    level = bends.mean().nan_to_num(1.0).clamp(1e-6, 1)
    Q, R = forms.Q.estimate(FIRST_FIELD_Q * level * identity), forms.R.estimate(level * identity)
    persistence = pad(identity, (0, series.covariates.shape[1] + 1))
    parameters = replace(blank, Q=Q, R=R, linear=LinearModel(persistence, Q, R))
    parameters = parameters.restarted(persistence, generator)
    if parameters.dynamics.learns:
        catalog = true_catalog(problem, generator) or problem.catalog(path[None], generator, 0, 1)
        parameters = parameters.refitted(catalog, series)
    return parameters, Chain(0, 1, path.view(1, -1, sites), None)


def begin_warm(present: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
    """The order, the seasons and the units stay as they are."""
    parameters, series = replace(present, uncertainty=None), problem.series
    if (var := parameters.var) is not None:
        origins, _ = places_in_time(parameters, series, list(problem.origins))
        end = origins[-1] + len(series) - int(series.starts.nonzero()[-1])
        parameters = replace(parameters, var=var.but(origins=origins, end=end))
    problem, generator = problem.laid_out(parameters.var), problem.generator(Stream.START)
    shown = conditioned(parameters, problem.series, generator, drawn=True)
    sweep, weights = burnt_in(parameters, problem.smoother, shown, generator)
    memory = parameters.order
    if var is None and parameters.locality is None:
        memory = mixing_time(parameters, series if parameters.decoder is None else shown)
    parameters.dynamics.go_on()
    own = parameters.dynamics
    if var is None and isinstance(own, ResidualDynamics) and own.strength < 1:
        # The last fit cut the correction back. These data may support more of it.
        whole = own.weakened(1.0, parameters.linear.coefficients)
        catalog = problem.catalog(sweep.paths, generator, 0, memory)
        parameters = replace(parameters, dynamics=whole).refitted(catalog, series)
    return parameters, Chain(0, memory, sweep.paths[:1], weights, sweep.mode, shown.drift)


def needs_distillation(blank: Parameters, problem: Problem) -> bool:
    config = problem.config
    plain = config.first_order and config.catalog == "smoothed" and config.start_iterations is None
    values = int(problem.series.observed.sum())
    own = blank.dynamics
    return (
        plain and config.H is None and isinstance(own, WrittenDynamics) and own.is_large_for(values)
    )


def with_intervals(series: Series) -> Series:
    """The teacher knows only whole steps, so uneven ones become a covariate."""
    if series.pace is None or series.pace.std() < ROUNDING / 2:
        return series
    lengths = series.pace.square()
    lengths = (lengths - lengths.mean()) / lengths.std()
    return replace(series, covariates=torch.cat([series.covariates, lengths], 1))


# So many of the teacher's answers that no network learns them by heart.
DISTILLED_ROWS = 30_000
# Distillation ends once the module's own error is this share of Q, or when one more would take too
# long.
DISTILLED_ERROR, DISTILLING_ROUNDS = 0.05, 3


def distilled(
    blank: Parameters, problem: Problem, teacher: Parameters, chain: Chain, trial: Problem
) -> Parameters:
    """Put the blank's dynamics in the place of a teacher, which was fitted on `trial`."""
    generator, series, linear = problem.generator(Stream.START, 5), problem.series, teacher.linear
    uneven, reach = trial.series is not series, teacher.R.diag().sqrt() / 2
    if teacher.decoder is not None:
        problem, trial = (part.conditioned(teacher, chain) for part in (problem, trial))
        blank, reach = replace(blank, forms=blank.smoothed_forms), chain.pool.var(0).mean(0).sqrt()
    if uneven:
        linear = fit_linear_start(blank, problem, None)[0].to(series.values)
    parameters = replace(teacher, dynamics=blank.dynamics, linear=linear)
    parameters = parameters.restarted(linear.coefficients, generator)
    # A module that has been trained before may already know as much.
    ours = score(parameters, problem, chain.following, chain.memory)
    theirs = score(teacher, trial, chain.following, chain.memory)
    if not beats(theirs, ours):
        return parameters
    times = (~series.unpaired).nonzero()[:, 0]
    draws = torch.randint(2**30, (2, DISTILLED_ROWS), generator=generator, device=times.device)
    times = times[draws[0] % len(times)]
    states: Tensor = chain.pool[draws[1] % len(chain.pool), times - 1]
    # A little off the paths too, where particles stray.
    states = states + normal(tuple(states.shape), states, generator) * reach
    answers = teacher.bind(trial.series, 1).transition(states.unsqueeze(1), times)[:, 0]

    # Each question and its answer is a sequence of two steps.
    examples = series.map(lambda part: part[times.repeat_interleave(2)])
    examples = replace(examples, starts=torch.arange(len(examples), device=times.device) % 2 == 0)
    paths = torch.stack([states, answers], 1).flatten(0, 1).unsqueeze(0)
    questions = examples.head(SCORED_STEPS)
    for number in range(DISTILLING_ROUNDS):
        catalog = replace(problem, series=examples).catalog(paths, generator, number, 1)
        parameters = parameters.refitted(replace(catalog, exact=True), examples)
        shocks = Shocks.under(parameters, questions, paths[:, :SCORED_STEPS], ~questions.starts)
        misses = shocks.scaled[0, ~questions.starts].square().mean(0)
        if (misses / teacher.Q.diag()).mean() < DISTILLED_ERROR:
            break
    return parameters
