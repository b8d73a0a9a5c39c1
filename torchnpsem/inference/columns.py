"""The columns' own filters over some steps, from the past alone: what they are given, and keep."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import ndtri, stdtr

from torchnpsem.data.series import Series
from torchnpsem.kernels import bank as loops
from torchnpsem.kernels.bank import Bank, Differences, Shown
from torchnpsem.kernels.de_jong import ColumnBelief, System
from torchnpsem.model.conditioning import steps_of
from torchnpsem.model.model import Model
from torchnpsem.runtime import CPU_CHUNK_ELEMENTS, host
from torchnpsem.smoothers.column_passes import blank_belief, loop_of
from torchnpsem.ssm.column import HIDDEN, STUDENT_DEGREES, Column, State, Tangent
from torchnpsem.ssm.rows import Filtered


class Tracks(NamedTuple):
    """What the columns' filters carry from step to step. The beliefs are stacked."""

    done: int  # the steps taken, by which their rings have turned
    seen: Array  # (3, p): the least and the most value so far, and the last
    whole: ColumnBelief
    alone: ColumnBelief

    @property
    def beliefs(self) -> tuple[ColumnBelief, ColumnBelief]:
        return self.whole, self.alone

    def copied(self) -> "Tracks":
        if not self.whole.mean.size:
            return self
        whole, alone = (ColumnBelief(*(x.copy() for x in part)) for part in self.beliefs)
        return Tracks(self.done, self.seen, whole, alone)


def laid_anew(
    belief: ColumnBelief, old: tuple[int, int], new: tuple[int, int], width: int
) -> ColumnBelief:
    """Turn beliefs (..., W) from one layout to another, of this `width`.

    A layout is the number of components, and how far the ring has turned. What the new one has no
    room for must be padding, and what it adds is zero.
    """
    widths, size = (belief.mean.shape[-1], width), min(old[0], new[0])
    ages = np.arange(-min(widths[0] - old[0], width - new[0]), 0)
    theirs, ours = (
        np.r_[:size, count + (turn + ages) % (whole - count)]
        for (count, turn), whole in zip((old, new), widths, strict=True)
    )
    found = blank_belief(width, *belief.mean.shape[:-1])._replace(running=belief.running.copy())
    found.mean[..., ours] = belief.mean[..., theirs]
    found.covariance[..., ours[:, None], ours] = belief.covariance[..., theirs[:, None], theirs]
    return found


PADDING = State("", HIDDEN, 0.0, 0.0)


class ColumnModels:
    """Those of a model, which may have none."""

    def __init__(self, model: Model) -> None:
        self.model, self.follows_tangent = model, model.follows_tangent
        self.each = model.columns(linear=not self.follows_tangent)
        self.size = max((len(column.states) for column in self.each), default=0)
        self.padded = [
            replace(c, states=(*c.states, *[PADDING] * (self.size - len(c.states))))
            for c in self.each
        ]
        # Of each ring, which must also hold a tangent's slopes.
        self.orders = [
            max(len(c.lags.slopes), model.order * self.follows_tangent) for c in self.each
        ]
        self.order, self.R = max(self.orders, default=0), host(model.R.diagonal())

    def __len__(self) -> int:
        return len(self.each)

    def begun(self) -> Tracks:
        beliefs = (blank_belief(width, len(self)) for width in (self.size + self.order, self.order))
        return Tracks(0, np.full((3, len(self.R)), np.nan), *beliefs)

    def turned(self, tracks: Tracks, done: int) -> Tracks:
        """Return a copy whose rings are as after so many steps."""
        whole, alone = (
            (
                laid_anew(belief, (size, tracks.done), (size, done), size + self.order)
                for belief, size in zip(tracks.beliefs, (self.size, 0), strict=True)
            )
            if self
            else tracks.beliefs
        )
        return Tracks(done, tracks.seen, whole, alone)

    def apart(self, tracks: Tracks) -> list[ColumnBelief]:
        """Return the whole beliefs without their padding, and then those of the lags alone."""
        return [
            laid_anew(
                ColumnBelief(*(x[j] for x in tracks.beliefs[alone])),
                (padded, tracks.done),
                (size, tracks.done),
                size + self.orders[j],
            )
            for alone, j, padded, size in self._layouts()
        ]

    def together(self, done: int, seen: Array, beliefs: list[ColumnBelief]) -> Tracks:
        """Undo `apart`."""
        found = [
            laid_anew(belief, (size, done), (padded, done), padded + self.order)
            for belief, (_, _, padded, size) in zip(beliefs, self._layouts(), strict=True)
        ]
        return Tracks(done, seen, _stacked(found[: len(self)]), _stacked(found[len(self) :]))

    def _layouts(self) -> list[tuple[bool, int, int, int]]:
        whole = [(False, j, self.size, len(column.states)) for j, column in enumerate(self.each)]
        return whole + [(True, j, 0, 0) for j in range(len(self))]

    def bank(self, series: Series, done: int | None) -> Bank:
        model, steps, count = self.model, steps_of(self.model, series), len(series)
        if done is not None:
            steps = [replace(own, starts=np.zeros(count, bool), done=done) for own in steps]
        if self.follows_tangent:
            none = np.zeros(0, int), np.zeros((0, model.order)), np.zeros(0), np.zeros(0)
            steps = [
                replace(own, tangent=Tangent(*none, R))
                for own, R in zip(steps, self.R, strict=True)
            ]
        systems = [*map(Column.system, self.padded, steps)]
        moving = max(len(own.keep) for own in systems)
        system = _stacked([self._widened(own, moving) for own in systems])
        follows = [(c.volatility.of_Q, c.volatility.of_R, c.measure.counts) for c in self.each]
        ties = np.broadcast_to(host(model.observation.ties(model.Q)), (len(self), len(model.Q)))
        paces, centres = (
            usual if part is None else host(part)
            for part, usual in ((series.pace, 1.0), (series.centres, 0.0))
        )
        return Bank(
            system._replace(starts=steps[0].starts, turn=done or 0),
            system.variances[..., -1:].copy(),
            _stacked([*map(Column.habits, self.each, steps)]),
            _stacked([column.measure.likelihood for column in self.each]),
            np.full((len(self), count), np.nan),
            np.full((len(self), count), np.nan),
            np.stack([own.offset for own in steps]),
            np.array([np.r_[column.lags.within(model.order)] for column in self.each]),
            np.array(follows, float),
            ties[: len(self) * any(own[0] for own in follows)].copy(),
            np.ones((count, len(model.Q))) * paces,
            np.zeros((count, len(self))) + centres,
            not model.observation.tails.is_gaussian,
        )

    def _widened(self, system: System, moving: int) -> System:
        lags, more = np.zeros((3, self.order)), moving - len(system.keep)
        lags[:2, self.order - system.lags.shape[1] :] = system.lags
        keep, link = np.r_[system.keep, np.ones(more)], np.r_[system.link, np.zeros(more)]
        return system._replace(
            keep=keep, link=link, lags=lags, carried=np.zeros(self.size + self.order)
        )


