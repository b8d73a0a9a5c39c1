"""The process noise: Q, times factors that may follow the state or each column's volatility.

shock_t = s_t * N(0, Q),    s_t^2 = local(x_{t-1}, z_t) * volatility_t
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.kernels.de_jong import MOST_NEWS
from torchnpsem.model.sampled import Sampled, stretched
from torchnpsem.model.volatility import mean_volatility, profile_terms, volatility_learned
from torchnpsem.runtime import eye, precise
from torchnpsem.sampling import host_generator, make_generator
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.smoothers.localised import FIELD_WINDOW
from torchnpsem.ssm.column import Volatility
from torchnpsem.ssm.noise import CovarianceForm, Forms
from torchnpsem.ssm.statespace import CONSTANT, VaryingNoise

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


class Shocks(NamedTuple):
    """Of x_t - m along paths (S, T, d). They are zero at the steps that do not count."""

    errors: Tensor
    scaled: Tensor  # over the dynamics' own factors on Q's deviations
    paths: Tensor
    usable: Tensor  # (T,), bool
    covariates: Tensor

    @staticmethod
    def under(model: Model, series: Series, paths: Tensor, usable: Tensor) -> Shocks:
        space = model.but(local=CONSTANT).bind(series, 1, leave_out=True)
        return Shocks.of(model, series, paths, usable, *space.along(paths, series.starts))

    @staticmethod
    def of(
        model: Model,
        series: Series,
        paths: Tensor,
        usable: Tensor,
        means: Tensor,
        scales: Tensor | None,
    ) -> Shocks:
        errors = (paths - means) * usable.unsqueeze(1)
        scaled = errors if scales is None else errors / scales
        if series.drift is not None and series.pace is not None:
            # A volatility covers each large shock, so one that it has missed stems from an older m.
            limit = (MOST_NEWS * model.Q.diagonal()).sqrt()
            scaled = scaled.clamp(-limit, limit)
        return Shocks(errors, scaled, paths, usable, series.covariates)

    def rmse(self, model: Model) -> Tensor:
        count = self.usable.sum().clamp_min(1) * (len(self.errors) * self.errors.shape[2])
        sizes = precise(torch.linalg.vector_norm(self.errors, dim=(0, 1)))
        return (sizes * model.encoder.states.spread).norm() / precise(count).sqrt()


@dataclass(frozen=True, eq=False)
class ProcessNoise:
    Q: Tensor  # (d, d)
    Q_form: CovarianceForm
    local: VaryingNoise = CONSTANT
    volatilities: tuple[Volatility, ...] = ()  # one for each column, or none
    linear_volatilities: tuple[Volatility, ...] = ()  # those that suit the columns' linear lags

    phase: ClassVar[str] = "noise"

    def begun(self, path: Tensor, covariates: Tensor, generator: torch.Generator) -> Self:
        local = self.local.shallow_copy()
        local.reset(path, covariates, generator)
        return replace(self, local=local)

    def towards(self, Q: Tensor, share: float) -> Self:
        """Move to a linear model's Q. That knows no local noise, and would not suit one."""
        return self if self.local.varies else replace(self, Q=self.Q.lerp(Q, share))

    def m_step(self, model: Model, sampled: Sampled) -> Self:
        return self._with_Q_learned(model, sampled)._with_volatilities_learned(model, sampled)

    def _with_Q_learned(self, model: Model, sampled: Sampled) -> Self:
        sweep, series, recipe, config = (
            sampled.sweep,
            sampled.series,
            sampled.recipe,
            sampled.config,
        )
        usable = model.transition.trusted(series)
        if recipe.noise_first and len(sweep.means):
            paths = sweep.paths[: len(sweep.means)]
            shocks = Shocks.of(model, series, paths, usable, sweep.means, series.pace)
        else:
            shocks = Shocks.under(model, series, sweep.paths, usable)
        sampled.scalars["rmse_one_step"] = shocks.rmse(model)
        learned = self.learned_from(shocks, recipe.inertia)
        if not recipe.accelerated:
            return learned
        Q = stretched(self.Q, learned.Q, self.Q_form)
        if (
            sampled.settles
            and model.dynamics.learns
            and config.direct
            and config.catalog == "smoothed"
        ):
            Q = _pulled_together(Q, model.R, usable.sum(), model.forms)
        return replace(learned, Q=Q)

    def learned_from(self, found: Shocks, inertia: int = 0) -> Self:
        shocks, local, steps = found.scaled, self.local, found.usable.sum()
        if local.varies:
            times, local = found.usable.nonzero()[:, 0], local.shallow_copy()
            inputs = found.paths.transpose(0, 1)[times - 1], found.covariates[times]
            shocks = shocks.transpose(0, 1)[times]
            local.refit(*inputs, shocks.square() / self.Q.diagonal())
            shocks = shocks / local(*inputs)
        rows = precise(shocks).flatten(0, 1)
        scatter = torch.addmm(
            precise(self.Q), rows.T, rows, beta=inertia, alpha=1 / len(found.paths)
        )
        Q = self.Q_form.estimate(scatter / precise(steps + inertia))
        return replace(self, Q=Q.to(shocks), local=local)

    def _with_volatilities_learned(self, model: Model, sampled: Sampled) -> Self:
        """The start has learned what suits the linear lags, and m's tangent leaves another."""
        passes = [found for found in sampled.passes if found.column.volatility.is_on]
        sampled.report_means(map(_figures, passes))
        if not any(found.steps.tangent for found in passes):
            return self
        baseline, pairs = model.trend.baseline, zip(self.volatilities, sampled.passes, strict=True)
        waves = profile_terms(baseline.terms, baseline.seasons)
        learned = tuple(
            volatility_learned(own, found, waves if found.steps.design.shape[1] > 1 else [])
            if own.is_on
            else own
            for own, found in pairs
        )
        # They now have a mean of one, so Q takes up what it was.
        means = self.Q.new_tensor(
            [[mean_volatility(p) ** p.column.volatility.of_Q for p in sampled.passes]]
        )
        roots = model.observation.pooled(means, torch.ones_like(means), self.Q)[0].sqrt()
        Q = self.Q_form.estimate(self.Q * roots.outer(roots)).to(self.Q)
        return replace(self, Q=Q, volatilities=learned)


