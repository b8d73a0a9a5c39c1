"""Conditioning on each column's trend and volatility, and putting them back afterwards.

A conditioned series has the drift taken off its values, pseudo-observations in place of what was
rounded, bounded or counted, and the volatility as factors on Q and R. On it m runs as on any other.
Each column's Kalman smoother finds those, with its linear lags or m's tangent for the dynamics.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.data.clock import MONTH
from torchnpsem.data.series import Series
from torchnpsem.inference.chain import as_smoothed, run_sweep
from torchnpsem.inference.column_passes import ColumnPass
from torchnpsem.inference.law import PathSummary
from torchnpsem.inference.smoothing import prepare
from torchnpsem.runtime import chunks, host, precise
from torchnpsem.sampling import host_generator, normal
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.column import Column, Lags, Steps, Tangent
from torchnpsem.ssm.dynamics import histories
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.statespace import StateSpace, check_finite


def columns_of(parameters: Parameters) -> list[Column]:
    """Return the columns' models. A lone one's linear lags are those of the VAR."""
    columns, var = list(parameters.columns), parameters.var
    if var is None or len(columns) > 1 or parameters.shares or not parameters.sees_state:
        return columns
    weights, linear = host(var.weights[0]).tolist(), not (var.strength or var.varies)
    Q, R = (parameters.Q, parameters.R) if linear else (var.Q, var.R)
    rest = map(float, (Q, R, var.persistence, var.spread))
    return [replace(columns[0], lags=Lags(weights[: var.order], weights[var.order :], *rest))]


def steps_of(parameters: Parameters, series: Series) -> list[Steps]:
    """Bring a series that is laid out, but not conditioned, to the host."""
    assert series.measured is not None
    values = np.where(series.observed.cpu().numpy(), host(series.measured), np.nan)
    starts, var = series.starts.cpu().numpy(), parameters.var
    design, offsets = np.ones((len(starts), 1)), [[column.centre for column in parameters.columns]]
    if var is not None and series.terms is not None and parameters.sees_state:
        design = host(series.terms)
        offsets = design @ host(var.baseline)
    parts: list[Any] = [values, np.broadcast_to(offsets, values.shape), series.beyond]
    parts.append(None if series.known_R is None else series.known_R.diagonal(0, -2, -1))
    parts = [host(part) if isinstance(part, Tensor) else part for part in parts]
    own: Any = [
        [None if x is None else x[:, j].copy() for x in parts] for j in range(values.shape[1])
    ]
    return [Steps(starts, design, *column) for column in own]


def follows_tangent(parameters: Parameters) -> bool:
    """Not where m scales its own noise and nothing drifts: lags do for a transform and rounding."""
    if parameters.shares:
        return False
    if parameters.var is not None and parameters.var.varies:
        return parameters.sees_state and any(column.states for column in parameters.columns)
    return bool(parameters.strength) and parameters.sees_state


def tangents_at(
    space: StateSpace,
    columns: list[Column],
    rows: Tensor,
    times: Tensor,
    offsets: Array,
    seen: Array,
) -> list[Tangent]:
    """Linearise m in each column's own past, at histories (n, order d).

    `offsets` (n, order + 1, d) are the fixed baseline along them, and at the steps they lead to.
    Where the last value was not `seen` (n, d), slopes could run away, and the linear lags' serve.
    """
    size, found = len(space.Q), []
    for run in chunks(len(rows), 64 * size * rows.shape[1], rows.device) if len(rows) else ():
        means, scales = space.moments(rows[run].unsqueeze(1), times[run])
        slopes = space.slopes(rows[run], times[run]).expand(len(means), -1, -1)
        own = slopes.unflatten(2, (-1, size)).diagonal(0, 1, 3)
        variances = space.Q.diagonal() * (torch.ones_like(means) if scales is None else scales) ** 2
        found.append(torch.cat([own, means, variances], 1))
    table = host(torch.cat(found)) if found else np.zeros((0, space.order + 2, size))
    check_finite(np.isfinite(table[:, -2:]).all())
    past = host(rows).reshape(len(table), space.order, size) - offsets[:, :-1]
    tangents, steps, noise = [], host(times).astype(int), host(space.R.diagonal()).tolist()
    for j, column in enumerate(columns):
        assert column.lags is not None
        lags, Q = column.lags.within(space.order)
        own_slopes = np.where(
            seen[:, j, None], np.nan_to_num(table[:, :-2, j], True, 0, 0, 0), lags
        )
        forcing = table[:, -2, j] - offsets[:, -1, j] - (own_slopes * past[..., j]).sum(1)
        shocks = np.where(seen[:, j], table[:, -1, j], Q)
        tangents.append(Tangent(steps, own_slopes, forcing, shocks, noise[j]))
    return tangents


def along(
    parameters: Parameters, series: Series, steps: list[Steps], path: Tensor, leave_out: bool
) -> list[Steps]:
    """Give each column m's tangent at `path`."""
    space, times = parameters.bind(series, 1, leave_out), (~series.unpaired).nonzero()[:, 0]
    window = times.cpu().numpy()[:, None] + np.arange(-space.order, 1)
    offsets = np.stack([own.offset for own in steps], 1)[window]
    rows, seen = histories(path, space.order)[times], series.observed[times - 1].cpu().numpy()
    tangents = tangents_at(space, columns_of(parameters), rows, times, offsets, seen)
    return [replace(own, tangent=tangent) for own, tangent in zip(steps, tangents, strict=True)]


