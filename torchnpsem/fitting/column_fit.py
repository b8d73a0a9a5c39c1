"""Fitting a column: its transform, its components' variances, its lags and its volatility, in turn.

Of many columns, a subsample learns one prior (empirical Bayes), and each goes on from there.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchnpsem.fitting.column_lags import LAG_MARGIN, SPLIT_MARGIN, LagFit, few_lags, without_white
from torchnpsem.model.structural import (
    MACKAY_PRIOR,
    POWER_MARGIN,
    SEASON_MARGIN,
    Evidence,
    is_of_season,
    pruned,
    with_components_learned,
    with_dispersion_learned,
    with_noise_learned,
)
from torchnpsem.model.volatility import with_volatility_learned
from torchnpsem.runtime import repeats
from torchnpsem.smoothers.column_passes import ColumnPass
from torchnpsem.ssm.column import Column, Lags, Steps
from torchnpsem.ssm.measure import BoxCox
from torchnpsem.ssm.noise import FLOOR

# What a transform must gain for each value, beside other columns.
SHARED_POWER_MARGIN = 0.2
# A season that gains more needs no closer look.
CLEAR_SEASON = 50.0
# The passes before the transform is chosen, those for each transform, and those before and after
# pruning.
FIRST_PASSES, POWER_PASSES, LATER_PASSES = 4, 3, 6
# Few lags cannot take a season from the components before it has found it.
FIRST_ORDER = 2
# In steps. Lags that hardly revert would take the level's place, first of all early in the fit.
FIRST_REVERSION, LAST_REVERSION = 4.0, 32.0


@dataclass(frozen=True)
class Learner:
    steps: Steps  # with no fixed baseline: the components hold it
    order: int
    prunes_order: bool
    direct: list[int]  # the groups of the terms that drive x, the constant first
    untested: list[float]  # the periods that entered untested
    waves: list[int] | None  # the terms of the volatility's profile. None leaves it constant.
    transforms: bool
    lone: bool  # whether it is the only column
    Q: float | None  # as held by the user
    R: float | None
    rng: np.random.Generator
    curves: list[dict[str, float]]  # gets a row for each pass
    reversion: float = FIRST_REVERSION  # the steps within which the lags must revert
    prior: float = MACKAY_PRIOR  # see `Evidence`

    def fit(self, offered: Column) -> ColumnPass:
        """Return the last pass, and so the column that made it."""
        column, early = self.begun(offered), replace(self, order=min(FIRST_ORDER, self.order))
        for _ in range(repeats(FIRST_PASSES)):
            column, found = early.step(column)
        column = self._handed_over(ColumnPass.forward(column, self.steps))
        if self.transforms:
            column = self._best_power(column)
        column, found = self._passes(column)
        column, late = self._without_false_seasons(column), replace(self, reversion=LAST_REVERSION)
        if self.prunes_order:
            fit = LagFit.of(found, self.order, self.direct, self.rng)
            late = replace(late, order=fit.regression.needed_order(fit.ridges, self.order, 1))
        return ColumnPass.settled(late._passes(column)[0], self.steps)

    @property
    def free_R(self) -> bool:
        return self.R is None and self.steps.known_R is None

    def _passes(self, column: Column) -> tuple[Column, ColumnPass]:
        for number in range(repeats(LATER_PASSES)):
            column, found = self.step(column, prunes=True)
            if number == 1 and self.free_R and self.Q is None and not column.measure.counts:
                column = self._split_anew(column)
        return column, found

    def _split_anew(self, column: Column) -> Column:
        """Try few lags in the place of many, and of all the states that revert, or the quickest."""
        found = ColumnPass.forward(column, self.steps).sharpened(1)
        keeps = np.array([state.keep for state in column.states])
        reversion = LAST_REVERSION if column.break_share and self.lone else None
        options = [(found.log_likelihoods.sum() - SPLIT_MARGIN, column)]
        for taken in (keeps < 1, keeps < np.exp(-1 / 8))[: 1 + (self.reversion > FIRST_REVERSION)]:
            other = replace(_without(column, taken), lags=few_lags(found, taken, reversion))
            theirs = ColumnPass.forward(other, self.steps).log_likelihoods.sum()
            options.append((theirs - LAG_MARGIN * (len(options) - 1), other))
        best = max(options, key=lambda option: option[0])[1]
        lags = without_white(column.lags) if best is column and self.lone else None
        return best if lags is None else replace(column, lags=lags)

    def step(self, column: Column, prunes: bool = False) -> tuple[Column, ColumnPass]:
        found = ColumnPass.forward(column, self.steps).sharpened(1)
        evidence = Evidence(found, self.prior)
        self.curves.append(_figures(found))
        column = self.learned(with_components_learned(column, evidence, firsts=True), evidence)
        return pruned(column, evidence) if prunes else column, found

    def learned(self, column: Column, evidence: Evidence) -> Column:
        """Update all but the components."""
        found, free_R = evidence.found, self.free_R and not column.measure.counts
        column = with_noise_learned(column, evidence, self.Q is None, free_R)
        column = replace(
            self._with_lags(column, found), measure=with_dispersion_learned(column.measure, found)
        )
        return column if self.waves is None else with_volatility_learned(column, found, self.waves)

    def _handed_over(self, found: ColumnPass) -> Column:
        """Let the lags take over the quick levels, which then come back only as far as needed."""
        column = found.column
        quick = np.array([s.term <= 0 and s.keep < np.exp(-1 / self.order) for s in column.states])
        return _without(self._with_lags(column, found, quick), quick)

    def _without_false_seasons(self, column: Column) -> Column:
        ours = (
            ColumnPass.forward(column, self.steps).log_likelihoods.sum() if self.untested else 0.0
        )
        for period in reversed(self.untested):
            kept = (state for state in column.states if not is_of_season(state, period))
            other = replace(column, states=tuple(kept))
            theirs = ColumnPass.forward(other, self.steps).log_likelihoods.sum()
            # The lags may make up for a season that only mimicked them.
            for _ in range(POWER_PASSES * (SEASON_MARGIN < ours - theirs < CLEAR_SEASON)):
                other, found = self.step(other)
                theirs = found.log_likelihoods.sum()
            if theirs > ours - SEASON_MARGIN:
                column, ours = other, theirs
        return column

    def begun(self, offered: Column) -> Column:
        size = self.size(offered)
        lags = Lags([0.5], [], self.Q or 0.1 * size, self.R or 0.1 * size, 0.5, size**0.5)
        return replace(scaled(replace(offered, lags=lags), size), lags=lags)

    def size(self, column: Column) -> float:
        """Return the variance of its values on the modelled scale."""
        values = self.steps.values[~np.isnan(self.steps.values)]
        size = float(column.measure.stand_ins(values).var()) if len(values) else 0.0
        return size if size > FLOOR else 1.0

    def transformed(self, column: Column, power: float) -> Column:
        """Return it under another transform, if it may have one, with variances to suit."""
        if not self.transforms:
            return column
        old, values = column.measure.transform, self.steps.values[~np.isnan(self.steps.values)]
        # A logarithm would make the way up from a floor endless.
        power = max(power, 0.5 * column.measure.low.piled)
        transform = BoxCox(old.centre, old.spread)
        transform = transform if power == 1 else transform.with_power(power, values)
        other = replace(column, measure=replace(column.measure, transform=transform))
        return scaled(other, self.size(other) / self.size(column))

    def _best_power(self, column: Column) -> Column:
        values, options = self.steps.values[~np.isnan(self.steps.values)], []
        # Columns that are transformed each in its own way no longer move in proportion.
        margin = POWER_MARGIN + (0.0 if self.lone else SHARED_POWER_MARGIN * len(values))
        for power in (1.0, 0.5) if column.measure.low.piled else (1.0, 0.5, 0.0):
            column = self.transformed(column, power)
            for _ in range(POWER_PASSES):
                column, found = self.step(column)
            options.append((found.log_likelihoods.sum() - margin * (power != 1), column))
            if options[-1][0] < options[0][0] - margin:
                break
        return max(options, key=lambda option: option[0])[1]

    def _with_lags(
        self, column: Column, found: ColumnPass, taken: np.ndarray | None = None
    ) -> Column:
        if (found.seen & (self.steps.places >= self.order)).sum() <= self.order:
            return column
        fit = LagFit.of(found, self.order, self.direct, self.rng, taken)
        lags = fit.lags(
            column.lags,
            self.reversion if column.break_share and self.lone else None,
            taken is not None,
        )
        return replace(column, lags=replace(lags, Q=self.Q or lags.Q))


def _figures(found: ColumnPass) -> dict[str, float]:
    """In the user's units."""
    lags, spread = found.column.lags, found.column.measure.transform.spread
    loss = np.log(spread) - found.log_likelihoods.sum() / max(found.seen.sum(), 1)
    sizes = {"Q": lags.Q * spread**2, "R": lags.R * spread**2, "states": len(found.column.states)}
    return {"loss": float(loss), **sizes}


