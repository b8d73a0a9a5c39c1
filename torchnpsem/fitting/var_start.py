"""The start with lags or seasons: survey the series, grow a linear model, then correct it.

The correction sees a few projections of the history, and a few of the terms.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchnpsem.config import AUTO, Config
from torchnpsem.data.series import Series
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.neural import estimator_with_lags
from torchnpsem.errors import InputError
from torchnpsem.fitting.column_start import STEPS_PER_GIVEN_LAG, STEPS_PER_LAG
from torchnpsem.fitting.groundwork import Groundwork, groundwork, linear_model
from torchnpsem.fitting.iterations import Figures, Loop
from torchnpsem.fitting.peaks import (
    CLOSE_SHARE,
    LONGEST_RECALLED_PERIOD,
    USUAL_ORDER,
    WIDEST_HISTORY,
)
from torchnpsem.fitting.problem import Chain, Problem, Stream, noise_levels
from torchnpsem.fitting.run import GLANCED_STEPS
from torchnpsem.fitting.start import SPIKE_EM_STEPS, fit_linear_start, true_catalog
from torchnpsem.fitting.survey import FEWEST_TESTED_ROWS, Survey, survey
from torchnpsem.model.lags import RECENT_LAGS, trusted_steps, var_of
from torchnpsem.model.model import Model
from torchnpsem.model.noise import Shocks
from torchnpsem.model.phases import state_guess
from torchnpsem.runtime import eye, host
from torchnpsem.sampling import host_generator
from torchnpsem.smoothers.chain import nonlinear_mode
from torchnpsem.smoothers.gauss_newton import GaussNewton, sample_size
from torchnpsem.smoothers.linear import smooth_linearly
from torchnpsem.ssm.baseline import Baseline
from torchnpsem.ssm.dynamics import over_histories
from torchnpsem.ssm.noise import forms_for, noise_variances
from torchnpsem.ssm.statespace import check_finite
from torchnpsem.ssm.transition import LinearModel
from torchnpsem.ssm.var import VAR

# However many the columns, the networks see so many lags of each.
FEWEST_RECENT_LAGS = 3
# Directions with less than this share of the mean variance are mostly noise, and stay small.
WHITENING_FLOOR = 0.01
# Neighbours are near only in a few dimensions, and only in those that hold signal.
FEW_LAGS, FEW_INPUTS, FEW_COVARIATES, FEW_FLOOR = 4, 4, 2, 10.0


def with_inputs(var: VAR, baseline: Baseline, series: Series, path: Tensor, kind: str) -> VAR:
    """Set the projections for a kind of `Dynamics.history`, scaled on a typical `path`."""
    order, size, like = var.order, len(var.weights), var.weights
    if kind in ("none", "own"):
        return var
    whole = torch.eye((order + 1) * size).to(like)
    if kind == "flat":
        return var.but(pool=whole[:, :-size], centre=like.new_zeros(order * size))
    # The linear prediction is among them, so that a correction can undo it.
    recent = min(
        order, max(RECENT_LAGS // size, FEWEST_RECENT_LAGS) if kind == "many" else FEW_LAGS
    )
    blocks = whole.unflatten(1, (order + 1, size))
    windows = {n for n in (order // 2, order) if n > recent and kind == "many"}
    means = [blocks[:, order - n : order].mean(1) for n in sorted(windows)]
    pool = torch.cat([whole[:, (order - recent) * size :], *means], 1)
    picks = _picks(baseline, series, kind)
    plain = var.but(pool=pool, centre=like.new_zeros(pool.shape[1]), picks=picks)
    rows = over_histories(path, plain.projection) + plain.forcing(baseline, series).shifts
    rows = rows[series.scored].cpu().double()
    spreads, axes = torch.linalg.eigh(torch.cov(rows.T, correction=0))
    # Whitened only in part: the faintest directions are mostly noise.
    floor = WHITENING_FLOOR * spreads.sum() / pool.shape[1] + 1e-12
    if kind == "few":
        axes, floor = axes[:, -FEW_INPUTS:], floor * FEW_FLOOR
    turn = axes / (spreads[-axes.shape[1] :].clamp_min(0) + floor).sqrt()
    if kind == "few":
        turn = turn / (rows @ turn).std(0, correction=0).max().clamp_min(1e-6)
    return plain.but(pool=pool @ turn.to(like), centre=(rows.mean(0) @ turn).to(like))


# The strongest phases are enough for a season to bend the dynamics.
SEEN_PHASES = 2


def _picks(baseline: Baseline, series: Series, kind: str) -> Tensor:
    """The covariates now and of late, the strongest phases, and the baseline's swing."""
    assert series.terms is not None
    terms, every = baseline.terms, eye(baseline.weights, len(baseline.weights))
    lags = every[:, 1 : terms.direct.stop].unflatten(1, (len(terms.knots), terms.lags))
    if kind == "few":
        return lags[:, :FEW_COVARIATES, 0]
    spans = [slice(a, b) for a, b in ((3, 7), (7, 10), (10, 13)) if a < terms.lags]
    picks = [lags[..., :3].flatten(1), *(lags[..., span].mean(2) for span in spans)]
    picks.append(every[:, terms.waves][:, : 2 * SEEN_PHASES])
    swing = baseline.weights.clone()
    swing[0], swing[terms.trend] = 0, 0
    spread = (series.terms @ swing).std(0)
    return torch.cat([*picks, (swing / spread.clamp_min(1e-6))[:, spread > 1e-3]], 1)


