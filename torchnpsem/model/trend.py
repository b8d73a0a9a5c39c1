"""The trend: a fixed baseline in the state, and in each column components that drift.

    baseline_t = terms_t @ weights,    drift_t = terms_t . b_t,    b_t = keep b_{t-1} + noise

Without weights and components it is zero. Where a column shows a component of the state, its drift
counts as part of that; behind an H or a decoder it is the column's alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchnpsem.data.clock import MONTH, Clock
from torchnpsem.model.conditioning import Conditioning
from torchnpsem.model.sampled import Sampled
from torchnpsem.model.structural import Evidence, kind_of, with_components_learned
from torchnpsem.model.volatility import mean_volatility, rescaled
from torchnpsem.runtime import host, precise
from torchnpsem.sampling import host_generator, normal
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.baseline import ZERO, Baseline
from torchnpsem.ssm.column import Drift
from torchnpsem.ssm.law import PathSummary

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


class DriftLaw(NamedTuple):
    """Of the columns' drift at some steps, less the share of its error that x makes up for."""

    mean: Tensor  # (n, p)
    variance: Tensor
    directions: Tensor  # (D, n, p): the shape of that error

    def samples(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Draw one (S, n, p) for each of some paths."""
        if not len(self.directions):
            return self.mean.to(like)
        mix = normal((len(like), len(self.directions)), like, generator)
        return self.mean.to(like) + torch.tensordot(mix, self.directions.to(like), 1)


@dataclass(frozen=True, eq=False)
class Trend:
    baseline: Baseline = ZERO
    drifts: tuple[Drift, ...] = ()  # one for each column, or none
    linear_drifts: tuple[Drift, ...] = ()  # those that suit the columns' linear lags

    phase: ClassVar[str] = "refit"

    def m_step(self, model: Model, sampled: Sampled) -> Self:
        """The start has learned what suits the linear lags, and m's tangent leaves others."""
        sampled.report_means(map(drift_sizes, sampled.passes))
        drifts = list(self.drifts)
        for j, found in enumerate(sampled.passes):
            if found.steps.tangent:
                column = with_components_learned(found.column, Evidence(found), firsts=False)
                drifts[j] = replace(
                    rescaled(column, mean_volatility(found)).drift, lags=drifts[j].lags
                )
        baseline = model.transition.baseline_refitted(model, sampled)
        return replace(self, baseline=baseline, drifts=tuple(drifts))

    def component_names(self, clock: Clock | None) -> list[str]:
        """Name the component that each term belongs to."""
        terms = self.baseline.terms
        names = ["level", *["covariates"] * (terms.driven.stop - 1), *["level"] * terms.degree]
        names += [
            f"season {period:g}" for period, _ in terms.owners(self.baseline.seasons) for _ in "sc"
        ]
        return names + [f"season {MONTH / clock.seconds:g}" for _ in terms.month_days if clock]

    def decomposed(
        self, summary: PathSummary, given: Conditioning, generator: torch.Generator
    ) -> tuple[PathSummary, DriftLaw]:
        """Add the state's components to a summary of x, which covers the last steps."""
        series, like, baseline = given.bare, summary.mean, self.baseline
        names = self.component_names(given.model.encoder.clock)
        keys = list(dict.fromkeys(names))
        members = np.array(names)[:, None] == keys  # (F, K)
        rows = series.without_lead_in(torch.arange(len(series)))[-len(like) :]
        means = like.new_zeros(len(keys), *like.shape)
        variances, rest, nothing = torch.zeros_like(means), summary.variance, like.new_zeros(1, 1)
        drift = DriftLaw(nothing, nothing, nothing[:0])
        if series.terms is not None:
            terms = series.terms[rows.to(series.terms.device)]
            for place, own in enumerate(torch.from_numpy(members.T).to(terms)):
                means[place] = precise(terms * own @ baseline.weights)
                for error in baseline.errors:
                    variances[place] += precise(terms * own @ error) ** 2 / len(baseline.errors)
        left = like - means.sum(0)
        if any(own.states for own in self.drifts):
            observation, rng = given.model.observation, host_generator(generator)
            found = [run.errors(members) for run in given.drift_runs(rows.numpy(), rng)]
            *parts, directions, variance = (
                torch.from_numpy(np.stack(part, -1)).to(like) for part in zip(*found, strict=True)
            )
            drift = DriftLaw(
                torch.from_numpy(np.stack(given.drift, 1))[rows].to(like), variance, directions
            )
            shares, errors, moved = map(observation.in_state, parts)
            mistaken = observation.mistaken(host(parts[2]), host(like), series, rows)
            wider = rest + torch.as_tensor(mistaken).to(rest)
            stretch = (wider / rest).sqrt().nan_to_num(1.0, 1.0).to(summary.samples)
            samples = (
                like.to(stretch).lerp(summary.samples, stretch)
                if wider.ne(rest).any()
                else summary.samples
            )
            summary = replace(summary, variance=wider, samples=samples)
            left = left + observation.in_state(drift.mean - parts[0].sum(0))
            means, variances, rest = means + shares, variances + errors, wider + moved
        # A wave that only the volatility follows has no share.
        components = {
            key: (mean, variance)
            for key, mean, variance in zip(keys, means, variances, strict=True)
            if key == "level" or mean.any()
        }
        return replace(summary, components=components | {"dynamics": (left, rest)}), drift


def drift_sizes(found: ColumnPass) -> dict[str, float]:
    """Return how far each kind of component moves, in standard deviations."""
    seen, kinds = found.seen | ~found.seen.any(), np.array([*map(kind_of, found.column.states)])
    return {
        f"drift/{kind}": found.baseline(found.means * np.r_[kinds == kind, False])[seen].std()
        for kind in ("level", "seasons", "gains")
        if found.column.drifts
    }
