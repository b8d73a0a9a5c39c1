"""Conditioning on each column's trend and volatility, and putting them back afterwards.

A conditioned series has the drift taken off its values, pseudo-observations in place of what was
rounded, bounded or counted, and the volatility as factors on Q and R. On it m runs as on any other.
Each column's Kalman smoother finds those, with its linear lags or m's tangent for the dynamics.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchnpsem.data.series import Series
from torchnpsem.kernels.bank import UNSEEN_WORTH
from torchnpsem.runtime import chunks, host
from torchnpsem.sampling import host_generator
from torchnpsem.smoothers.chain import run_sweep
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.smoothers.gauss_newton import GaussNewton
from torchnpsem.ssm.column import Column, State, Steps, Tangent
from torchnpsem.ssm.dynamics import histories
from torchnpsem.ssm.statespace import StateSpace, check_finite

if TYPE_CHECKING:
    from torchnpsem.model.model import Model


# See `Observation.tangents`.
Tangents = Callable[[StateSpace, Tensor, Tensor], Tensor]


def steps_of(model: Model, series: Series) -> list[Steps]:
    """Bring a series that is laid out, but not conditioned, to the host."""
    values, starts = measured_values(series), series.starts.cpu().numpy()
    design, offsets = model.observation.known_terms(model.trend, series)
    parts: list[Any] = [values, np.broadcast_to(offsets, values.shape), series.beyond]
    parts.append(None if series.known_R is None else series.known_R.diagonal(0, -2, -1))
    parts = [host(part) if isinstance(part, Tensor) else part for part in parts]
    own: Any = [
        [None if x is None else x[:, j].copy() for x in parts] for j in range(values.shape[1])
    ]
    return [Steps(starts, design, *column) for column in own]


def measured_values(series: Series) -> Array:
    assert series.measured is not None
    return np.where(series.observed.cpu().numpy(), host(series.measured), np.nan)


def tangents_at(
    model: Model,
    space: StateSpace,
    columns: list[Column],
    rows: Tensor,
    times: Tensor,
    offsets: Array,
    seen: Array,
    tangents_of: Tangents,
) -> list[Tangent]:
    """Linearise each column's signal in its own past, at histories (n, order d).

    `offsets` (n, order + 1, p) are the fixed baseline along them, and at the steps they lead to.
    Where the last value was not `seen` (n, p), slopes could run away, and the linear lags' serve.
    """
    order, each = space.order, 64 * max(len(space.Q), len(columns)) * rows.shape[1]
    found = [
        tangents_of(space, rows[run], times[run])
        for run in (chunks(len(rows), each, rows.device) if len(rows) else ())
    ]
    table = host(torch.cat(found)) if found else np.zeros((0, 2 * order + 2, len(columns)))
    check_finite(np.isfinite(table[:, -2:]).all())
    past = table[:, order:-2] - offsets[:, :-1]
    tangents, steps, noise = [], host(times).astype(int), host(model.R.diagonal()).tolist()
    for j, column in enumerate(columns):
        lags, Q = column.lags.within(order)
        slopes = np.where(seen[:, j, None], np.nan_to_num(table[:, :order, j], True, 0, 0, 0), lags)
        forcing = table[:, -2, j] - offsets[:, -1, j] - (slopes * past[..., j]).sum(1)
        shocks = np.where(seen[:, j], table[:, -1, j], Q)
        tangents.append(Tangent(steps, slopes, forcing, shocks, noise[j]))
    return tangents


def _along(
    model: Model,
    series: Series,
    columns: list[Column],
    path: Tensor,
    leave_out: bool,
    how: Tangents,
) -> list[Steps]:
    """Return the columns' steps, with m's tangent at `path`."""
    space, times = model.bind(series, 1, leave_out), (~series.unpaired).nonzero()[:, 0]
    steps, window = (
        steps_of(model, series),
        times.cpu().numpy()[:, None] + np.arange(-space.order, 1),
    )
    offsets = np.stack([own.offset for own in steps], 1)[window]
    rows, seen = histories(path, space.order)[times], series.observed[times - 1].cpu().numpy()
    tangents = tangents_at(model, space, columns, rows, times, offsets, seen, how)
    return [replace(own, tangent=tangent) for own, tangent in zip(steps, tangents, strict=True)]


# Draws of the drift's error give its shape in time, as far as they are cheap. Its size is exact.
ERROR_DRAWS, MOST_ERROR_VALUES = 16, 2e7


def error_draws(values: int) -> int:
    return int(np.clip(MOST_ERROR_VALUES / values, 2, ERROR_DRAWS))


class DriftRun(NamedTuple):
    """One column's components at n steps."""

    states: Sequence[State]
    loadings: Array  # (n, B)
    means: Array  # (n, B + 1)
    variance: Array  # (n,): what their error adds to the state's
    draws: Iterable[tuple[Array, Array]]  # of that error (n, B + 1), and of what x makes up of it

    def errors(self, members: Array) -> tuple[Array, ...]:
        """Return its share of each of the trend's components (K, n), and the variance of that; what
        its error adds to x (n,); and what it adds to the state, as directions (D, n) and variance.
        """
        members = members[[max(state.term, 0) for state in self.states]].astype(float)
        variance, directions = self.variance.clip(0), np.zeros((ERROR_DRAWS, len(self.means)))
        squares, moved, count = np.zeros((members.shape[1], len(variance))), 0 * variance, 0
        for count, (error, made_up) in enumerate(self.draws, 1):
            shares = error[:, :-1] * self.loadings
            squares, moved = squares + (shares @ members).T ** 2, moved + made_up**2
            directions[count - 1] = shares.sum(1) - made_up
        directions *= np.sqrt(variance / (np.square(directions).sum(0) + 1e-300))
        shares = (self.means[:, :-1] * self.loadings @ members).T
        return shares, squares / count, moved / count, directions, variance


