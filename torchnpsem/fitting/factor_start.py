"""The start for many columns. Each learns its own model; then they meet through a few factors."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnpsem.config import AUTO
from torchnpsem.data.series import Series
from torchnpsem.dynamics.neural import estimator_with_lags
from torchnpsem.fitting.column_lags import SPLIT_MARGIN
from torchnpsem.fitting.groundwork import first_var, groundwork
from torchnpsem.fitting.iterations import Figures
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.step import em_step
from torchnpsem.fitting.survey import Survey, survey
from torchnpsem.fitting.var_start import FEW_LAGS, most_order
from torchnpsem.model.factors import Factored, with_factors
from torchnpsem.model.model import Model
from torchnpsem.model.noise import Shocks
from torchnpsem.model.phases import state_guess
from torchnpsem.runtime import eye, host, precise, repeats
from torchnpsem.sampling import borrowed_global_generator
from torchnpsem.smoothers.linear import interpolated
from torchnpsem.ssm.factors import FactorVAR
from torchnpsem.ssm.transition import LinearModel
from torchnpsem.ssm.var import VAR

# The lags that a column's own model has, and those of the whole. They share a prior, so a lag
# needs fewer steps than elsewhere.
OWN_ORDER, SHARED_ORDER, STEPS_PER_SHARED_LAG = 8, 16, 5
# The iterations in which the factors grow.
SHARED_GROWTH = 9
# After so many R is found anew, from so many frequencies, persistences and shares of white noise.
SPLIT_ITERATION, SPLIT_GRID = 5, 32


def begin_shared(blank: Model, problem: Problem) -> tuple[Model, Chain]:
    config, series, generator = problem.config, problem.series, problem.generator(Stream.START)
    identity = eye(series.values)
    persistence = pad(identity, (0, series.covariates.shape[1] + 1))
    first = blank.but(linear=LinearModel(persistence, identity, identity))
    cleaned = blank.observation.tails.without_far_values(series)
    found = _surveyed(first, problem, cleaned, generator)
    if config.order == AUTO:
        longest = found.whole.longest
        order = max(min(SHARED_ORDER, longest // STEPS_PER_SHARED_LAG), 1)
    else:
        order = most_order(config, found.whole.values, found, False)
    own = min(order, OWN_ORDER)
    ground = groundwork(first, problem, cleaned, found, own, together=True)
    var, baseline = first_var(ground, own, first, generator)
    first = with_factors(first, _unshared(var, order), baseline).with_columns(ground.columns)
    linear = first.but(R=var.R).with_count_noise().linear_part()
    given = linear.condition(problem.laid_out(linear).series)
    series, problem = given.series, problem.laid_out(linear)
    linear = _with_first_factors(linear, series, config.rank, generator)
    path = linear.linear_path(series, generator)
    weights, _ = linear.bind(series, 1).draw_weights(series, path, generator)
    chain, recipe = (
        Chain(0, order, path[None], weights, path, series.drift),
        linear.transition.recipe(config),
    )
    problem, rounds = replace(problem, series=series), repeats(SHARED_GROWTH)

    def step(state: tuple[Model, Chain], generator: torch.Generator) -> tuple[Any, Figures]:
        (model, chain), own = state, recipe
        # The columns whose shocks go together come to share a volatility.
        now = replace(problem, series=replace(given, model=model).series)
        if chain.iteration >= SPLIT_ITERATION:
            own = replace(recipe, order=recipe.order[1:])
            model = _with_white_as_R(model, series) if chain.iteration == SPLIT_ITERATION else model
        *found, report = em_step(model, chain, now, generator, own)
        return tuple(found), report.scalars()

    linear, chain = problem.trial("shared factors", (linear, chain), step, rounds)
    problem = replace(problem, series=replace(given, model=linear).series)
    model = _with_correction(linear, blank, problem, chain, generator)
    return model, replace(chain, iteration=0, pool=chain.pool[-1:])


def leading_axes(rows: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return the principal axes (d, count) of rows (n, d), and the variances along them."""
    with borrowed_global_generator(generator):
        _, sizes, axes = torch.svd_lowrank(precise(rows), max(min(2 * count, *rows.shape), 1), 4)
    missing = (0, max(count - len(sizes), 0))
    return pad(axes, missing)[:, :count], pad(sizes, missing)[:count].square() / len(rows)


