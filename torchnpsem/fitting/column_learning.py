"""The one learner of linear models with lags, over a list of columns that share their variances.

It learns their transform, their components, their lags and their volatility, in turn. A column by
itself is a list of one. Of many columns a subsample learns one prior (empirical Bayes), and each
goes on from there.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchnpsem.fitting.column_fit import LAST_REVERSION, Learner, scaled
from torchnpsem.fitting.column_lags import LagFit
from torchnpsem.fitting.iterations import Figures
from torchnpsem.fitting.problem import Problem, Stream
from torchnpsem.model.structural import (
    POWER_MARGIN,
    SEASON_MARGIN,
    Evidence,
    is_of_season,
    kind_of,
    pruned,
    with_components_learned,
)
from torchnpsem.runtime import repeats
from torchnpsem.sampling import host_generator
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.column import Column, Lags

Columns = tuple[Column, ...]

# The passes before the transform is chosen, and those for each transform.
FIRST_PASSES, POWER_PASSES = 4, 3
# Those before pruning and again after it, for one column. Several together need fewer.
LATER_PASSES, SHARED_PASSES = 6, 2
# Few lags cannot take a season from the components before it has found it.
FIRST_ORDER = 2


# What a transform must gain for each value, beside other columns.
SHARED_POWER_MARGIN = 0.2


@dataclass(frozen=True)
class Group:
    name: str
    learners: list[Learner]
    problem: Problem
    shared: bool = False  # whether they stand for many columns

    def fit(self, columns: Columns) -> Columns:
        learners, first = self.learners, self.learners[0]
        rng = host_generator(self.problem.generator(Stream.START, 5))
        if self.shared:  # They have only slow components, which the lags cannot take.
            columns, _ = self.passes(columns, repeats(FIRST_PASSES))
        else:
            early = self._but(order=min(FIRST_ORDER, first.order))
            columns = (first.handed_over(early.passes(columns, repeats(FIRST_PASSES))[0][0], rng),)
        columns = (
            self._in_best_power(columns) if any(one.transforms for one in learners) else columns
        )
        if self.shared and not _breaks_last(learners, columns):
            columns = tuple(replace(column, break_share=0.0) for column in columns)
        columns, late = self._pruned(columns), self._but(reversion=LAST_REVERSION)
        if first.prunes_order:
            fit = LagFit.of(first.forward(columns[0]).sharpened(1), first.order, first.direct, rng)
            late = late._but(order=fit.regression.needed_order(fit.ridges, first.order, 1))
        return late._pruned(self._without_false_seasons(columns))

    def passes(self, columns: Columns, count: int, prunes: bool = False) -> tuple[Columns, float]:
        """Also returns the log-likelihood that the last of them found."""

        def step(state: tuple[Columns, float], generator: torch.Generator) -> tuple[Any, Figures]:
            learned, found = self.step(state[0], host_generator(generator), prunes)
            return (learned, sum(own.log_likelihoods.sum() for own in found)), _figures(found)

        return self.problem.trial(self.name, (columns, 0.0), step, count)

    def step(
        self, columns: Columns, rng: np.random.Generator, prunes: bool = False
    ) -> tuple[Columns, list[ColumnPass]]:
        """Move all the components' variances by the same factors, and the rest each by itself."""
        pairs, learned = list(zip(self.learners, columns, strict=True)), []
        evidence = [Evidence(one.forward(column).sharpened(1), one.prior) for one, column in pairs]
        pooled = Evidence.pooled(evidence) if self.shared else evidence[0]
        for (one, column), own in zip(pairs, evidence, strict=True):
            column = one.learned(with_components_learned(column, pooled, firsts=True), own, rng)
            learned.append(pruned(column, pooled) if prunes else column)
        return tuple(learned), [own.found for own in evidence]

    def _but(self, **changes: Any) -> "Group":
        return replace(self, learners=[replace(one, **changes) for one in self.learners])

    def _pruned(self, columns: Columns) -> Columns:
        count, first = repeats(SHARED_PASSES if self.shared else LATER_PASSES), self.learners[0]
        columns, _ = self.passes(columns, min(count, 2), prunes=True)
        # Many columns split their noise once they have their factors.
        if count > 1 and first.free_R and not (self.shared or first.Q or columns[0].measure.counts):
            columns = (first.split_anew(columns[0]),)
        return self.passes(columns, count - 2, prunes=True)[0]

    def _in_best_power(self, columns: Columns) -> Columns:
        """Columns that are transformed each in its own way no longer move in proportion."""
        first, options = self.learners[0], []
        apart = np.isfinite(first.steps.values).sum() * (not (first.lone or self.shared))
        margin = POWER_MARGIN + SHARED_POWER_MARGIN * apart
        for power in (1.0, 0.5) if all(c.measure.low.piled for c in columns) else (1.0, 0.5, 0.0):
            columns = tuple(map(partial(Learner.transformed, power=power), self.learners, columns))
            columns, total = self.passes(columns, SHARED_PASSES if self.shared else POWER_PASSES)
            options.append((total - margin * (power != 1), columns))
            if options[-1][0] < options[0][0] - margin:
                break
        return max(options, key=lambda option: option[0])[1]

    def _without_false_seasons(self, columns: Columns) -> Columns:
        def total(columns: Columns) -> float:
            return sum(
                found.log_likelihoods.sum()
                for found in map(Learner.forward, self.learners, columns)
            )

        untested = self.learners[0].untested
        ours = total(columns) if untested else 0.0
        for period in reversed(untested):
            others = tuple(
                replace(c, states=tuple(s for s in c.states if not is_of_season(s, period)))
                for c in columns
            )
            theirs = total(others)
            # The lags may make up for a season that only mimicked them.
            if ours - theirs > SEASON_MARGIN:
                others, theirs = self.passes(others, POWER_PASSES)
            if theirs > ours - SEASON_MARGIN:
                columns, ours = others, theirs
        return columns


