"""A column's own model run over some steps: forward from the past alone, or given all the values.

The smoother's cumulants r and N give the means, the draws and the scores of all the variances.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchnpsem.kernels import de_jong, kernel_module, likelihoods
from torchnpsem.kernels.de_jong import (
    LEAST_VOLATILITY,
    MOST_NEWS,
    USUAL_COUNT,
    WIDTHS,
    ColumnBelief,
    Innovations,
    Reading,
    System,
)
from torchnpsem.ssm.column import Column, Steps
from torchnpsem.ssm.noise import LOG_TWO_PI


def loop_of(plain: Any) -> Any:
    return getattr(kernel_module("loops"), plain.__name__, plain)


def blank_belief(width: int, *count: int) -> ColumnBelief:
    shapes = (width,), (width, width), (2, len(WIDTHS))
    return ColumnBelief(*(np.zeros((*count, *shape)) for shape in shapes))


def extremes(values: Array, starts: Array, causal: bool) -> tuple[Array, Array]:
    """Return the least and the most of values (T, ...) in each step's sequence, or so far."""
    firsts = np.flatnonzero(np.r_[True, starts[1:]])
    if causal:
        parts = np.split(values, firsts[1:])
        least, most = (np.concatenate([*map(end.accumulate, parts)]) for end in (np.fmin, np.fmax))
        return least, most
    lengths = np.diff(firsts, append=len(starts))
    least, most = (end.reduceat(values, firsts).repeat(lengths, 0) for end in (np.fmin, np.fmax))
    return least, most


def entering(system: System, scale: Array) -> Array:
    """Return the disturbances' variances (T, B + 1) under a volatility (T,)."""
    return system.variances * (1 + (scale[:, None] - 1) * system.follows).clip(0)


# Expectation propagation: its passes, and the share of the way that each takes.
EP_PASSES, EP_STEP = 3, 0.7


