"""The start of a fit at order 1: the linear model, then the first catalog, noise levels and path.

There is no linear start, whose cost is the cube of the sites: the first path is an interpolation.

From random weights it would begin far worse than a linear model. The paths then bend to suit it,
and EM settles on a distorted state with too small a Q. A teacher's answers have no noise and no
end, so copying them cannot overfit either.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.data.series import ROUNDING, Series
from torchnpsem.dynamics.evidence import least_squares
from torchnpsem.dynamics.written import WrittenDynamics
from torchnpsem.errors import InputError
from torchnpsem.fitting.iterations import Figures
from torchnpsem.fitting.problem import Chain, Problem, Stream, noise_levels
from torchnpsem.fitting.scoring import beats, lead_over_kalman, score, under_linear_start
from torchnpsem.inference.smoothing import burnt_in
from torchnpsem.model.conditioning import conditioned
from torchnpsem.model.linear import fit_linear
from torchnpsem.model.model import Model
from torchnpsem.model.noise import Shocks
from torchnpsem.model.phases import places_in_time
from torchnpsem.model.uncertainty import CERTAIN
from torchnpsem.runtime import eye, precise
from torchnpsem.sampling import normal
from torchnpsem.smoothers.chain import SCORED_STEPS, refined
from torchnpsem.smoothers.linear import (
    interpolated,
    linear_posterior,
    mixing_time_of,
    smooth_linearly,
    without_spikes,
)
from torchnpsem.ssm.dynamics import Catalog
from torchnpsem.ssm.statespace import check_finite
from torchnpsem.ssm.tails import GAUSSIAN
from torchnpsem.ssm.transition import LinearModel

# As many paths as a sweep gives.
CATALOG_SAMPLES = 4


def start(blank: Model, problem: Problem) -> tuple[Model, Chain]:
    """Return the first parameters and chain. Of `blank`, only what precedes a fit is read."""
    config, series, generator = problem.config, problem.series, problem.generator(Stream.START)
    fixed = true_catalog(problem, generator)
    linear, cleaned = fit_linear_start(blank, problem, config.start_iterations)
    placed = linear.to(series.values)
    first = blank.but(linear=placed, Q=placed.Q, R=placed.R)
    mean, samples = smooth_linearly(linear, cleaned, CATALOG_SAMPLES, generator)
    first = first.but(noise=first.noise.begun(mean, series.covariates, generator))
    observed = _observed_catalog(problem, linear, cleaned, generator)
    fixed = observed if config.catalog == "observations" else fixed
    begun = None
    if config.rebalance and not first.dynamics.is_linear:
        if first.observation.sensor.is_linear and _seen_in_pieces(cleaned):
            begun = _begin_by_interpolation(first, problem, cleaned, fixed, generator)
        else:
            begun = _begin_evenly(first, problem, cleaned, mean, observed, fixed)
    model, path = begun or (first, samples[0])
    memory = model.transition.mixing_time(model, series)
    if begun is None:
        paths = samples if config.start_iterations is None else mean[None]
        catalog = fixed or problem.catalog(paths, generator, 0, memory)
        model = _begin(first, problem, catalog, placed.coefficients)
    space = model.bind(series, memory, leave_out=True)
    if model.observation.hides_state and not model.dynamics.standardized:
        path = refined(space, series, path, generator)
    weights, _ = space.draw_weights(series, path, generator)
    return model, Chain(0, memory, path.unsqueeze(0), weights)


# Spikes stand out even under a rough model.
SPIKE_EM_STEPS = 5


def fit_linear_start(
    blank: Model, problem: Problem, em_steps: int | None
) -> tuple[LinearModel, Series]:
    """Return the linear model, and the series as it saw it: H made linear, and spikes hidden."""
    size, tails = len(blank.encoder.states), blank.observation.tails
    series = blank.observation.sensor.tangent(tails.without_far_values(problem.series), size)
    check_finite(series.values.isfinite().all())

    def step(
        state: tuple[Any, Tensor], generator: torch.Generator, last: bool
    ) -> tuple[Any, Figures]:
        seen = series.without(~state[1])
        linear = fit_linear(seen, blank.forms, size, em_steps if last else SPIKE_EM_STEPS)
        seen = seen if last else without_spikes(linear, seen)
        return (linear, seen.observed), noise_levels(blank.encoder, linear.Q, linear.R)

    state = blank.transition.linear, series.observed
    state = problem.trial("linear start", state, partial(step, last=False), tails.spike_rounds)
    linear, observed = problem.trial("linear start", state, partial(step, last=True), 1)
    return linear, series.without(~observed)


def _begin(first: Model, problem: Problem, catalog: Catalog, linear: Tensor) -> Model:
    model = first.restarted(linear, catalog.generator)
    # The linear start is already the best linear map; a refit on samples would only add noise.
    if model.dynamics.is_linear and problem.config.catalog == "smoothed":
        return model
    return model.refitted(catalog, problem.series)


def _regression(catalog: Catalog) -> Tensor:
    pairs = catalog.pairs(SCORED_STEPS)
    return least_squares(pairs.inputs, pairs.successors).to(catalog.paths)


# The linear start's noise is given up only for a gain in log-likelihood beyond the filter's error.
CLEAR_GAIN = 10.0


def _begin_evenly(
    first: Model,
    problem: Problem,
    seen: Series,
    guess: Tensor,
    observed: Catalog,
    fixed: Catalog | None,
) -> tuple[Model, Tensor] | None:
    """Start from the observations with the noise split evenly, if that is clearly better.

    Where the dynamics are far from linear, the linear model may put all the noise in Q or all in
    R, and EM is very slow to leave either corner.
    """
    model = _begin(first, problem, fixed or observed, _regression(observed))
    model = _with_noise_split_evenly(model, problem, seen, observed)
    if not _gain_over_linear(model, problem, seen, guess) > CLEAR_GAIN:
        return None
    return model, model.linear_path(seen, observed.generator)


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
    first: Model,
    problem: Problem,
    seen: Series,
    fixed: Catalog | None,
    generator: torch.Generator,
) -> tuple[Model, Tensor]:
    """Start from each component's own interpolation.

    The linear model may take a component that is seldom seen for pure noise. With no observed
    catalog to contradict it, EM would never learn otherwise.
    """
    Q, R = (NEUTRAL_NOISE * eye(m) for m in (first.Q, first.R))
    coefficients = PERSISTENCE * torch.eye(*first.transition.linear.coefficients.shape).to(Q)
    model = first.but(Q=first.forms.Q.estimate(Q), R=first.forms.R.estimate(R))
    neutral = LinearModel(precise(coefficients), precise(Q), precise(R), diagonal_R=True)
    mean, samples = smooth_linearly(neutral, seen, 1, generator)
    memory = mixing_time_of(neutral, seen.head(SCORED_STEPS))
    catalog = problem.catalog(mean[None], generator, 0, memory)
    return _begin(model, problem, fixed or catalog, _regression(catalog)), samples[0]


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
    model: Model, problem: Problem, seen: Series, catalog: Catalog
) -> Model:
    """A one-step error between noisy values holds Q once and R about twice."""
    space = model.bind(problem.series, catalog.memory, leave_out=True)
    errors = space.one_step_errors(catalog.paths[0])[catalog.usable]
    check_finite(errors.isfinite().all())
    variances: Tensor = errors.square().mean(0) / 3
    observed = variances if seen.H is None else (seen.H.square() @ variances).mean(0)
    forms = model.forms
    return model.but(Q=forms.Q.estimate(variances.diag()), R=forms.R.estimate(observed.diag()))


def _gain_over_linear(model: Model, problem: Problem, seen: Series, guess: Tensor) -> float:
    series = problem.series.without(~seen.observed)
    space = replace(model.bind(series, 1, leave_out=True), tails=GAUSSIAN)
    found = model.transition.glance(space, series, guess, 32, problem.generator(Stream.START, 1))
    if not space.sensor.is_linear:
        # Kalman's filter would see only H's tangent, and miss an R that has collapsed there.
        rival = under_linear_start(model, series)
        theirs = model.transition.glance(
            rival, series, guess, 32, problem.generator(Stream.START, 1)
        )
        return float((found.log_likelihood - theirs.log_likelihood).nansum())
    head = seen.head(len(found.mean))
    return lead_over_kalman(found, linear_posterior(model.linear_start(), head.in_float64()), head)


# The first m is poor, and a filter that trusts it too much is lost.
FIRST_FIELD_Q = 0.15


def begin_field(blank: Model, problem: Problem) -> tuple[Model, Chain]:
    series, generator = problem.series, problem.generator(Stream.START)
    path, forms = interpolated(series), blank.forms
    sites, identity = path.shape[1], eye(path)
    # An interpolation's bends hold all the noise, so this begins on the high side.
    bends = (path[1:-1] - (path[2:] + path[:-2]) / 2).square()[series.observed[1:-1]]
    level = bends.mean().nan_to_num(1.0).clamp(1e-6, 1)
    Q, R = forms.Q.estimate(FIRST_FIELD_Q * level * identity), forms.R.estimate(level * identity)
    persistence = pad(identity, (0, series.covariates.shape[1] + 1))
    model = blank.but(Q=Q, R=R, linear=LinearModel(persistence, Q, R))
    model = model.restarted(persistence, generator)
    if model.dynamics.learns:
        catalog = true_catalog(problem, generator) or problem.catalog(path[None], generator, 0, 1)
        model = model.refitted(catalog, series)
    return model, Chain(0, 1, path.view(1, -1, sites), None)


def begin_warm(present: Model, problem: Problem) -> tuple[Model, Chain]:
    """The order, the seasons and the units stay as they are."""
    model, series = present.but(uncertainty=CERTAIN), problem.series
    origins, _ = places_in_time(model, series, list(problem.origins))
    end = origins[-1] + len(series) - int(series.starts.nonzero()[-1])
    model = model.but(baseline=model.trend.baseline.but(origins=origins, end=end))
    problem, generator = problem.laid_out(model), problem.generator(Stream.START)
    shown = conditioned(model, problem.series, generator, drawn=True)
    sweep, weights = burnt_in(model, problem.smoother, shown, generator)
    memory = model.transition.mixing_time(model, shown)
    model.dynamics.go_on()
    catalog = problem.catalog(sweep.paths, generator, 0, memory)
    model = model.but(transition=model.transition.reopened(model, catalog, series))
    return model, Chain(0, memory, sweep.paths[:1], weights, sweep.mode, shown.drift)


def needs_distillation(blank: Model, problem: Problem) -> bool:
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
    blank: Model, problem: Problem, teacher: Model, chain: Chain, trial: Problem
) -> Model:
    """Put the blank's dynamics in the place of a teacher, which was fitted on `trial`."""
    generator, series, linear = (
        problem.generator(Stream.START, 5),
        problem.series,
        teacher.transition.linear,
    )
    uneven, reach = trial.series is not series, teacher.R.diag().sqrt() / 2
    if problem.config.decoder is not None:
        problem, trial = (part.conditioned(teacher, chain) for part in (problem, trial))
        blank, reach = blank.but(R_form=blank.shown_forms.R), chain.pool.var(0).mean(0).sqrt()
    if uneven:
        linear = fit_linear_start(blank, problem, None)[0].to(series.values)
    model = teacher.but(dynamics=blank.dynamics, linear=linear)
    model = model.restarted(linear.coefficients, generator)
    # A module that has been trained before may already know as much.
    ours = score(model, problem, chain.following, chain.memory)
    theirs = score(teacher, trial, chain.following, chain.memory)
    if not beats(theirs, ours):
        return model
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

    def step(state: tuple[Model, int], generator: torch.Generator) -> tuple[Any, Figures]:
        catalog = replace(problem, series=examples).catalog(paths, generator, state[1], 1)
        model = state[0].refitted(replace(catalog, exact=True), examples)
        shocks = Shocks.under(model, questions, paths[:, :SCORED_STEPS], ~questions.starts)
        misses = shocks.scaled[0, ~questions.starts].square().mean(0)
        return (model, state[1] + 1), {"error": float((misses / teacher.Q.diag()).mean())}

    return problem.trial(
        "distillation",
        (model, 0),
        step,
        DISTILLING_ROUNDS,
        ends=lambda row: row["error"] < DISTILLED_ERROR,
    )[0]