# Seasons are sought in so many of their components.
SURVEYED_FACTORS = 4
# A peak that is seen fewer times is left to the factors, which carry a slow cycle just as well.
FEWEST_SHARED_CYCLES = 6


def _surveyed(
    first: Model, problem: Problem, cleaned: Series, generator: torch.Generator
) -> Survey:
    """Seek the seasons in the leading components of the changes, where no trend can hide them."""
    path, seen = interpolated(cleaned), cleaned.observed
    changes = path.diff(dim=0) * (seen[1:] & seen[:-1])
    changes = changes / changes.square().mean(0).sqrt().clamp_min(1e-6)
    axes = leading_axes(changes, min(SURVEYED_FACTORS, path.shape[1]), generator)[0]
    leading = host(precise(path) @ axes)
    leading[~seen.any(1).cpu().numpy()] = np.nan
    found = survey(problem, leading / (np.nanstd(leading, 0) + 1e-12), None, first.encoder)
    if problem.config.seasons == AUTO:
        longest, terms = found.sample.span / FEWEST_SHARED_CYCLES, found.terms
        owned = zip(terms.frequencies, terms.owners(found.periods), strict=True)
        terms = replace(terms, frequencies=[peak for peak, (own, _) in owned if own <= longest])
        found = replace(found, terms=terms, periods=[p for p in found.periods if p <= longest])
    return replace(found, whole=replace(found.whole, values=state_guess(cleaned, path.shape[1])))


def _unshared(var: VAR, order: int) -> FactorVAR:
    """Turn a VAR whose columns have nothing to do with each other into one of rank zero."""
    shared, size, like = FactorVAR().to(var.Q), len(var.weights), var.Q
    lags = var.lags.unflatten(1, (-1, size)).diagonal(0, 0, 2).T
    weights = torch.cat([lags, var.weights[:, var.lags.shape[1] :]], 1)
    ages = torch.arange(order, 0, -1)
    windows = torch.stack([ages == 1, ages > 1][:order], 1).to(like)
    shared.notes = dict(var.notes)
    return shared.but(
        **dict(var.named_buffers())
        | {
            "order": order,
            "weights": pad(weights, (order - var.order, 0)),
            "ridges": like.new_zeros(0),
            "windows": windows / windows.sum(0),
        },
        **dict.fromkeys(("axes", "reach", "loadings"), like.new_zeros(size, 0)),
        **dict.fromkeys(("common", "blur"), like.new_zeros(0, 0)),
    )


# The factors on offer. Those that are not needed get no loadings.
MOST_FACTORS, STEPS_PER_FACTOR = 32, 8
# They begin on a state that is nearly the values, with this share of each column's own R.
FIRST_R_SHARE = 0.1


