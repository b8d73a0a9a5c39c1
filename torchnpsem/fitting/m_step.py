"""The paper's M-step: m from the new catalog, Q from the shocks, and R from the residuals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.dynamics.base import ResidualDynamics
from torchnpsem.fitting.problem import Problem
from torchnpsem.inference.chain import filtered
from torchnpsem.kernels.de_jong import MOST_NEWS
from torchnpsem.runtime import precise
from torchnpsem.sampling import host_generator, make_generator
from torchnpsem.smoothers.base import Sweep
from torchnpsem.smoothers.enks import FIELD_WINDOW
from torchnpsem.ssm.dynamics import Catalog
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

Statistics = TypeVar("Statistics")
Scalars = dict[str, Tensor | float]


@dataclass(frozen=True)
class Sampled:
    """What the E-step hands to every part."""

    sweep: Sweep
    space: StateSpace  # the model that drew it
    series: Series  # with the latent weights that it was drawn under
    problem: Problem
    iteration: int
    memory: int
    generator: torch.Generator


class Part(ABC, Generic[Statistics]):
    phase: ClassVar[str]  # its time is reported under this name

    @abstractmethod
    def statistics(self, parameters: Parameters, sampled: Sampled) -> Statistics:
        """Return all that the update needs of the paths."""

    @abstractmethod
    def updated(self, parameters: Parameters, statistics: Statistics) -> Parameters:
        """Return the parameters with this part's share replaced."""

    def scalars(self, parameters: Parameters, statistics: Statistics) -> Scalars:
        """Name figures for the report, and so for TensorBoard. `parameters` are the updated."""
        return {}


# From each iteration on, the gap between refits. One costs four sweeps, and m soon moves slowly.
REFIT_GAPS = ((1, 1), (8, 2), (32, 4), (64, 8))


class Lesson(NamedTuple):
    catalog: Catalog
    series: Series


@dataclass(frozen=True)
class Map(Part[Lesson | None]):
    phase = "refit"

    # Whether m may skip iterations once it moves slowly.
    thins_out: bool = False
    # Whether to learn from the ensemble's mean. In a field the members' errors would only blur m.
    on_mean: bool = False

    def statistics(self, parameters: Parameters, sampled: Sampled) -> Lesson | None:
        dynamics, problem = parameters.dynamics, sampled.problem
        ours = isinstance(dynamics, ResidualDynamics) and not (
            dynamics.own_code or getattr(dynamics, "optimizer", None)
        )
        every = max(gap for first, gap in REFIT_GAPS if sampled.iteration >= first)
        due = not (self.thins_out and ours) or sampled.iteration % every == 0
        if not (due and dynamics.learns and problem.config.catalog == "smoothed"):
            return None
        paths = sampled.sweep.paths.mean(0, keepdim=True) if self.on_mean else sampled.sweep.paths
        catalog = problem.catalog(paths, sampled.generator, sampled.iteration, sampled.memory)
        return Lesson(replace(catalog, usable=problem.trusted(parameters)), problem.series)

    def updated(self, parameters: Parameters, statistics: Lesson | None) -> Parameters:
        return parameters if statistics is None else parameters.refitted(*statistics)

    def scalars(self, parameters: Parameters, statistics: Lesson | None) -> Scalars:
        return {**parameters.dynamics.diagnostics()}


class Residuals(NamedTuple):
    """Of y - H x."""

    scatter: Tensor  # (p, p), summed over the steps
    counts: Tensor  # (p,)
    # Where the tails are due: one path's squares (T, p), and the steps at which they count.
    squares: Tensor | None
    observed: Tensor


@dataclass(frozen=True)
class ObservationNoise(Part[Residuals | None]):
    phase = "noise"

    accelerated: bool = False
    # The tails move slowly, and estimating them reads from the device.
    tails_every: int = 1
    inertia: int = 0  # as for `ProcessNoise`

    def statistics(self, parameters: Parameters, sampled: Sampled) -> Residuals | None:
        series, form = sampled.series, parameters.forms.R
        due = parameters.tails is not None and sampled.iteration % self.tails_every == 0
        if form.kind == "fixed" and not due:
            return None
        residuals = sampled.space.residuals(series, sampled.sweep.paths)
        squares = None
        if due:
            variances = noise_variances(replace(series, weights=None), parameters.R)
            squares = residuals[0].square() / variances
        scatter, counts = residual_scatter(series, residuals, parameters.R, form.diagonal)
        return Residuals(scatter, counts, squares, series.observed)

    def updated(self, parameters: Parameters, statistics: Residuals | None) -> Parameters:
        if statistics is None:
            return parameters
        old, form, tails = parameters.R, parameters.forms.R, parameters.tails
        scatter, counts = statistics.scatter, statistics.counts
        if self.inertia:
            scatter, counts = scatter + self.inertia * precise(old), counts + self.inertia
        R = R_from(scatter, counts, old, form)
        R = stretched(old, R, form) if self.accelerated else R
        if statistics.squares is not None:
            squares = statistics.squares * old.diagonal() / R.diagonal()
            tails = StudentTails.estimate(squares[statistics.observed])
        return replace(parameters, R=R, tails=tails)

    def scalars(self, parameters: Parameters, statistics: Residuals | None) -> Scalars:
        tails = {} if parameters.tails is None else vars(parameters.tails)
        return {f"tails/{name}": value for name, value in tails.items()}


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
        means, scales = space.along(paths, series.starts)
        errors = (paths - means) * usable.unsqueeze(1)
        scaled = errors if scales is None else errors / scales
        return Shocks(errors, _tamed(scaled, parameters, series), paths, usable, series.covariates)

    def rmse(self, parameters: Parameters) -> Tensor:
        count = self.usable.sum().clamp_min(1) * (len(self.errors) * self.errors.shape[2])
        sizes = precise(torch.linalg.vector_norm(self.errors, dim=(0, 1)))
        return (sizes * parameters.encoder.states.spread).norm() / precise(count).sqrt()