# Beside its neighbours' values, the volatility that a column expects in its gap counts this much.
UNSEEN_WORTH = 0.1


@dataclass(frozen=True, eq=False)
class Conditioning:
    parameters: Parameters
    bare: Series
    passes: list[ColumnPass]
    drift: Array  # (T, p): the components' share that is taken off
    states: Array | None = None  # (T, p): the x that goes with it
    path: Tensor | None = None  # m's own mode of x, where that was sought

    @staticmethod
    def of(
        parameters: Parameters,
        series: Series,
        path: Tensor | None = None,
        rng: np.random.Generator | None = None,
        leave_out: bool = False,
    ) -> "Conditioning":
        """Take the drift's mean given all the values; with `rng`, a draw. `path` is one of x."""
        columns, steps = columns_of(parameters), steps_of(parameters, series)
        if path is not None and follows_tangent(parameters):
            steps = along(parameters, series, steps, path, leave_out)
        else:
            columns = [column.for_linear_lags() for column in columns]
        passes = [*map(ColumnPass.settled, columns, steps)]
        found = [p.means if rng is None else p.means + p.error(rng) for p in passes]
        drift = np.stack([*map(ColumnPass.baseline, passes, found)], 1)
        return Conditioning(
            parameters, series, passes, drift, np.stack([x[:, -1] for x in found], 1)
        )

    def placed(self, parts: Any) -> Tensor:
        """Turn an array (T,) for each column into one tensor."""
        return torch.from_numpy(np.stack([*parts], 1)).to(self.bare.values)

    @property
    def series(self) -> Series:
        bare, passes, drift = self.bare, self.passes, self.placed(self.drift.T)
        values = (
            self.placed(np.nan_to_num(p.reading.pseudo + p.steps.offset) for p in passes) - drift
        )
        if bare.H is not None:  # Each step has its own centre.
            plain = (np.nan_to_num(p.column.measure.transform(p.steps.values)) for p in passes)
            values = values + bare.values - self.placed(plain)
        # Under Student tails the smoother draws its own weights for the spikes.
        scales = [
            p.reading.scale if self.parameters.tails is None else p.causal.expected for p in passes
        ]
        pace = bare.pace
        if any(p.column.volatility.of_Q for p in passes):
            own = (
                s if p.column.volatility.of_Q else 1 + 0 * s
                for p, s in zip(passes, scales, strict=True)
            )
            pace = self._pooled(self.placed(own)).sqrt() * (1.0 if pace is None else pace)
        factors = (p.column.noise_factor(scale) for p, scale in zip(passes, scales, strict=True))
        slack = (np.where(p.seen, p.reading.slack, p.column.measure.counts) for p in passes)
        return replace(
            bare,
            values=values * bare.observed,
            drift=drift,
            pace=pace,
            noise_factor=self.placed(factors),
            slack=self.placed(slack),
        )

    def _pooled(self, scales: Tensor) -> Tensor:
        """Columns whose shocks go together share a volatility, which a gap then takes."""
        if len(Q := self.parameters.Q) < 2:  # A start has none yet.
            return scales
        ties = (Q.square() / Q.diagonal().outer(Q.diagonal())).to(scales)
        worth = self.bare.observed + UNSEEN_WORTH * torch.ones_like(scales)
        return (worth * scales) @ ties / (worth @ ties)

    def as_points(self, rng: np.random.Generator) -> Series:
        """Return the values less the drift, each a point in its interval, for a start."""
        assert self.states is not None
        moves = []
        for found, signal in zip(self.passes, (self.states + self.drift).T, strict=True):
            slack, total = found.reading.slack, found.filtered.noise.clip(1e-30)
            spread = np.sqrt((slack * (total - slack) / total).clip(0))
            move = slack / total * (signal - found.reading.pseudo)
            moves.append(np.nan_to_num(move + spread * rng.standard_normal(len(move))))
        return replace(self.bare, values=self.series.values + self.placed(moves))

    @property
    def is_vague(self) -> bool:
        """Whether values lie beyond a limit or are counts, and so hide how far the state moved."""
        return any(p.column.measure.counts or np.isinf(p.bounds).any() for p in self.passes)

    def given(self) -> list[ColumnPass]:
        """Return the passes of the lags alone over the conditioned series."""
        return [p.given(drift) for p, drift in zip(self.passes, self.drift.T.copy(), strict=True)]

    def credit(self) -> Tensor:
        """Return (T,) what turns log-likelihoods of the conditioned values into those of the bare.

        It is exact where the lags or the tangent are: p(y) = p(y | drift) p(drift) / p(drift | y).
        """
        pairs = zip(self.passes, self.given(), strict=True)
        terms = sum(whole.log_likelihoods - alone.filtered.log_likelihood for whole, alone in pairs)
        return torch.as_tensor(terms)

    def errors(self, expected: Array) -> Array:
        """Turn a filter's predictions (n, p) of its values into errors in the user's units."""
        found, first = [], slice(len(expected))
        centres = host(self.series.values)[first]
        for j, (whole, alone) in enumerate(zip(self.passes, self.given(), strict=True)):
            moved = (whole.causal.ahead - alone.filtered.ahead + alone.reading.pseudo)[first]
            guess = expected[:, j] - centres[:, j] + moved + whole.steps.offset[first]
            found.append(whole.steps.values[first] - whole.column.measure.transform.back(guess))
        return np.nan_to_num(np.stack(found, 1))