def _with_first_factors(
    linear: Model, series: Series, rank: int | None, generator: torch.Generator
) -> Model:
    """Begin the factors as principal components: of the path, and of its shocks."""
    var, like, rows = _var_of(linear), linear.Q, series.scored
    if rank is None:
        rank = min(MOST_FACTORS, len(like) - 1, int(rows.sum()) // STEPS_PER_FACTOR)
    path = linear.linear_path(series, generator)
    # What a column alone takes for the noise of its measurement, it may share with others.
    sharp = series.values.where(series.observed, path)
    if series.slack is not None and series.noise_factor is not None:
        noise = linear.R.diagonal() * series.noise_factor
        sharp = path.lerp(sharp, noise / (noise + series.slack).clamp_min(1e-30))
    means, scales = linear.bind(series, 1).along(path[None], series.starts)
    assert scales is not None
    shocks = ((sharp - means[0]) / scales[0] * series.observed)[rows]
    shocks = shocks / shocks.square().mean(0).sqrt().clamp_min(1e-6)
    directions, variances = leading_axes(shocks, rank, generator)
    shares = directions * (variances - 1).maximum(variances / 10).sqrt()
    common = shares.square().sum(1).clamp_max(0.9).to(like)
    R = linear.forms.R.estimate((linear.R.diagonal() * FIRST_R_SHARE).diag())
    total = like.diagonal() + (linear.R - R).diagonal().clamp_min(0)
    loadings = shares.to(like) * total.sqrt().unsqueeze(1)
    Q = loadings @ loadings.T + (total * (1 - common)).diag()
    axes, variances = leading_axes(
        (path - linear.trend.baseline.along(series))[rows], rank, generator
    )
    width = rank * var.windows.shape[1]
    var = var.but(
        axes=(axes / (variances + 1e-6).sqrt()).to(like),
        reach=like.new_zeros(len(like), width),
        common=like.new_zeros(rank, width),
        loadings=loadings,
        blur=like.new_zeros(rank, rank),
        Q=Q,
    )
    return linear.but(var=var, Q=Q, R=R).with_count_noise()


def _with_white_as_R(linear: Model, series: Series) -> Model:
    """Many lags can mimic one under more noise, and EM hardly moves from the one to the other.

    So fit one lag and white noise to what is each column's own, by Whittle's likelihood.
    """
    var, old = _var_of(linear), precise(linear.R.diagonal())
    angles = (torch.arange(SPLIT_GRID).to(old) + 0.5) * torch.pi / SPLIT_GRID
    turns = torch.arange(var.order, 0, -1).to(old).outer(angles)
    lags, own = precise(var.lags), var.noise(var.Q).own.unsqueeze(1)
    spectra = (
        own / ((1 - lags @ turns.cos()).square() + (lags @ turns.sin()).square()) + old[:, None]
    )
    grid = torch.linspace(0, 1, SPLIT_GRID + 2).to(old)[1:-1]
    keeps, shares = (
        part.reshape(-1, 1) for part in torch.meshgrid(grid.sqrt(), grid, indexing="ij")
    )
    shapes = (1 - shares) / (1 + keeps.square() - 2 * keeps * angles.cos()) + shares
    sizes = spectra @ (1 / shapes).T / SPLIT_GRID
    misfits = sizes.log() + shapes.log().mean(1) - spectra.log().mean(1, keepdim=True)
    losses, best = (misfits * precise(series.observed.sum(0)).unsqueeze(1) / 2).min(1)
    white = (sizes * shares.T).gather(1, best.unsqueeze(1))[:, 0]
    fits = (losses < SPLIT_MARGIN) & (white > old)
    R = linear.forms.R.estimate(white.where(fits, old).diag()).to(linear.R)
    fits = (fits & (R.diagonal() > linear.R.diagonal()).to(fits.device)).unsqueeze(1)
    lags = pad(keeps[best], (var.order - 1, 0)).where(fits, lags).to(R)
    less = (own - (sizes.gather(1, best.unsqueeze(1)) - white.unsqueeze(1))) * fits
    Q = var.Q - less[:, 0].diag().to(R)
    var = var.but(weights=torch.cat([lags, var.weights[:, var.order :]], 1), Q=Q)
    return linear.but(var=var, Q=Q, R=R).with_count_noise()


# In log squared error: a smaller gain of the shared network is lost again in the gaps.
LEAST_SHARED_GAIN = 0.05


def _with_correction(
    linear: Model,
    blank: Model,
    problem: Problem,
    chain: Chain,
    generator: torch.Generator,
) -> Model:
    """Fit one map to all the columns. Ours is kept only if it helps on its left-out folds."""
    var, series, paths = _var_of(linear), problem.series, chain.pool[-1:]
    dynamics = estimator_with_lags(problem.config, blank.dynamics)
    inputs = var.order if dynamics.users_module is not None else min(var.order, FEW_LAGS)
    var = var.but(own_network=dynamics is not blank.dynamics, inputs=inputs)
    plain = linear.but(dynamics=dynamics, var=var)
    plain = plain.restarted(var.Q.new_zeros(1, inputs + 1), generator)
    if dynamics.history == "none":
        return plain
    catalog = problem.catalog(paths, generator, 0, var.order)
    bent = plain.but(var=var.but(strength=1.0)).refitted(catalog, series)
    noise, rows = var.noise(linear.Q), series.observed & ~series.unpaired.unsqueeze(1)

    def left(option: Model) -> Tensor:
        shocks = Shocks.under(option, series, paths, ~series.unpaired).scaled[0]
        return (noise.alone(precise(shocks)).square() * precise(rows)).sum(0).clamp_min(1e-30)

    helps = (left(bent) / left(plain)).log().mean() < -LEAST_SHARED_GAIN
    return bent if helps or dynamics.users_module is not None else bent.but(var=var)


def _var_of(model: Model) -> FactorVAR:
    return cast(Factored, model.transition).var
