"""The start of a fit that may have memory or seasons: survey, choose, then grow."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import AUTO, Config
from torchnpsem.core.sampling import balanced_normal
from torchnpsem.data.series import Series
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.fold_networks import estimator_with_memory
from torchnpsem.errors import InputError
from torchnpsem.fitting.evidence import first_ridges
from torchnpsem.fitting.parts.noise import ProcessNoise, Shocks
from torchnpsem.fitting.problem import Chain, Problem, Stream, trusted_steps
from torchnpsem.fitting.starts.baseline import Baseline, fit_baseline
from torchnpsem.fitting.starts.choice import leaves_memory, piloted
from torchnpsem.fitting.starts.few_lags import is_noisy_and_curved, unless_clearly_worse
from torchnpsem.fitting.starts.field import begin_field
from torchnpsem.fitting.starts.first_order import fit_linear_start, start, true_catalog
from torchnpsem.fitting.starts.growth import grow
from torchnpsem.fitting.starts.inputs import with_inputs
from torchnpsem.fitting.starts.sample import spread_stretches
from torchnpsem.fitting.starts.survey import Survey, survey
from torchnpsem.fitting.starts.tuning import (
    FEW_LAGS,
    FEWEST_NONLINEAR_LAGS,
    FEWEST_TESTED_ROWS,
    LEAST_SAMPLE_SIZE,
    LONGEST_RECALLED_PERIOD,
    MOST_GROWN_VALUES,
    PARTICLE_ORDER,
    PILOT_STEPS,
    PILOT_STRETCHES,
    RESET_SHARE,
    STEPS_PER_GIVEN_LAG,
    STEPS_PER_LAG,
    USUAL_ORDER,
    WIDEST_HISTORY,
)
from torchnpsem.fitting.tuning import DRAWS, SPIKE_EM_STEPS, STRETCHES
from torchnpsem.inference import first_path
from torchnpsem.inference.chain import draw_weights, linear_mode, linear_part, nonlinear_mode
from torchnpsem.inference.phases import state_guess, unplaced
from torchnpsem.inference.tuning import GLANCED_STEPS
from torchnpsem.smoothers.newton.smoother import GaussNewton, sample_size
from torchnpsem.smoothers.particle.cpfbs import CPFBS
from torchnpsem.ssm.covariance import forms_for
from torchnpsem.ssm.layout import Layout, laid_out
from torchnpsem.ssm.linear import LinearModel
from torchnpsem.ssm.observation import noise_variances
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import check_finite


def begin(blank: Parameters, problem: Problem) -> tuple[Parameters, Chain]:
    """Return the first parameters and chain, of the paper's model wherever that will do."""
    config = problem.config
    if blank.locality is not None:
        return begin_field(blank, problem)
    if config.first_order:
        return start(blank, problem)
    rough, cleaned = fit_linear_start(
        blank, problem, SPIKE_EM_STEPS if config.student or config.H is not None else 0
    )
    values, variances = _stand_ins(blank, rough, cleaned, problem)
    found = survey(problem, values, variances, blank.encoder.clock)
    sampled = not ("smoother" in config.left_out or isinstance(problem.smoother, GaussNewton))
    most = _most_order(config, values, found, sampled)
    asked = config.order not in (1, AUTO) or config.seasons not in ((), AUTO)
    if not asked and config.H is None:
        begun = _unless_memory_shows(blank, problem, found, most)
        if begun is not None:
            return begun
    first = replace(
        blank,
        linear=rough.to(blank.Q),
        forms=forms_for(config, blank.encoder, cleaned.known_R, True),
    )
    linear = _linear_model(first, problem, cleaned, found, most)
    many = _with_correction(linear, blank, problem, cleaned)
    free = config.order == AUTO and {"dynamics", "smoother"} <= set(config.left_out)
    if not free or not is_noisy_and_curved(many, problem):
        return many
    linear = _linear_model(first, problem, cleaned, found, min(most, FEW_LAGS))
    given = replace(problem, config=replace(config, left_out=("smoother",)))
    few = _with_correction(linear, blank, given, cleaned)
    return unless_clearly_worse(few, many, linear, problem)


