"""The paper's M-step: m from the new catalog, Q from the shocks, and R from the residuals.

An update takes the parameters and the sampled paths, and returns the parameters with its own share
replaced. A `Recipe` lists the updates of one kind of model, in their order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.dynamics.base import ResidualDynamics
from torchnpsem.fitting.problem import Chain, History, Problem
from torchnpsem.inference.chain import filtered
from torchnpsem.kernels.de_jong import MOST_NEWS
from torchnpsem.runtime import eye, precise
from torchnpsem.sampling import host_generator, make_generator
from torchnpsem.smoothers.base import Sweep
from torchnpsem.smoothers.enks import FIELD_WINDOW
from torchnpsem.ssm.noise import (
    CovarianceForm,
    Forms,
    R_from,
    StudentTails,
    noise_variances,
    residual_scatter,
)
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace

Scalars = dict[str, Tensor | float]
MStep = Callable[[Parameters, "Sampled"], Parameters]
Finish = Callable[[Parameters, Chain, Problem, History], Parameters]


@dataclass(frozen=True)
class Recipe:
    updates: tuple[MStep, ...]
    iterations: int | None = None  # None goes on until Q and R have settled
    finish: tuple[Finish, ...] = ()
    noise_first: bool = False  # whether Q precedes m, so that the sweep's own means serve
    accelerated: bool = False
    inertia: int = 0  # the steps that the present Q and R count for, in a running average


@dataclass(frozen=True)
class Sampled:
    """What the E-step hands to every update."""

    sweep: Sweep
    space: StateSpace  # the model that drew it
    series: Series  # with the latent weights that it was drawn under
    problem: Problem
    iteration: int
    memory: int
    generator: torch.Generator
    recipe: Recipe
    scalars: Scalars  # for the report, and so for TensorBoard. Updates add to it.

    @property
    def settles(self) -> bool:
        """Whether this is one of many iterations on the same data, in which m moves ever less."""
        return self.recipe.noise_first and not self.recipe.inertia


# From each iteration on, the gap between refits. One costs four sweeps, and m soon moves slowly.
REFIT_GAPS = ((1, 1), (8, 2), (32, 4), (64, 8))


def update_map(parameters: Parameters, sampled: Sampled) -> Parameters:
    dynamics, problem, paths = parameters.dynamics, sampled.problem, sampled.sweep.paths
    ours = isinstance(dynamics, ResidualDynamics) and not (
        dynamics.own_code or getattr(dynamics, "optimizer", None)
    )
    every = max(gap for first, gap in REFIT_GAPS if sampled.iteration >= first)
    due = not (sampled.settles and ours) or sampled.iteration % every == 0
    if due and dynamics.learns and problem.config.catalog == "smoothed":
        # In a field the members' errors would only blur m.
        paths = paths if parameters.locality is None else paths.mean(0, keepdim=True)
        catalog = problem.catalog(paths, sampled.generator, sampled.iteration, sampled.memory)
        parameters = parameters.refitted(
            replace(catalog, usable=problem.trusted(parameters)), problem.series
        )
    sampled.scalars.update(parameters.dynamics.diagnostics())
    return parameters


# The tails move slowly, and estimating them reads from the device.
TAILS_EVERY = 5


def update_R(parameters: Parameters, sampled: Sampled) -> Parameters:
    """And the shape of its tails."""
    series, recipe = sampled.series, sampled.recipe
    old, form, tails = parameters.R, parameters.forms.R, parameters.tails
    due = tails is not None and not (sampled.settles and sampled.iteration % TAILS_EVERY)
    if form.kind != "fixed" or due:
        residuals = sampled.space.residuals(series, sampled.sweep.paths)
        scatter, counts = residual_scatter(series, residuals, old, form.diagonal)
        if recipe.inertia:
            scatter, counts = scatter + recipe.inertia * precise(old), counts + recipe.inertia
        R = R_from(scatter, counts, old, form)
        R = stretched(old, R, form) if recipe.accelerated else R
        if due:
            squares = residuals[0].square() / noise_variances(replace(series, weights=None), old)
            tails = StudentTails.estimate(
                (squares * old.diagonal() / R.diagonal())[series.observed]
            )
        parameters = replace(parameters, R=R, tails=tails)
    if tails is not None:
        sampled.scalars.update({f"tails/{name}": value for name, value in vars(tails).items()})
    return parameters


class Shocks(NamedTuple):
    """Of x_t - m along paths (S, T, d). They are zero at the steps that do not count."""

    errors: Tensor
    scaled: Tensor  # over the dynamics' own factors on Q's deviations
    paths: Tensor
    usable: Tensor  # (T,), bool
    covariates: Tensor

    @staticmethod
    def under(parameters: Parameters, series: Series, paths: Tensor, usable: Tensor) -> "Shocks":
        space = replace(parameters, local_noise=None).bind(series, 1, leave_out=True)
        return Shocks.of(parameters, series, paths, usable, *space.along(paths, series.starts))

    @staticmethod
    def of(
        parameters: Parameters,
        series: Series,
        paths: Tensor,
        usable: Tensor,
        means: Tensor,
        scales: Tensor | None,
    ) -> "Shocks":
        errors = (paths - means) * usable.unsqueeze(1)
        scaled = errors if scales is None else errors / scales
        if series.drift is not None and series.pace is not None:
            # A volatility covers each large shock, so one that it has missed stems from an older m.
            limit = (MOST_NEWS * parameters.Q.diagonal()).sqrt()
            scaled = scaled.clamp(-limit, limit)
        return Shocks(errors, scaled, paths, usable, series.covariates)

    def rmse(self, parameters: Parameters) -> Tensor:
        count = self.usable.sum().clamp_min(1) * (len(self.errors) * self.errors.shape[2])
        sizes = precise(torch.linalg.vector_norm(self.errors, dim=(0, 1)))
        return (sizes * parameters.encoder.states.spread).norm() / precise(count).sqrt()


def update_Q(parameters: Parameters, sampled: Sampled) -> Parameters:
    sweep, series, recipe = sampled.sweep, sampled.series, sampled.recipe
    usable, config = sampled.problem.trusted(parameters), sampled.problem.config
    if recipe.noise_first and len(sweep.means):
        shocks = Shocks.of(
            parameters, series, sweep.paths[: len(sweep.means)], usable, sweep.means, series.pace
        )
    else:
        shocks = Shocks.under(parameters, series, sweep.paths, usable)
    sampled.scalars["rmse_one_step"] = shocks.rmse(parameters)
    updated = with_Q_from(parameters, shocks, recipe.inertia)
    if not recipe.accelerated:
        return updated
    Q = stretched(parameters.Q, updated.Q, parameters.forms.Q)
    if (
        sampled.settles
        and parameters.dynamics.learns
        and config.direct
        and config.catalog == "smoothed"
    ):
        Q = _pulled_together(Q, parameters.R, usable.sum(), parameters.forms)
    return replace(updated, Q=Q)


def with_Q_from(parameters: Parameters, found: Shocks, inertia: int = 0) -> Parameters:
    shocks, local_noise, steps = found.scaled, parameters.local_noise, found.usable.sum()
    if local_noise is not None:
        times, local_noise = found.usable.nonzero()[:, 0], local_noise.shallow_copy()
        inputs = found.paths.transpose(0, 1)[times - 1], found.covariates[times]
        shocks = shocks.transpose(0, 1)[times]
        local_noise.refit(*inputs, shocks.square() / parameters.Q.diagonal())
        shocks = shocks / local_noise(*inputs)
    rows = precise(shocks).flatten(0, 1)
    scatter = torch.addmm(
        precise(parameters.Q), rows.T, rows, beta=inertia, alpha=1 / len(found.paths)
    )
    Q = parameters.forms.Q.estimate(scatter / precise(steps + inertia))
    return replace(parameters, Q=Q.to(shocks), local_noise=local_noise)


# Each step sees Q at this factor to either side, and moves it no further. It stays above the last.
FIELD_Q_MOVE, LEAST_FIELD_Q = 3.5, 1e-6
# That costs most of a sweep.
FIELD_Q_EVERY = 2
# So many steps x sites tell those three apart.
MOST_SCORED_SITES = 16_000


def update_field_Q(parameters: Parameters, sampled: Sampled) -> Parameters:
    """Move a field's Q, the same at all sites, towards the filter's best predictions.

    Localisation bends the members' steps by more than a small Q does, so EM could not find it.
    """
    series, path, Q = sampled.series, sampled.sweep.paths.mean(0), parameters.Q
    shocks = Shocks.under(parameters, series, path[None], ~series.unpaired)
    sampled.scalars["rmse_one_step"] = shocks.rmse(parameters)
    if parameters.forms.Q.kind == "fixed" or sampled.iteration % FIELD_Q_EVERY:
        return parameters
    length = min(max(MOST_SCORED_SITES // path.shape[1], FIELD_WINDOW), len(path))
    seen = series.observed.any(1).nonzero()[:, 0].clamp_max(len(path) - length)
    rng = host_generator(sampled.generator)
    first, seed = int(seen[rng.integers(len(seen))]), int(rng.integers(2**31))
    head = series.stretch(slice(first, first + length))

    def score(factor: float) -> float:
        space = replace(parameters, Q=factor * Q).bind(head, 1)
        found = filtered(space, head, path[first:], 0, make_generator(path.device, seed), length)
        return float(precise(found.log_likelihood).sum().nan_to_num(-1e30))

    lower, middle, higher = map(score, (1 / FIELD_Q_MOVE, 1.0, FIELD_Q_MOVE))
    move = np.clip((higher - lower) / max(2 * (2 * middle - lower - higher), 1e-9), -1, 1)
    least = LEAST_FIELD_Q * eye(Q)
    return replace(parameters, Q=parameters.forms.Q.estimate(Q * FIELD_Q_MOVE**move).maximum(least))


# Each EM move of a log variance is stretched by this. Below 2 the iteration still converges.
OVER_RELAXATION = 1.8


def stretched(old: Tensor, new: Tensor, form: CovarianceForm) -> Tensor:
    """Carry the variances further the way EM moved them; correlations stay as EM left them."""
    if form.kind == "fixed":
        return new
    ratios = (new.diagonal() / old.diagonal()).clamp(0.7, 1.4)
    if form.diagonal:  # Variances that the form ties or holds have equal ratios, or ones.
        return new * ratios ** (OVER_RELAXATION - 1)
    factors = ratios ** ((OVER_RELAXATION - 1) / 2)
    return new * factors.outer(factors)


# The prior that columns split their noise alike weighs as this many steps, within this log ratio.
PULL, PULL_RANGE = 100.0, 0.5


def _pulled_together(Q: Tensor, R: Tensor, steps: Tensor, forms: Forms) -> Tensor:
    """Apply a weak prior that the components split their noise alike between Q and R.

    An error in m passes for process noise in whichever component the data say least about. The
    prior is heavy-tailed, so it lets go of a component that really differs.
    """
    if any(form.kind != "diagonal" or form.held is not None for form in forms):
        return Q
    ratios = (Q.diagonal() / R.diagonal()).log()
    offsets = ratios - ratios.mean()
    pull = (PULL / steps).clamp_max(0.1) * offsets / (1 + (offsets / PULL_RANGE).square())
    return Q * (-pull).exp()