class LagStart:
    """Making one surveys the series, which is cheap. `begun` does the rest."""

    def __init__(self, blank: Model, problem: Problem) -> None:
        config, self.blank, self.problem = problem.config, blank, problem
        hard = config.student or config.H is not None
        # No monitor sees it, so that input which the survey refuses leaves their files alone.
        unseen = replace(problem, loop=Loop())
        self.rough, self.cleaned = fit_linear_start(blank, unseen, SPIKE_EM_STEPS if hard else 0)
        values, variances = _stand_ins(blank, self.rough, self.cleaned, problem)
        self.found = survey(problem, values, variances, blank.encoder)
        sampled = not ("smoother" in config.left_out or isinstance(problem.smoother, GaussNewton))
        self.order = most_order(config, values, self.found, sampled)

    @property
    def adds_nothing(self) -> bool:
        """Whether the series leaves room for no lag, season, trend or column's model."""
        terms, short = self.found.terms, len(self.found.whole) < FEWEST_TESTED_ROWS
        bare = self.order == 1 and not terms.frequencies and (not terms.degree or short)
        return bare and self.problem.series.measured is None

    @property
    def _first(self) -> Model:
        forms = forms_for(self.problem.config, self.blank.encoder, self.cleaned.known_R, True)
        return self.blank.but(linear=self.rough.to(self.blank.Q), Q_form=forms.Q, R_form=forms.R)

    @cached_property
    def groundwork(self) -> Groundwork:
        return groundwork(self._first, self.problem, self.cleaned, self.found, self.order)

    def on(self, problem: Problem, stand_in: bool = False) -> "LagStart":
        """Return the start on other steps, or with the usual networks in place of a user's."""
        blank, config = self.blank, problem.config
        if stand_in and blank.dynamics.own_code:
            config = replace(config, left_out=(*config.left_out, "dynamics"))
            blank, problem = blank.but(dynamics=AnchoredLLR()), replace(problem, config=config)
        return self if problem is self.problem else LagStart(blank, problem)

    def steady(self) -> "LagStart | None":
        """Return the start without any drift and volatility that were left to choice."""
        config, other = self.problem.config, copy(self)
        off = {name: False for name in ("drift", "volatility") if getattr(config, name) == AUTO}
        plain = replace(config, **off)  # type: ignore[arg-type]
        other.problem = replace(self.problem, config=plain)
        vars(other).pop("groundwork", None)
        return None if (plain.drifts, plain.volatile) == (config.drifts, config.volatile) else other

    def begun(self, few_lags: bool = False) -> tuple[Model, Chain]:
        blank, problem, cleaned = self.blank, self.problem, self.cleaned
        first = self._first
        order = min(self.order, FEW_LAGS) if few_lags else self.order
        linear = linear_model(first, problem, cleaned, self.groundwork, order)
        if few_lags:
            problem = replace(problem, config=replace(problem.config, left_out=("smoother",)))
        return _with_correction(linear, blank, problem, cleaned)