# The share of their variance that the quick levels keep when the lags take them over.
LEFT_SHARE = 0.01


def _without(column: Column, taken: np.ndarray) -> Column:
    pairs = zip(column.states, taken, strict=True)
    return replace(column, states=tuple(s.scaled(LEFT_SHARE) if gone else s for s, gone in pairs))


def scaled(column: Column, factor: float) -> Column:
    lags = column.lags
    return replace(
        column,
        lags=replace(lags, Q=lags.Q * factor, R=lags.R * factor, spread=lags.spread * factor**0.5),
        states=tuple(state.scaled(factor) for state in column.states),
    )


Member = tuple[Learner, Column]
# Their passes before the transform is chosen, and again after it; and those of each column then.
SUBSAMPLE_PASSES, OWN_PASSES = 4, 3
# Beside a column's own evidence on a variance, the prior counts as so many degrees of freedom.
PRIOR_DEGREES = 2.0


def fit_together(members: list[Member]) -> Iterator[ColumnPass]:
    """Yield each column's last pass. All were offered the same states."""
    members = [(replace(one, prior=PRIOR_DEGREES), one.begun(column)) for one, column in members]
    subsample = _passes(_subsample(members), repeats(SUBSAMPLE_PASSES))[0]
    power, subsample = _usual_power(subsample)
    if not _breaks_last(subsample):
        members, subsample = (
            [(one, replace(c, break_share=0.0)) for one, c in group]
            for group in (members, subsample)
        )
    subsample = _without_false_seasons(
        _passes(subsample, repeats(SUBSAMPLE_PASSES), prunes=True)[0]
    )
    for learner, offered in members:
        column = _like(subsample, learner, learner.transformed(offered, power))
        for number in range(OWN_PASSES):
            column, found = learner.step(column)
            if number == 0 and learner.transforms:
                column = _own_power(learner, column, found)
        yield ColumnPass.forward(column, learner.steps)