@dataclass(frozen=True, eq=False)
class Conditioning:
    """Without passes it changes nothing."""

    model: Model
    bare: Series
    passes: Sequence[ColumnPass] = ()
    drift: Sequence[Array] = ()  # each column's, (T,): the components' share that is taken off
    states: Sequence[Array] = ()  # the x that goes with it
    path: Tensor | None = None  # m's own mode of x, where that was sought

    @staticmethod
    def of(
        model: Model,
        series: Series,
        path: Tensor | None,
        rng: np.random.Generator | None,
        leave_out: bool,
    ) -> Conditioning:
        if path is not None and model.follows_tangent:
            columns = model.columns()
            steps = _along(
                model,
                series,
                columns,
                path,
                leave_out,
                partial(model.observation.tangents_along, path=path),
            )
        else:
            columns, steps = model.columns(linear=True), steps_of(model, series)
        passes = [*map(ColumnPass.settled, columns, steps)]
        found = [p.means if rng is None else p.means + p.error(rng) for p in passes]
        drift = [*map(ColumnPass.baseline, passes, found)]
        return Conditioning(model, series, passes, drift, [x[:, -1] for x in found])

    @staticmethod
    def simulated(model: Model, series: Series, generator: torch.Generator) -> Conditioning:
        """Draw a volatility and a drift with no values. The components go on from the fit's end."""
        if not (columns := model.columns()):
            return Conditioning(model, series)
        rng = host_generator(generator)
        passes = [*map(partial(ColumnPass.simulated, rng=rng), columns, steps_of(model, series))]
        return Conditioning(
            model, series, passes, [p.drawn_baseline(rng, p.column.last) for p in passes]
        )

    def placed(self, parts: Iterable[Any]) -> Tensor:
        """Turn an array (T,) for each column into one tensor."""
        return torch.from_numpy(np.stack([*parts], 1)).to(self.bare.values)

    @cached_property
    def series(self) -> Series:
        bare, passes, observation = self.bare, self.passes, self.model.observation
        if not passes:
            return bare
        drift, pace = self.placed(self.drift), bare.pace
        values = (
            self.placed(np.nan_to_num(p.reading.pseudo + p.steps.offset) for p in passes) - drift
        )
        values = values if bare.centres is None else values - bare.centres
        # Under Student tails the smoother draws its own weights for the spikes.
        scales = [
            p.reading.scale if observation.tails.is_gaussian else p.causal.expected for p in passes
        ]
        if any(p.column.volatility.of_Q for p in passes):
            own = self.placed(
                s**p.column.volatility.of_Q for p, s in zip(passes, scales, strict=True)
            )
            worth = bare.observed + UNSEEN_WORTH * torch.ones_like(own)
            pace = observation.pooled(own, worth, self.model.Q).sqrt() * (
                1.0 if pace is None else pace
            )
        factors = (p.column.noise_factor(scale) for p, scale in zip(passes, scales, strict=True))
        slack = (np.where(p.seen, p.reading.slack, p.column.measure.counts) for p in passes)
        series = replace(bare, drift=drift, pace=pace, noise_factor=self.placed(factors))
        return observation.with_pseudo_observations(
            series, values * bare.observed, self.placed(slack)
        )

    def moved(self, path: Tensor, drift: Tensor | None) -> Tensor:
        """Return the x that gives the same state under this drift as `path` did under another."""
        if drift is None or not self.passes:
            return path
        in_state = self.model.observation.in_state
        return path + in_state(drift) - in_state(self.placed(self.drift))

    def as_points(self, rng: np.random.Generator) -> Series:
        """Return the values less the drift, each a point in its interval, for a start."""
        moves = []
        for found, x, drift in zip(self.passes, self.states, self.drift, strict=True):
            slack, total = found.reading.slack, found.filtered.noise.clip(1e-30)
            spread = np.sqrt((slack * (total - slack) / total).clip(0))
            move = slack / total * (x + drift - found.reading.pseudo)
            moves.append(np.nan_to_num(move + spread * rng.standard_normal(len(move))))
        return replace(
            self.bare, values=self.series.values + self.placed(moves), drift=self.series.drift
        )

    @property
    def is_vague(self) -> bool:
        """Whether values lie beyond a limit or are counts, and so hide how far the state moved."""
        return any(p.column.measure.counts or np.isinf(p.bounds).any() for p in self.passes)

    def with_x_open(self) -> Conditioning:
        """Return it with passes that hold no signal, and so show all of the drift's error."""
        model, columns = self.model, [found.column for found in self.passes]
        if self.path is None:
            return self
        steps = _along(model, self.bare, columns, self.path, False, model.observation.tangents)
        return replace(self, passes=[*map(ColumnPass.settled, columns, steps)])

    def alone(self) -> list[ColumnPass]:
        """Return the passes of the lags alone over the conditioned series."""
        return [*map(ColumnPass.given, self.passes, self.drift)]

    @property
    def ends(self) -> Tensor:
        """Each column's range, (T, p, 2)."""
        return self.model.observation.ranges(self.bare, False)

    def drift_runs(self, rows: Array, rng: np.random.Generator) -> Iterator[DriftRun]:
        """Where values are seen, x makes up for most of the drift's error."""
        opened = self.model.observation.opened(self)
        for whole, alone in zip(opened.passes, opened.alone(), strict=True):
            errors = (whole.error(rng) for _ in range(error_draws(whole.filtered.gains.size)))
            draws = ((x[rows], alone.explained(whole.baseline(x))[rows]) for x in errors)
            variance = (whole.variance - alone.variance)[rows]
            yield DriftRun(
                whole.column.states, whole.system.loadings[rows], whole.means[rows], variance, draws
            )

    def credit(self) -> Tensor:
        """Return (T,) what turns log-likelihoods of the conditioned values into those of the bare.

        It is exact where the lags or the tangent are: p(y) = p(y | drift) p(drift) / p(drift | y).
        """
        credited = self.model.observation.credited
        terms = (
            credited(whole.log_likelihoods, whole.as_points) - alone.filtered.log_likelihood
            for whole, alone in zip(self.passes, self.alone(), strict=True)
        )
        return torch.from_numpy(sum(terms, np.zeros(len(self.bare))))

    def errors(self, expected: Tensor) -> Array:
        """Turn a filter's predictions (n, p) of its values into errors in the user's units."""
        first, spread = slice(len(expected)), host(self.model.encoder.observations.spread)
        misses = host(self.series.gappy[first]) - host(expected)
        found = misses * spread
        for j, (whole, alone) in enumerate(zip(self.passes, self.alone(), strict=True)):
            moved = (whole.causal.ahead - alone.filtered.ahead + alone.reading.pseudo)[first]
            guess = moved + whole.steps.offset[first] - misses[:, j]
            found[:, j] = whole.steps.values[first] - whole.column.measure.transform.back(guess)
        return found