# It is tried where the networks cut Q below the first share, and R is above the second of Q.
CURVED_SHARE, NOISY_SHARE = 0.7, 0.15
# With less of the variance in R, the values show the state well enough under either model.
LEAST_NOISE = 1e-3


def is_curved(model: Model, chain: Chain, problem: Problem, noisy: bool = False) -> bool:
    """Whether the networks take much off the linear model's Q; if `noisy`, under a large R too."""
    R = model.R.diagonal()
    if problem.config.H is not None:
        return False
    if noisy and (model.trend.baseline.terms.knots or len(R) >= FEW_INPUTS):
        return False
    steps = replace(problem.series, pace=None), chain.pool, model.transition.trusted(problem.series)
    Q, linear = (
        option.with_Q_from(Shocks.under(option, *steps)).Q.diagonal()
        for option in (model, model.linear_part())
    )
    loud = not noisy or ((NOISY_SHARE * Q).clamp_min(LEAST_NOISE) < R).all()
    return bool(loud and (CURVED_SHARE * linear > Q).all())


def _stand_ins(
    blank: Model, rough: LinearModel, cleaned: Series, problem: Problem
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return values (T, d) that stand for the state, and their noise variances if known."""
    if problem.config.H is not None:
        generator = problem.generator(Stream.START)
        path = smooth_linearly(rough, cleaned, 1, generator)[1][0]
        return host(path.where(cleaned.observed.any(1, True), torch.nan)), None
    values, known = state_guess(cleaned, len(rough.Q)), None
    if blank.forms.R.kind == "fixed":
        variances = noise_variances(cleaned, blank.forms.R.template.to(cleaned.values))
        known = host(variances.expand_as(cleaned.values))
        # The survey weighs all values alike, so it must not see those that count for little.
        error_variances = np.where(np.isnan(values), np.inf, 1 + known)
        values = np.where(error_variances < 10 * error_variances.min(0), values, np.nan)
    return values, known


# Particles hardly mix at a higher order.
PARTICLE_ORDER = 8


def most_order(config: Config, values: np.ndarray, found: Survey, particles: bool) -> int:
    size, steps = values.shape[1], int((~np.isnan(values)).any(1).sum())
    longest = found.whole.longest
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


# The usual sign of a poor proposal: its draws are worth under half their number.
LEAST_SAMPLE_SIZE = 0.5


def _with_correction(
    linear: Model, blank: Model, problem: Problem, cleaned: Series
) -> tuple[Model, Chain]:
    """Begin the dynamics on the linear model's residual; or in its place, if they are all of m."""
    config, generator = problem.config, problem.generator(Stream.START, 3)
    dynamics, baseline = estimator_with_lags(config, blank.dynamics), linear.trend.baseline
    problem, var = problem.laid_out(linear), var_of(linear)
    given = linear.condition(problem.series, generator=generator)
    series, seen = given.series, linear.laid_out(cleaned, baseline.origins)
    if given.passes:
        problem, seen = replace(problem, series=series), series.without(~seen.observed)
    path = linear.linear_path(seen, generator)
    own_network = dynamics is not blank.dynamics
    # Where hardly any two steps in a row are seen, no value can judge what a correction does.
    steps = seen.observed.any(1)
    coarse = (
        "dynamics" in config.left_out and (steps[1:] & steps[:-1]).sum() < CLOSE_SHARE * steps.sum()
    )
    corrects = dynamics.history != "none" and not coarse
    if given.passes and corrects:
        # Much of what the lags take for volatility may be the correction's to explain.
        series, seen = replace(series, pace=None), replace(seen, pace=None)
        problem = replace(problem, series=series)
    volatile = any(own.of_Q for own in linear.noise.volatilities)
    varies = own_network and not (volatile or given.is_vague)
    var = with_inputs(var, baseline, series, path, dynamics.history).but(
        strength=float(corrects),
        own_network=own_network,
        varies=corrects and varies and ("Q" in config.left_out or config.local_Q),
    )
    model = linear.but(
        dynamics=dynamics, var=var, noise=linear.noise.begun(path, series.covariates, generator)
    )
    forcing, start_weights = var.forcing(baseline, series), linear.transition.linear.coefficients
    if var.pool.numel():
        start_weights = path.new_zeros(
            path.shape[1], forcing.shifts.shape[1] + forcing.known.shape[1] + 1
        )
    model = model.restarted(start_weights, generator)
    if dynamics.learns and corrects:
        points = (
            replace(seen, values=given.as_points(host_generator(generator)).values)
            if given.passes
            else seen
        )
        model = problem.trial(
            "first correction", model, partial(_first_refit, problem, points, path), 1
        )
    space = model.bind(series, var.order, leave_out=True)
    if var.strength:
        path = model.linear_path(seen, generator)
    sweep = nonlinear_mode(space, series.without(~seen.observed), path, generator)
    check_finite(sweep.finite)
    weights, _ = space.draw_weights(series, sweep.paths[0], generator)
    gaussian = isinstance(problem.smoother, GaussNewton)
    # Networks that explain little are mostly dropped in the end, and particles cost ten times more.
    bends = var.strength and (not own_network or space.is_far_from_linear)
    if "smoother" in config.left_out and bends and var.order <= PARTICLE_ORDER:
        head = replace(series, weights=weights).head(GLANCED_STEPS)
        share = sample_size(space, head, sweep.following[: len(head)], generator)
        gaussian = share > LEAST_SAMPLE_SIZE
        model = model.but(var=var.but(needs_particles=not gaussian))
    mode = sweep.mode if gaussian else None
    return model, Chain(0, var.order, sweep.paths, weights, mode, series.drift)


# R may take at most this share of the error of predicting an observation.
RESET_SHARE = 0.5


def _first_refit(
    problem: Problem, seen: Series, path: Tensor, model: Model, generator: torch.Generator
) -> tuple[Model, Figures]:
    """Learn from the observations themselves: the linear model takes nonlinearity for noise."""
    direct = problem.config.H is None
    paths = (seen.values.where(seen.observed, path) if direct else path).unsqueeze(0)
    truth = true_catalog(problem, generator)
    paths = paths if truth is None else truth.paths
    usable = trusted_steps(seen, model.order)
    catalog = replace(problem.catalog(paths, generator, 0, model.order), usable=usable)
    model = model.refitted(catalog, problem.series)
    shocks = Shocks.under(model, problem.series, paths, usable)
    check_finite(shocks.scaled.sum().isfinite())
    model = model.with_Q_from(shocks)
    if direct:  # R cannot exceed the error of predicting an observation.
        scales = (shocks.errors / shocks.scaled)[0].nanmedian(0).values.nan_to_num(1.0)
        usual, variances = model.Q.diagonal() * scales.square(), model.R.diagonal()
        factors = (usual * RESET_SHARE / variances).clamp_max(1).sqrt()
        model = model.but(R=model.forms.R.estimate(model.R * factors.outer(factors)))
    return model, noise_levels(model.encoder, model.Q, model.R)