# The columns that learn the prior: as many as hold these values, within these limits.
SUBSAMPLE_VALUES, SMALLEST_SUBSAMPLE, LARGEST_SUBSAMPLE = 8000, 8, 48


def _subsample(members: list[Member]) -> list[Member]:
    """Take the better seen columns, from the smoothest to the roughest, whatever their order."""
    values = [one.steps.values[~np.isnan(one.steps.values)] for one, _ in members]
    usable = [j for j, own in enumerate(values) if len(own) > 1 and np.ptp(own)] or [0]
    least = np.median([len(values[j]) for j in usable]) / 2
    usable = [j for j in usable if len(values[j]) >= least]
    if len(usable) > 1:
        usable.sort(key=lambda j: np.diff(values[j]).std() / values[j].std())
    count = np.clip(
        SUBSAMPLE_VALUES // len(members[0][0].steps.values),
        SMALLEST_SUBSAMPLE,
        repeats(LARGEST_SUBSAMPLE),
    )
    places = np.unique(((np.arange(count) + 0.5) * len(usable) / count).astype(int))
    return [(replace(members[usable[n]][0], curves=[]), members[usable[n]][1]) for n in places]


def _passes(
    subsample: list[Member], count: int, prunes: bool = False
) -> tuple[list[Member], float]:
    """Move all the components' variances by the same factors.

    Also returns the last log-likelihood.
    """
    for _ in range(count):
        evidence = [
            Evidence(ColumnPass.forward(c, one.steps).sharpened(1), one.prior)
            for one, c in subsample
        ]
        pooled = Evidence(evidence[0].found)
        pooled.sums = defaultdict(lambda: np.zeros(3))
        for own in evidence:
            for name, sums in own.sums.items():
                pooled.sums[name] += sums / len(subsample)
        following = []
        for (learner, column), own in zip(subsample, evidence, strict=True):
            column = learner.learned(with_components_learned(column, pooled, firsts=True), own)
            following.append((learner, pruned(column, pooled) if prunes else column))
        subsample = following
    return subsample, sum(own.found.log_likelihoods.sum() for own in evidence)