@dataclass(frozen=True, eq=False)
class ColumnPass:
    """Its values are on the modelled scale, less the fixed baseline, unless they are counts."""

    column: Column
    steps: Steps
    system: System
    bounds: tuple[Array, Array]  # each value's interval
    reading: Reading
    filtered: Innovations
    causal: Innovations  # the first pass, which saw the past alone
    belief: ColumnBelief  # at the last step

    @staticmethod
    def forward(column: Column, steps: Steps) -> "ColumnPass":
        measure, system = column.measure, column.system(steps)
        ends = measure.range_with(*extremes(steps.values, steps.starts, False))
        bounds = measure.intervals(steps.values, ends, steps.beyond)
        reading, belief = (
            Reading(*np.zeros((4, len(steps.values)))),
            blank_belief(len(system.carried)),
        )
        rules = column.habits(steps), measure.likelihood
        found = loop_of(de_jong.forward)(system, belief, reading, *rules, *bounds, steps.offset)
        return ColumnPass(column, steps, system, bounds, reading, found, found, belief)

    @staticmethod
    def settled(column: Column, steps: Steps, rounds: int = EP_PASSES) -> "ColumnPass":
        """Let later values, too, decide the volatility and the pseudo-observations."""
        found = ColumnPass.forward(column, steps)
        reading = found._over_gaps(found._two_sided() if column.volatility.runs else 0.0)
        if not all(np.allclose(a, b) for a, b in zip(reading[2:], found.reading[2:], strict=True)):
            found = found.under(found.system, reading)
        return found.sharpened(rounds)

    @staticmethod
    def simulated(column: Column, steps: Steps, rng: np.random.Generator) -> "ColumnPass":
        """Return a pass without values, under a volatility that follows its own drawn surprises."""
        own, count = column.volatility, len(steps.starts)
        raises = own.freedom / rng.chisquare(own.freedom, count)
        squares = rng.standard_normal(count) ** 2 * raises
        news = (squares * (own.freedom + 1) / (own.freedom + squares)).clip(max=MOST_NEWS)
        expected = loop_of(de_jong.expected_volatility)(column.habits(steps), news, steps.starts)
        system, expected, nothing = (
            column.system(steps),
            expected * own.along(steps.design),
            np.zeros(count),
        )
        reading = Reading(nothing + np.nan, nothing, expected * raises, nothing)
        # With nothing to learn from, the filter need not run.
        found = Innovations(*[nothing] * len(Innovations._fields))._replace(
            variances=entering(system, reading.scale), expected=expected
        )
        bounds, belief = (reading.pseudo,) * 2, blank_belief(len(system.carried))
        return ColumnPass(column, steps, system, bounds, reading, found, found, belief)

    def sharpened(self, rounds: int) -> "ColumnPass":
        """Revise the pseudo-observations, if any says much less than a point would."""
        found = self
        for _ in range(rounds * int((self.reading.slack > 0.1 * self.causal.foreseen).any())):
            found = found.under(found.system, found._propagated())
        return found

    def under(self, system: System, reading: Reading) -> "ColumnPass":
        belief = blank_belief(len(system.carried))
        rules, none = (self.column.habits(self.steps), self.column.measure.likelihood), np.zeros(0)
        found = loop_of(de_jong.forward)(system, belief, reading, *rules, none, none, none)
        return replace(self, system=system, reading=reading, filtered=found, belief=belief)

    def given(self, baseline: Array) -> "ColumnPass":
        """Return the pass of the lags alone, for which the components' share is known."""
        system, size = self.system, self.system.loadings.shape[1]
        alone = system._replace(
            loadings=np.zeros((len(baseline), 0)),
            keep=np.zeros(0),
            link=np.zeros(0),
            carried=system.carried[size:],
            variances=system.variances[:, size:].copy(),
            follows=system.follows[size:],
        )
        known = self.reading._replace(pseudo=self.reading.pseudo - baseline, jump=0 * baseline)
        return self.under(alone, known)

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.reading.pseudo)

    @property
    def log_likelihoods(self) -> Array:
        """Of the standardised values, each given the earlier ones."""
        slopes = self.column.measure.log_slopes(self.steps.values, *self.bounds)
        return np.where(self.seen, self.causal.log_likelihood + slopes, 0.0)

    @property
    def as_points(self) -> Array:
        """Those of the pseudo-observations."""
        total, miss = (
            self.filtered.spread + self.filtered.noise,
            self.reading.pseudo - self.filtered.ahead,
        )
        return np.nan_to_num(-(miss**2 / total + np.log(total) + LOG_TWO_PI) / 2)

    @cached_property
    def cumulants_r(self) -> tuple[Array, Array, Array]:
        forcing = self.system.forcing[:, None].copy()
        return loop_of(de_jong.cumulants_r)(
            self.system, self.filtered, self.reading.pseudo, forcing
        )

    @cached_property
    def cumulants_N(self) -> tuple[Array, Array, Array]:
        return loop_of(de_jong.cumulants_N)(self.system, self.filtered, self.seen)

    @cached_property
    def means(self) -> Array:
        """Of the components and of x, (T, B + 1)."""
        return self._states(self.filtered.variances * self.cumulants_r[0], self.cumulants_r[2])

    def _states(self, kicks: Array, signal: Array) -> Array:
        states = loop_of(de_jong.unrolled)(self.system, kicks)
        states[:, -1] = signal - self.baseline(states)
        return states

    @property
    def variance(self) -> Array:
        """Of the signal, the components' share and x together."""
        return self.cumulants_N[2].clip(0)

    def baseline(self, states: Array) -> Array:
        return np.einsum("tb,tb->t", states[:, :-1], self.system.loadings)

    def explained(self, values: Array) -> Array:
        """Return the signal's mean that other values would give, without forcing."""
        pseudos, nothing = np.where(self.seen, values, np.nan), np.zeros((len(values), 1))
        return loop_of(de_jong.cumulants_r)(self.system, self.filtered, pseudos, nothing)[2]

    def drawn_baseline(self, rng: np.random.Generator, first: list[float]) -> Array:
        """Draw the components' share of the signal, with no regard to the values."""
        kicks = rng.standard_normal(self.filtered.variances.shape) * self._deviations
        kicks[self.steps.starts, :-1] = first
        return self.baseline(loop_of(de_jong.unrolled)(self.system, kicks))

    def error(self, rng: np.random.Generator) -> Array:
        """Draw the error of `means`, by the simulation smoother of Durbin and Koopman (2002).

        Only the filter's error is simulated, which stays small where a free run of x would not.
        """
        kicks = rng.standard_normal(self.filtered.variances.shape) * self._deviations
        noise = rng.standard_normal(len(kicks)) * np.sqrt(self.filtered.noise)
        pseudos = np.where(self.seen, noise, np.nan)
        r, _, signal = loop_of(de_jong.cumulants_r)(self.system, self.filtered, pseudos, kicks)
        return self._states(kicks + self.filtered.variances * r, signal)

    @cached_property
    def _deviations(self) -> Array:
        return np.sqrt(self.filtered.variances)

    def left_out(self, family: likelihoods.Family) -> Array:
        """Return `pseudo_observation` (4, n) for each value that is seen, given all the others."""
        seen, reading = self.seen, self.reading
        precision = self.cumulants_N[1][seen]
        variance = (1 / precision - reading.slack[seen]).clip(1e-6 / precision)
        mean = (reading.pseudo + self.steps.offset)[seen] - self.cumulants_r[1][seen] / precision
        return loop_of(likelihoods.pseudo_observations)(
            family, *(end[seen] for end in self.bounds), mean, variance
        )

    def _propagated(self) -> Reading:
        """Take a step of expectation propagation at all the pseudo-observations."""
        seen, reading, offset = self.seen, self.reading, self.steps.offset[self.seen]
        pseudo, slack = self.left_out(self.column.measure.likelihood)[:2]
        least = 1e-9 * self.causal.foreseen[seen]
        new, old = EP_STEP / (slack + least), (1 - EP_STEP) / (reading.slack[seen] + least)
        values, slacks = reading.pseudo.copy(), reading.slack.copy()
        values[seen] = (new * (pseudo - offset) + old * reading.pseudo[seen]) / (new + old)
        slacks[seen] = (1 / (new + old) - least).clip(0)
        return reading._replace(pseudo=values, slack=slacks)

    def running_sums(self, backward: bool = False) -> tuple[Array, Array]:
        """Return (widths, T): the faded sums of squared surprises that the filter keeps."""
        own, first, starts = self.column.volatility, self.causal, self.steps.starts
        tamed = (first.square * (own.freedom + 1) / (own.freedom + first.square)).clip(
            max=MOST_NEWS
        )
        news, way = tamed * first.expected / own.along(self.steps.design), -1 if backward else 1
        edges = np.roll(starts, -1)[::-1].copy() if backward else starts
        total, count = (
            loop_of(de_jong.faded)(part[::way].astype(float), edges)[:, ::way]
            for part in (news, self.seen)
        )
        return total, count

    def _over_gaps(self, change: Array | float) -> Reading:
        """Add a `change` to the expected volatility. A surprise after a gap arose within it."""
        own, first, reading = self.column.volatility, self.causal, self.reading
        times, edges = np.arange(len(self.seen)), self.seen | np.roll(self.steps.starts, -1)
        ends = np.minimum.accumulate(np.where(edges, times, times[-1])[::-1])[::-1]
        raised = (own.freedom + first.square[ends]) / (own.freedom + 1)
        within = (first.expected + change) * np.where(self.seen[ends], raised, own.swell)
        scale = np.where(
            self.seen, reading.scale + change * own.freedom / (own.freedom + 1), within
        )
        return reading._replace(scale=scale, jump=reading.jump[ends] / np.bincount(ends)[ends])

    def _two_sided(self) -> Array:
        """Return what the later values add to the expected volatility."""
        own, first = self.column.volatility, self.causal
        total, count = np.add(self.running_sums(), self.running_sums(backward=True))
        means = (total + USUAL_COUNT) / (count + USUAL_COUNT)
        expected = (own.weights[0] + np.array(own.weights[1:]) @ means).clip(LEAST_VOLATILITY)
        return expected * own.along(self.steps.design) - first.expected