def _figures(passes: list[ColumnPass]) -> Figures:
    """Return means over the columns, in the user's units."""
    rows = []
    for found in passes:
        column, spread = found.column, found.column.measure.transform.spread
        variances = defaultdict(float, Q=column.lags.Q, R=column.lags.R)
        for state in column.states if column.drifts else ():
            variances[f"variance of the {kind_of(state)}"] += state.noise
        each = found.log_likelihoods.sum() / max(found.seen.sum(), 1) - np.log(spread)
        rows.append(
            {"log_likelihood": each} | {name: x * spread**2 for name, x in variances.items()}
        )
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


# The passes that each of many columns takes from their prior.
OWN_PASSES = 3
# Beside a column's own evidence on a variance, the prior counts as so many degrees of freedom.
PRIOR_DEGREES = 2.0


def fit_together(learners: list[Learner], offered: Columns, problem: Problem) -> Columns:
    """All were offered the same states."""
    learners = [replace(one, prior=PRIOR_DEGREES) for one in learners]
    chosen = _subsample(learners)
    few = [learners[j] for j in chosen]
    usual = Group("columns together", few, problem, shared=True).fit(
        tuple(offered[j] for j in chosen)
    )
    powers = (
        c.measure.transform.power for one, c in zip(few, usual, strict=True) if one.transforms
    )
    power, breaks = min(powers, default=1.0), any(column.break_share for column in usual)

    def step(state: tuple[Columns, int], generator: torch.Generator) -> tuple[Any, Figures]:
        (columns, j), rng = state, host_generator(generator)
        one, group = learners[j], Group("", learners[j : j + 1], problem)
        own = replace(
            one.transformed(columns[j], power), break_share=columns[j].break_share * breaks
        )
        own = _like(few, usual, one, own)
        for number in range(OWN_PASSES):
            (own,), found = group.step((own,), rng)
            own = _own_power(one, own, found[0]) if number == 0 and one.transforms else own
        return ((*columns[:j], own, *columns[j + 1 :]), j + 1), _figures(found)

    return problem.trial("each column", (offered, 0), step, len(offered))[0]


# The columns that learn the prior: as many as hold these values, within these limits.
SUBSAMPLE_VALUES, SMALLEST_SUBSAMPLE, LARGEST_SUBSAMPLE = 8000, 8, 48


def _subsample(learners: list[Learner]) -> list[int]:
    """Take the better seen columns, from the smoothest to the roughest, whatever their order."""
    values = [one.steps.values[~np.isnan(one.steps.values)] for one in learners]
    usable = [j for j, own in enumerate(values) if len(own) > 1 and np.ptp(own)] or [0]
    least = np.median([len(values[j]) for j in usable]) / 2
    usable = [j for j in usable if len(values[j]) >= least]
    if len(usable) > 1:
        usable.sort(key=lambda j: np.diff(values[j]).std() / values[j].std())
    count = np.clip(
        SUBSAMPLE_VALUES // len(learners[0].steps.values),
        SMALLEST_SUBSAMPLE,
        repeats(LARGEST_SUBSAMPLE),
    )
    places = np.unique(((np.arange(count) + 0.5) * len(usable) / count).astype(int))
    return [usable[n] for n in places]


# A break lasts if it is still there after one such part of the series. Without any, they do:
# the prior counts as lasting breaks of this share of a column's variance.
EVENT_SPANS, EVENT_PRIOR = 4, 0.1


# Of their squares: with less of it lasting, many of them are events.
LASTING_SHARE = 0.75


def _breaks_last(learners: list[Learner], columns: Columns) -> bool:
    """Breaks that are undone again are events. In a column's own level, no other would see them."""
    net = whole = float(len(columns)) * EVENT_PRIOR
    for learner, column in zip(learners, columns, strict=True):
        found = learner.forward(column)
        moves = found.reading.jump * found.cumulants_r[0][:, 0] / learner.size(column) ** 0.5
        sums = np.array([part.sum() for part in np.array_split(moves, EVENT_SPANS)])
        net, whole = net + sums @ sums, whole + moves @ moves
    return bool(net > LASTING_SHARE * whole)


def _own_power(learner: Learner, column: Column, found: ColumnPass) -> Column:
    margin = SHARED_POWER_MARGIN * found.seen.sum() + POWER_MARGIN
    power = column.measure.transform.power

    def worth(option: Column) -> float:
        total = learner.forward(option).log_likelihoods.sum()
        return total - margin * (option.measure.transform.power != power)

    return max(column, learner.transformed(column, float(power != 1)), key=worth)


def _like(few: list[Learner], usual: Columns, learner: Learner, offered: Column) -> Column:
    """Return a column's model as the subsample's median, at its own size."""
    size = learner.size(offered)
    models = [
        scaled(column, size / one.size(column)) for one, column in zip(few, usual, strict=True)
    ]
    states = tuple(
        replace(
            alike[0],
            noise=float(np.median([state.noise for state in alike])),
            first=float(np.median([state.first for state in alike])),
        )
        for alike in zip(*(model.states for model in models), strict=True)
    )
    ranked: list[Lags] = sorted((m.lags for m in models), key=lambda own: own.Q + own.R)
    middle = ranked[len(ranked) // 2]
    lags = replace(middle, direct=[], Q=learner.Q or middle.Q, R=learner.R or middle.R)
    return replace(offered, states=states, lags=lags)