# The drift and m's tangent are found in turn, so many times. A chain of particles needs more.
TANGENT_ROUNDS, PARTICLE_TANGENT_ROUNDS = 2, 8


def settled(
    parameters: Parameters, series: Series, generator: torch.Generator, drawn: bool = False
) -> Conditioning | None:
    """Condition new data on the columns' models, if there are any."""
    if not parameters.conditions:
        return None
    rng = host_generator(generator) if drawn else None
    if not follows_tangent(parameters):
        return Conditioning.of(parameters, series, rng=rng)
    # Much of what the linear lags take for volatility may be m's to explain.
    calm = replace(Conditioning.of(parameters, series).series, pace=series.pace)
    space, path = prepare(parameters, calm, generator)
    smoother = CPFBS() if parameters.needs_particles else GaussNewton(1, reroutes=False)
    conditioned = calm
    rounds = PARTICLE_TANGENT_ROUNDS if parameters.needs_particles else TANGENT_ROUNDS
    for number in range(rounds):
        if number or parameters.needs_particles or space.lagged is None:
            space = parameters.bind(conditioned, space.memory)
            path = run_sweep(smoother, space, conditioned, path, generator).following
        conditioning = Conditioning.of(
            parameters, series, path, rng if number == rounds - 1 else None
        )
        before, conditioned = conditioned.drift, conditioning.series
        path = conditioned.moved(path, before)
    return replace(conditioning, path=path)


def conditioned(
    parameters: Parameters, series: Series, generator: torch.Generator, drawn: bool = False
) -> Series:
    conditioning = settled(parameters, series, generator, drawn)
    return as_smoothed(parameters, series) if conditioning is None else conditioning.series


def component_names(parameters: Parameters) -> list[str]:
    """Name the component that each term belongs to."""
    var, clock = parameters.var, parameters.encoder.clock
    if var is None:
        return ["level"]
    terms = var.terms
    names = ["level", *["covariates"] * (terms.driven.stop - 1), *["level"] * terms.degree]
    names += [f"season {period:g}" for period, _ in terms.owners(var.seasons) for _ in "sc"]
    return names + [f"season {MONTH / clock.seconds:g}" for _ in terms.month_days if clock]