def _stacked(parts: Sequence[Any]) -> Any:
    return type(parts[0])(*map(np.array, zip(*parts, strict=True)))


class ColumnFilters:
    """On a series that is laid out, but not conditioned.

    If it goes on from earlier steps, `done` is how many came before its first.
    """

    def __init__(self, columns: ColumnModels, series: Series, done: int | None = None) -> None:
        self.columns, self.observation, self.bank = (
            columns,
            columns.model.observation,
            columns.bank(series, done),
        )
        shape = len(series), len(columns)
        self.shown = Shown(*[*np.zeros((4, *shape)), self.bank.paces.copy()])
        self.differences = Differences(*np.zeros((len(Differences._fields), *shape)))
        self._follow, self.lay_tangents = loop_of(loops.follow), loop_of(loops.lay_tangents)

    def read(
        self, rows: slice, values: Array, least: Array, most: Array, beyond: Array | None = None
    ) -> None:
        """Give them values (n, p) in the user's units, and the extremes up to each."""
        for own, measure in self.observation.alike:
            ends = measure.range_with(least[:, own], most[:, own])
            low, high = measure.intervals(
                values[:, own], ends, None if beyond is None else beyond[:, own]
            )
            self.bank.low[own, rows], self.bank.high[own, rows] = low.T, high.T

    def follow(self, tracks: Tracks, first: int, end: int) -> None:
        """Move the beliefs of `tracks` over these steps, in place."""
        longest = CPU_CHUNK_ELEMENTS // tracks.whole.covariance.size + 1
        for begin in range(first, end, longest):
            self._follow(
                self.bank,
                *tracks.beliefs,
                begin,
                min(begin + longest, end),
                self.shown,
                self.differences,
            )

    def conditioned(self, series: Series, rows: slice = slice(None)) -> Series:
        """Return what m's filter is given, for a `series` of these rows."""
        values, drift, factors, slack, pace = (
            torch.from_numpy(x[rows]).to(series.values) for x in self.shown
        )
        series = replace(
            series,
            drift=drift,
            noise_factor=factors,
            pace=pace if len(self.bank.ties) else series.pace,
        )
        return self.observation.with_pseudo_observations(series, values.nan_to_num(0.0), slack)

    def corrected(self, found: Filtered, series: Series, rows: slice) -> Filtered:
        """Add to m's outcomes at some rows, which are arrays, what it has left out."""
        observation, bank, more = (
            self.observation,
            self.bank,
            Differences(*(x[rows] for x in self.differences)),
        )
        surprise, freedom = found.surprise * more.stretch + more.miss, bank.habits.freedom
        if (heavy := freedom < STUDENT_DEGREES[-1]).any():
            tails = ndtri(stdtr(freedom, -abs(surprise)).clip(1e-300))
            surprise = np.where(heavy, np.copysign(tails, surprise), surprise)
        mean = found.mean + observation.in_state(more.mean)
        variance = found.variance + observation.in_state(more.variance)
        variance = variance + observation.mistaken(more.hidden, mean, series, rows)
        R = (
            self.columns.R
            if series.known_R is None
            else host(series.known_R[rows].diagonal(0, 1, 2))
        )
        return found._replace(
            log_likelihood=found.log_likelihood
            + observation.credited(more.own, more.as_points).sum(1),
            expected=found.expected + more.ahead,
            surprise=surprise,
            mean=mean,
            variance=np.maximum(variance, found.variance / 4),
            signal_mean=found.signal_mean + more.mean,
            signal_variance=np.maximum(
                found.signal_variance + more.variance, found.signal_variance / 4
            ),
            noise=R * (1 + (more.scale - 1) * bank.follows[:, 1]) * (1 - bank.follows[:, 2]),
        )