def _stand_ins(
    blank: Parameters, rough: LinearModel, cleaned: Series, problem: Problem
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return values (T, d) that stand for the state, and their noise variances if known."""
    if problem.config.H is not None:
        generator = problem.generator(Stream.START)
        path = first_path.smooth_linearly(rough, cleaned, 1, generator)[1][0]
        return path.where(cleaned.observed.any(1, True), torch.nan).cpu().double().numpy(), None
    values, known = state_guess(cleaned, len(rough.Q)), None
    if blank.forms.R.kind == "fixed":
        variances = noise_variances(cleaned, blank.forms.R.template.to(cleaned.values))
        known = variances.expand_as(cleaned.values).cpu().double().numpy()
    return values, known


def _most_order(config: Config, values: np.ndarray, found: Survey, particles: bool) -> int:
    size, steps = values.shape[1], int((~np.isnan(values)).any(1).sum())
    longest = int(np.bincount(found.whole.sequences).max())
    if isinstance(config.order, int):
        needed = STEPS_PER_GIVEN_LAG * config.order
        if steps < needed or longest <= config.order:
            raise InputError(
                f"The series is too short for order={config.order}: that needs {needed} observed "
                f"steps and a sequence longer than the order, but there are {steps}, and the "
                f'longest has {longest}. Lower the order, or use order="auto".'
            )
        return config.order
    # The same time one period ago tells how strong a cycle is at present, and what shape it has.
    periods = [*found.drifting, *found.periods[:1]]
    cycle = [round(1.05 * period) + 1 for period in periods if period < LONGEST_RECALLED_PERIOD]
    most = min(
        max([USUAL_ORDER, *cycle]), WIDEST_HISTORY // size, steps // STEPS_PER_LAG, longest // 3
    )
    return max(min(most, PARTICLE_ORDER) if particles else most, 1)


def _unless_memory_shows(
    blank: Parameters, problem: Problem, found: Survey, order: int
) -> tuple[Parameters, Chain] | None:
    """Return the start of the paper's model, unless a short run of it leaves errors to predict."""
    terms, sample = found.terms, found.whole
    if (
        order == 1
        and not terms.frequencies
        and (not terms.degree or len(sample) < FEWEST_TESTED_ROWS)
    ):
        return start(blank, problem)
    seen, config = ~np.isnan(sample.values), replace(problem.config, catalog="smoothed")
    head, tested = (spread_stretches(seen, most, PILOT_STRETCHES) for most in PILOT_STEPS)
    pilot = Problem(config, CPFBS(), problem.series.stretches(head), None, problem.seed)
    # These can be begun and dropped again at little cost, and leave no trace.
    own = not blank.dynamics.own_code and blank.dynamics.history in ("few", "none")
    own = own and not blank.dynamics.expensive
    begun = start(blank if own else replace(blank, dynamics=AnchoredLLR()), pilot)
    whole, generator = len(pilot.series) == len(seen), problem.generator(Stream.PILOT)
    series, sample = problem.series.stretches(tested), sample.rows(np.r_[tuple(tested)])
    if leaves_memory(piloted(*begun, pilot), series, sample, terms, order, whole, generator):
        return None
    return (
        begun if own and whole and problem.config.catalog == "smoothed" else start(blank, problem)
    )


def _linear_model(
    first: Parameters, problem: Problem, cleaned: Series, found: Survey, order: int
) -> Parameters:
    generator, like = problem.generator(Stream.START, 2), first.linear.Q
    baseline = fit_baseline(found.sample, found.terms, order)
    if None in found.origins:
        rough = _low_order_layout(baseline, found, order, first, generator)
        pieces = unplaced(rough, cleaned, found.origins)
        cyclic = bool(found.terms.frequencies)
        found = found.with_origins([p.best_origin() if p and cyclic else 0.0 for p in pieces])
        baseline = fit_baseline(found.sample, found.terms, order)
    layout = _low_order_layout(baseline, found, order, first, generator)
    if problem.config.H is not None:
        layout = layout.but(R=first.linear.R.to(like))
    series = laid_out(cleaned, layout.terms, order, layout.origins)
    most = MOST_GROWN_VALUES // max(len(like), 3)
    spans = spread_stretches(series.observed.cpu().numpy(), most, STRETCHES)
    series = series.stretches(spans, order)
    linear = linear_part(replace(first, layout=layout, R=layout.R, H_function=None))
    least = 1 if first.dynamics.is_linear else min(FEWEST_NONLINEAR_LAGS, order)
    free = problem.config.order == AUTO
    grown = grow(linear, replace(problem, series=series), least if free else None, generator)
    return replace(first, layout=grown.layout, Q=grown.Q, R=grown.R)


def _low_order_layout(
    baseline: Baseline, found: Survey, order: int, first: Parameters, generator: torch.Generator
) -> Layout:
    size, terms, like = len(baseline.models), baseline.terms, first.linear.Q
    weights = np.zeros((size, order * size + terms.direct.stop))
    for column, model in enumerate(baseline.models):
        for age, lag in enumerate(model.lags[:order], 1):
            weights[column, (order - age) * size + column] = lag
    noise = balanced_normal((DRAWS, size, baseline.roots.shape[2]), generator)
    parts = {
        "baseline": baseline.weights,
        "baseline_errors": np.einsum("dfg,kdg->kfd", baseline.roots, noise),
        "weights": weights,
        "ridges": first_ridges(weights.size).reshape(weights.shape),
        "persistence": baseline.persistence,
        "spread": baseline.spread,
    }
    Q, R = (
        torch.tensor([getattr(m, name) for m in baseline.models]).to(like).diag() for name in "QR"
    )
    origins = [origin or 0.0 for origin in found.origins]
    return (
        Layout()
        .to(like)
        .but(
            terms,
            order=order,
            seasons=found.periods,
            origins=origins,
            end=origins[-1] + float(np.bincount(found.whole.sequences)[-1]),
            strength=0.0,
            varies=False,
            Q=first.forms.Q.estimate(Q),
            R=first.forms.R.estimate(R) if R.shape == first.linear.R.shape else first.linear.R,
            **{name: torch.from_numpy(part).to(like) for name, part in parts.items()},
        )
    )


def _with_correction(
    linear: Parameters, blank: Parameters, problem: Problem, cleaned: Series
) -> tuple[Parameters, Chain]:
    """Begin the dynamics on the linear model's residual; or in its place, if they are all of m."""
    assert linear.layout is not None
    config, generator = problem.config, problem.generator(Stream.START, 3)
    dynamics = estimator_with_memory(config, blank.dynamics)
    problem, layout = problem.laid_out(linear.layout), linear.layout
    series, seen = problem.series, laid_out(cleaned, layout.terms, layout.order, layout.origins)
    path = linear_mode(linear, seen, generator)
    own_network = dynamics is not blank.dynamics
    layout = with_inputs(layout, series, path, dynamics.history).but(
        strength=float(dynamics.history != "none"),
        own_network=own_network,
        varies=own_network and ("Q" in config.left_out or config.local_Q),
    )
    parameters = replace(linear, dynamics=dynamics, layout=layout)
    if parameters.local_noise is not None:
        local_noise = parameters.local_noise.shallow_copy()
        local_noise.reset(path, series.covariates, generator)
        parameters = replace(parameters, local_noise=local_noise)
    forcing, start_weights = layout.forcing(series), linear.linear.coefficients
    if layout.pool.numel():
        start_weights = path.new_zeros(
            path.shape[1], forcing.shifts.shape[1] + forcing.known.shape[1] + 1
        )
    parameters = parameters.restarted(start_weights, generator)
    if dynamics.learns and dynamics.history != "none":
        parameters = _first_refit(parameters, problem, seen, path, generator)
    space = parameters.bind(series, layout.order, leave_out=True)
    if layout.strength:
        path = linear_mode(parameters, seen, generator)
    sweep = nonlinear_mode(space, series.without(~seen.observed), path, generator)
    check_finite(sweep.finite)
    weights, _ = draw_weights(space, series, sweep.paths[0], generator)
    gaussian = isinstance(problem.smoother, GaussNewton)
    if "smoother" in config.left_out and layout.strength and layout.order <= PARTICLE_ORDER:
        head = replace(series, weights=weights).stretch(slice(GLANCED_STEPS))
        share = sample_size(space, head, sweep.following[: len(head)], generator)
        gaussian = share > LEAST_SAMPLE_SIZE
        parameters = replace(parameters, layout=layout.but(needs_particles=not gaussian))
    mode = sweep.mode if gaussian else None
    return parameters, Chain(0, layout.order, sweep.paths, weights, mode)


def _first_refit(
    parameters: Parameters, problem: Problem, seen: Series, path: Tensor, generator: torch.Generator
) -> Parameters:
    """Learn from the observations themselves: the linear model takes nonlinearity for noise."""
    direct = problem.config.H is None
    paths = (seen.values.where(seen.observed, path) if direct else path).unsqueeze(0)
    truth = true_catalog(problem, generator)
    paths = paths if truth is None else truth.paths
    usable = trusted_steps(seen, parameters.order)
    catalog = replace(problem.catalog(paths, generator, 0, parameters.order), usable=usable)
    parameters = parameters.refitted(catalog, problem.series)
    shocks = Shocks.under(parameters, problem.series, paths, usable)
    check_finite(shocks.scaled.sum().isfinite())
    parameters = ProcessNoise().updated(parameters, shocks)
    if not direct:
        return parameters
    # R cannot exceed the error of predicting an observation.
    scales = (shocks.errors / shocks.scaled)[0].nanmedian(0).values.nan_to_num(1.0)
    usual, variances = parameters.Q.diagonal() * scales.square(), parameters.R.diagonal()
    factors = (usual * RESET_SHARE / variances).clamp_max(1).sqrt()
    return replace(parameters, R=parameters.forms.R.estimate(parameters.R * factors.outer(factors)))