def _usual_power(subsample: list[Member]) -> tuple[float, list[Member]]:
    """Columns under one transform still move in proportion, so they choose it together."""
    if not any(learner.transforms for learner, _ in subsample):
        return 1.0, subsample
    options = []
    for power in (1.0, 0.5, 0.0):
        subsample, total = _passes(
            [(one, one.transformed(column, power)) for one, column in subsample], 2
        )
        options.append((total - POWER_MARGIN * (power != 1), power, subsample))
    return max(options, key=lambda option: option[0])[1:]


# A break lasts if it is still there after one such part of the series. Without any, they do:
# the prior counts as lasting breaks of this share of a column's variance.
EVENT_SPANS, EVENT_PRIOR = 4, 0.1
# Of their squares: with less of it lasting, many of them are events.
LASTING_SHARE = 0.75


def _breaks_last(subsample: list[Member]) -> bool:
    """Breaks that are undone again are events. In a column's own level, no other would see them."""
    net = whole = float(len(subsample)) * EVENT_PRIOR
    for learner, column in subsample:
        found = ColumnPass.forward(column, learner.steps)
        moves = found.reading.jump * found.cumulants_r[0][:, 0] / learner.size(column) ** 0.5
        sums = np.array([part.sum() for part in np.array_split(moves, EVENT_SPANS)])
        net, whole = net + sums @ sums, whole + moves @ moves
    return bool(net > LASTING_SHARE * whole)


def _own_power(learner: Learner, column: Column, found: ColumnPass) -> Column:
    margin = SHARED_POWER_MARGIN * found.seen.sum() + POWER_MARGIN
    power = column.measure.transform.power

    def worth(option: Column) -> float:
        total = ColumnPass.forward(option, learner.steps).log_likelihoods.sum()
        return total - margin * (option.measure.transform.power != power)

    return max(column, learner.transformed(column, float(power != 1)), key=worth)


def _without_false_seasons(subsample: list[Member]) -> list[Member]:
    def total(members: list[Member]) -> float:
        return sum(ColumnPass.forward(c, one.steps).log_likelihoods.sum() for one, c in members)

    for period in reversed(subsample[0][0].untested):
        others = [
            (one, replace(c, states=tuple(s for s in c.states if not is_of_season(s, period))))
            for one, c in subsample
        ]
        subsample = others if total(others) > total(subsample) - SEASON_MARGIN else subsample
    return subsample


def _like(subsample: list[Member], learner: Learner, offered: Column) -> Column:
    """Return a column's model as the subsample's median, at its own size."""
    size, lags = learner.size(offered), offered.lags
    models = [scaled(column, size / one.size(column)) for one, column in subsample]
    states = tuple(
        replace(
            alike[0],
            noise=float(np.median([state.noise for state in alike])),
            first=float(np.median([state.first for state in alike])),
        )
        for alike in zip(*(model.states for model in models), strict=True)
    )
    ranked: list[Lags] = sorted((m.lags for m in models), key=lambda own: own.Q + own.R)
    usual = ranked[len(ranked) // 2]
    lags = replace(usual, direct=[], Q=learner.Q or usual.Q, R=learner.R or usual.R)
    return replace(offered, states=states, lags=lags)