# The drift and m's tangent are found in turn, so many times. A chain of particles needs more.
TANGENT_ROUNDS, PARTICLE_TANGENT_ROUNDS = 2, 8


def settled(
    model: Model, series: Series, generator: torch.Generator, drawn: bool = False
) -> Conditioning:
    """Condition new data on the columns' models."""
    if not model.follows_tangent:
        return model.condition(series, generator=generator if drawn else None)
    # Much of what the linear lags take for volatility may be m's to explain.
    given, particles = model.condition(series), model.needs_particles
    shown = model.observation.about_the_mode(model, replace(given.series, pace=series.pace))
    space, path = model.prepare(shown, generator)
    smoother = CPFBS() if particles else GaussNewton(1, reroutes=False)
    rounds = PARTICLE_TANGENT_ROUNDS if particles else TANGENT_ROUNDS
    for number in range(rounds):
        if number or particles:
            path = run_sweep(
                smoother, model.bind(shown, space.memory), shown, path, generator
            ).following
        given = model.condition(series, path, generator if drawn and number == rounds - 1 else None)
        path = given.moved(path, shown.drift)
        shown = model.observation.linearise(given.series, path[None])
    return replace(given, path=path)


def conditioned(
    model: Model, series: Series, generator: torch.Generator, drawn: bool = False
) -> Series:
    """Return new data as a smoother takes them."""
    return model.observation.about_the_mode(model, settled(model, series, generator, drawn).series)