def _tamed(shocks: Tensor, parameters: Parameters, series: Series) -> Tensor:
    """A volatility covers each large shock, so one that it has missed stems from an older m."""
    if series.drift is None or series.pace is None:
        return shocks
    limit = (MOST_NEWS * parameters.Q.diagonal()).sqrt()
    return shocks.clamp(-limit, limit)


@dataclass(frozen=True)
class ProcessNoise(Part[Shocks]):
    phase = "noise"

    # Whether m is still the one that drew the paths, so that the sweep's own means serve.
    before_map: bool = False
    accelerated: bool = False
    pulls_together: bool = False
    inertia: int = 0  # the steps that the present Q counts for, which makes it a running average

    def statistics(self, parameters: Parameters, sampled: Sampled) -> Shocks:
        sweep, series, usable = sampled.sweep, sampled.series, sampled.problem.trusted(parameters)
        if not (self.before_map and len(sweep.means)):
            return Shocks.under(parameters, series, sweep.paths, usable)
        paths = sweep.paths[: len(sweep.means)]
        errors = (paths - sweep.means) * usable.unsqueeze(1)
        scaled = errors if series.pace is None else errors / series.pace
        return Shocks(errors, _tamed(scaled, parameters, series), paths, usable, series.covariates)

    def updated(self, parameters: Parameters, statistics: Shocks) -> Parameters:
        forms, shocks, local_noise = parameters.forms, statistics.scaled, parameters.local_noise
        steps, count = statistics.usable.sum(), len(shocks)
        if local_noise is not None:
            times, local_noise = statistics.usable.nonzero()[:, 0], local_noise.shallow_copy()
            inputs = statistics.paths.transpose(0, 1)[times - 1], statistics.covariates[times]
            shocks = shocks.transpose(0, 1)[times]
            local_noise.refit(*inputs, shocks.square() / parameters.Q.diagonal())
            shocks = shocks / local_noise(*inputs)
        rows = precise(shocks).flatten(0, 1)
        scatter = torch.addmm(
            precise(parameters.Q), rows.T, rows, beta=self.inertia, alpha=1 / count
        )
        weight = steps + self.inertia if self.inertia else steps
        Q = forms.Q.estimate(scatter / precise(weight)).to(shocks)
        Q = stretched(parameters.Q, Q, forms.Q) if self.accelerated else Q
        Q = _pulled_together(Q, parameters.R, steps, forms) if self.pulls_together else Q
        return replace(parameters, Q=Q, local_noise=local_noise)

    def scalars(self, parameters: Parameters, statistics: Shocks) -> Scalars:
        return {"rmse_one_step": statistics.rmse(parameters)}


# Each step sees Q at this factor to either side, and moves it no further. It stays above the last.
FIELD_Q_MOVE, LEAST_FIELD_Q = 3.5, 1e-6
# That costs most of a sweep.
FIELD_Q_EVERY = 2
# So many steps x sites tell those three apart.
MOST_SCORED_SITES = 16_000


class PredictiveNoise(Part[tuple[Shocks, list[float]]]):
    """Moves a field's Q, the same at all sites, towards the filter's best predictions.

    Localisation bends the members' steps by more than a small Q does, so EM could not find it.
    """

    phase = "noise"

    def statistics(self, parameters: Parameters, sampled: Sampled) -> tuple[Shocks, list[float]]:
        """Return the mean's shocks and, if due, the scores of a lower Q, this one and a higher."""
        series, path = sampled.series, sampled.sweep.paths.mean(0)
        shocks = Shocks.under(parameters, series, path[None], ~series.unpaired)
        if parameters.forms.Q.kind == "fixed" or sampled.iteration % FIELD_Q_EVERY:
            return shocks, []
        length = min(max(MOST_SCORED_SITES // path.shape[1], FIELD_WINDOW), len(path))
        seen = series.observed.any(1).nonzero()[:, 0].clamp_max(len(path) - length)
        rng = host_generator(sampled.generator)
        first, seed = int(seen[rng.integers(len(seen))]), int(rng.integers(2**31))
        head, scores = series.stretch(slice(first, first + length)), []
        for factor in (1 / FIELD_Q_MOVE, 1.0, FIELD_Q_MOVE):
            space = replace(parameters, Q=factor * parameters.Q).bind(head, 1)
            generator = make_generator(path.device, seed)
            found = filtered(space, head, path[first:], 0, generator, length)
            scores.append(float(precise(found.log_likelihood).sum().nan_to_num(-1e30)))
        return shocks, scores

    def updated(self, parameters: Parameters, statistics: tuple[Shocks, list[float]]) -> Parameters:
        if not statistics[1]:
            return parameters
        (lower, middle, higher), Q = statistics[1], parameters.Q
        move = np.clip((higher - lower) / max(2 * (2 * middle - lower - higher), 1e-9), -1, 1)
        least = LEAST_FIELD_Q * torch.eye(len(Q)).to(Q)
        return replace(
            parameters, Q=parameters.forms.Q.estimate(Q * FIELD_Q_MOVE**move).maximum(least)
        )

    def scalars(self, parameters: Parameters, statistics: tuple[Shocks, list[float]]) -> Scalars:
        return {"rmse_one_step": statistics[0].rmse(parameters)}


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