def _figures(found: ColumnPass) -> dict[str, float]:
    seen = found.seen | ~found.seen.any()
    return {
        "volatility/log_spread": np.log(found.causal.expected[seen]).std() / 2,
        "volatility/tail_weight": 1 / found.column.volatility.freedom,
    }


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


class FactorNoise(ProcessNoise):
    """Of many columns: Q is made of the factors' loadings, and was learned with them."""

    def _with_Q_learned(self, model: Model, sampled: Sampled) -> Self:
        return replace(self, Q=model.transition.linear_noise[0])


# Each step sees Q at this factor to either side, and moves it no further. It stays above the last.
FIELD_Q_MOVE, LEAST_FIELD_Q = 3.5, 1e-6


# That costs most of a sweep.
FIELD_Q_EVERY = 2


# So many steps x sites tell those three apart.
MOST_SCORED_SITES = 16_000


class FieldNoise(ProcessNoise):
    def _with_Q_learned(self, model: Model, sampled: Sampled) -> Self:
        """Move a field's Q, the same at all sites, towards the filter's best predictions.

        Localisation bends the members' steps by more than a small Q does, so EM could not find it.
        """
        series, path, Q = sampled.series, sampled.sweep.paths.mean(0), model.Q
        shocks = Shocks.under(model, series, path[None], ~series.unpaired)
        sampled.scalars["rmse_one_step"] = shocks.rmse(model)
        if self.Q_form.kind == "fixed" or sampled.iteration % FIELD_Q_EVERY:
            return self
        length = min(max(MOST_SCORED_SITES // path.shape[1], FIELD_WINDOW), len(path))
        seen = series.observed.any(1).nonzero()[:, 0].clamp_max(len(path) - length)
        rng = host_generator(sampled.generator)
        first, seed = int(seen[rng.integers(len(seen))]), int(rng.integers(2**31))
        head = series.stretch(slice(first, first + length))

        def score(factor: float) -> float:
            space = model.but(Q=factor * Q).bind(head, 1)
            found = model.transition.glance(
                space, head, path[first:], 0, make_generator(path.device, seed), length
            )
            return float(precise(found.log_likelihood).sum().nan_to_num(-1e30))

        lower, middle, higher = map(score, (1 / FIELD_Q_MOVE, 1.0, FIELD_Q_MOVE))
        move = np.clip((higher - lower) / max(2 * (2 * middle - lower - higher), 1e-9), -1, 1)
        least = LEAST_FIELD_Q * eye(Q)
        return replace(self, Q=self.Q_form.estimate(Q * FIELD_Q_MOVE**move).maximum(least))