def with_baseline(
    summary: PathSummary,
    parameters: Parameters,
    series: Series,
    conditioning: Conditioning | None,
    generator: torch.Generator,
) -> PathSummary:
    """Add the drift and its error, and the components. `summary` covers the last steps."""
    names, var, count = component_names(parameters), parameters.var, len(summary.mean)
    keys, like = list(dict.fromkeys(names)), summary.mean
    members = np.array(names)[:, None] == keys  # (F, K)
    rows = series.without_lead_in(torch.arange(len(series)))[-count:]
    means = like.new_zeros(len(keys), *like.shape)
    variances, rest = torch.zeros_like(means), summary.variance
    if var is not None and series.terms is not None:
        terms = series.terms[rows.to(series.terms.device)]
        for place, own in enumerate(torch.from_numpy(members.T).to(terms)):
            means[place] = precise(terms * own @ var.baseline)
            for error in var.baseline_errors:
                variances[place] += precise(terms * own @ error) ** 2 / len(var.baseline_errors)
    if conditioning is not None and any(found.column.states for found in conditioning.passes):
        rng = host_generator(generator)
        pairs = zip(conditioning.passes, conditioning.given(), strict=True)
        found = [_drift_errors(whole, alone, members, rows.numpy(), rng) for whole, alone in pairs]
        shares, error_variances, moved, draws, variance = (
            torch.from_numpy(np.stack(part, -1)).to(like) for part in zip(*found, strict=True)
        )
        drift, samples = shares.sum(0), summary.samples
        mix = normal((len(samples), len(draws)), samples, generator)
        samples = samples + drift.to(samples) + torch.tensordot(mix, draws.to(samples), 1)
        summary = replace(summary, mean=like + drift, variance=rest + variance, samples=samples)
        means, variances, rest = means + shares, variances + error_variances, rest + moved
    parts = zip(keys, means, variances, strict=True)
    # A wave that only the volatility follows has no share.
    components = {
        key: (mean, error_variance)
        for key, mean, error_variance in parts
        if key == "level" or mean.any()
    }
    return replace(
        summary, components=components | {"dynamics": (summary.mean - means.sum(0), rest)}
    )


# Draws of the drift's error give its shape in time, as far as they are cheap. Its size is exact.
ERROR_DRAWS, MOST_ERROR_VALUES = 16, 2e7


def _drift_errors(
    whole: ColumnPass, alone: ColumnPass, members: Array, rows: Array, rng: np.random.Generator
) -> tuple[Array, ...]:
    """Return one column's share of each component (K, n), and its variance; the variance that the
    drift's error adds to x (n,); and what it adds to the state, as directions (D, n) and variance.

    Where values are seen, x makes up for most of that error.
    """
    members = members[[max(state.term, 0) for state in whole.column.states]].astype(float)
    loadings = whole.system.loadings[rows]
    count = int(np.clip(MOST_ERROR_VALUES / whole.filtered.gains.size, 2, ERROR_DRAWS))
    error_variances, moved, draws = np.zeros((members.shape[1], len(rows))), np.zeros(len(rows)), []
    for _ in range(count):
        error = whole.error(rng)
        drift = whole.baseline(error)
        made_up = alone.explained(drift)[rows]
        error_variances += (error[rows, :-1] * loadings @ members).T ** 2 / count
        moved += made_up**2 / count
        draws.append(drift[rows] - made_up)
    variance = (whole.variance - alone.variance)[rows].clip(0)
    directions = np.zeros((ERROR_DRAWS, len(rows)))
    directions[:count] = draws * np.sqrt(variance / (np.square(draws).sum(0) + 1e-300))
    return (
        (whole.means[rows, :-1] * loadings @ members).T,
        error_variances,
        moved,
        directions,
        variance,
    )


def in_units(parameters: Parameters, series: Series, states: Tensor) -> Tensor:
    """Turn paths of x (..., T, d) on any series into states in the user's units."""
    if series.drift is None or not parameters.sees_state:
        return parameters.encoder.states.restore(states)
    return parameters.untransformed(precise(states + series.drift))
