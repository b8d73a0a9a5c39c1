"""The update of the process noise Q."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnpsem.columns.tuning import MOST_NEWS
from torchnpsem.core.runtime import make_generator, precise
from torchnpsem.core.sampling import host_generator
from torchnpsem.data.series import Series
from torchnpsem.fitting.parts.base import Part, Sampled, Scalars
from torchnpsem.fitting.tuning import (
    FIELD_Q_EVERY,
    FIELD_Q_MOVE,
    LEAST_FIELD_Q,
    MOST_SCORED_SITES,
    OVER_RELAXATION,
    PULL,
    PULL_RANGE,
)
from torchnpsem.inference.chain import filtered
from torchnpsem.smoothers.tuning import FIELD_WINDOW
from torchnpsem.ssm.covariance import CovarianceForm, Forms
from torchnpsem.ssm.parameters import Parameters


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


def stretched(old: Tensor, new: Tensor, form: CovarianceForm) -> Tensor:
    """Carry the variances further the way EM moved them; correlations stay as EM left them."""
    if form.kind == "fixed":
        return new
    ratios = (new.diagonal() / old.diagonal()).clamp(0.7, 1.4)
    if form.diagonal:  # Variances that the form ties or holds have equal ratios, or ones.
        return new * ratios ** (OVER_RELAXATION - 1)
    factors = ratios ** ((OVER_RELAXATION - 1) / 2)
    return new * factors.outer(factors)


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
