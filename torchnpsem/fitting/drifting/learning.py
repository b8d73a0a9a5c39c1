"""Fitting one column: its warp, the bank's variances, its lags and its volatility, in turn."""

from dataclasses import dataclass, replace

import numpy as np

from torchnpsem.columns.column import Column, Lags, Steps
from torchnpsem.columns.measure import Warp
from torchnpsem.columns.passes import Pass
from torchnpsem.core.effort import repeats
from torchnpsem.fitting.drifting.bank import is_of_season
from torchnpsem.fitting.drifting.lags import LagFit, few_lags, without_white
from torchnpsem.fitting.drifting.tuning import (
    CLEAR_SEASON,
    FIRST_MEMORY,
    FIRST_ORDER,
    FIRST_PASSES,
    LAG_MARGIN,
    LAST_MEMORY,
    LATER_PASSES,
    LEFT_SHARE,
    MACKAY_PRIOR,
    SEASON_MARGIN,
    SHARED_WARP_MARGIN,
    SPLIT_MARGIN,
    WARP_MARGIN,
    WARP_PASSES,
)
from torchnpsem.fitting.drifting.variances import (
    Evidence,
    pruned,
    with_bank_learned,
    with_noise_learned,
)
from torchnpsem.fitting.drifting.volatility import with_volatility_learned
from torchnpsem.ssm.covariance import FLOOR


@dataclass(frozen=True)
class Learner:
    steps: Steps  # with no fixed baseline: the bank holds it
    order: int
    prunes_order: bool
    direct: list[int]  # the groups of the terms that drive x, the constant first
    doubted: list[float]  # the periods that entered untested
    waves: list[int] | None  # the terms of the volatility's profile. None leaves it constant.
    warps: bool
    lone: bool  # whether it is the only column
    Q: float | None  # as held by the user
    R: float | None
    rng: np.random.Generator
    curves: list[dict[str, float]]  # gets a row for each pass
    memory: float = FIRST_MEMORY  # the steps within which the lags must revert
    prior: float = MACKAY_PRIOR  # see `Evidence`

    def fit(self, offered: Column) -> Pass:
        """Return the last pass, and so the column that made it."""
        column, early = self.begun(offered), replace(self, order=min(FIRST_ORDER, self.order))
        for _ in range(repeats(FIRST_PASSES)):
            column, found = early.step(column)
        column = self._handed_over(Pass.forward(column, self.steps))
        if self.warps:
            column = self._best_warp(column)
        column, found = self._passes(column)
        column, late = self._without_false_seasons(column), replace(self, memory=LAST_MEMORY)
        if self.prunes_order:
            order = LagFit.of(found, self.order, self.direct, self.rng).needed_order()
            late = replace(late, order=order)
        return Pass.settled(late._passes(column)[0], self.steps)

    @property
    def free_R(self) -> bool:
        return self.R is None and self.steps.known_R is None

    def _passes(self, column: Column) -> tuple[Column, Pass]:
        for number in range(repeats(LATER_PASSES)):
            column, found = self.step(column, prunes=True)
            if number == 1 and self.free_R and self.Q is None and not column.measure.counts:
                column = self._split_anew(column)
        return column, found

    def _split_anew(self, column: Column) -> Column:
        """Try few lags in the place of many, and of all the states that revert, or the quickest."""
        found = Pass.forward(column, self.steps).sharpened(1)
        keeps = np.array([state.keep for state in column.states])
        memory = LAST_MEMORY if column.break_share and self.lone else None
        options = [(found.log_likelihoods.sum() - SPLIT_MARGIN, column)]
        for taken in (keeps < 1, keeps < np.exp(-1 / 8))[: 1 + (self.memory > FIRST_MEMORY)]:
            other = replace(_without(column, taken), lags=few_lags(found, taken, memory))
            theirs = Pass.forward(other, self.steps).log_likelihoods.sum()
            options.append((theirs - LAG_MARGIN * (len(options) - 1), other))
        best = max(options, key=lambda option: option[0])[1]
        assert column.lags is not None
        lags = without_white(column.lags) if best is column and self.lone else None
        return best if lags is None else replace(column, lags=lags)

    def step(self, column: Column, prunes: bool = False) -> tuple[Column, Pass]:
        found = Pass.forward(column, self.steps).sharpened(1)
        evidence = Evidence(found, self.prior)
        self.curves.append(_figures(found))
        column = self.learned(with_bank_learned(column, evidence, firsts=True), evidence)
        return pruned(column, evidence) if prunes else column, found

    def learned(self, column: Column, evidence: Evidence) -> Column:
        """Update all but the bank."""
        found, free_R = evidence.found, self.free_R and not column.measure.counts
        column = with_noise_learned(column, evidence, self.Q is None, free_R)
        column = with_dispersion_learned(self._with_lags(column, found), found)
        return column if self.waves is None else with_volatility_learned(column, found, self.waves)

    def _handed_over(self, found: Pass) -> Column:
        """Let the lags take over the quick levels, which then come back only as far as needed."""
        column = found.column
        quick = np.array([s.term <= 0 and s.keep < np.exp(-1 / self.order) for s in column.states])
        return _without(self._with_lags(column, found, quick), quick)

    def _without_false_seasons(self, column: Column) -> Column:
        ours = Pass.forward(column, self.steps).log_likelihoods.sum() if self.doubted else 0.0
        for period in reversed(self.doubted):
            kept = (state for state in column.states if not is_of_season(state, period))
            other = replace(column, states=tuple(kept))
            theirs = Pass.forward(other, self.steps).log_likelihoods.sum()
            # The lags may make up for a season that only mimicked them.
            for _ in range(WARP_PASSES * (SEASON_MARGIN < ours - theirs < CLEAR_SEASON)):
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

    def warped(self, column: Column, power: float) -> Column:
        """Return it under another warp, if it may have one, with variances to suit."""
        if not self.warps:
            return column
        old, values = column.measure.warp, self.steps.values[~np.isnan(self.steps.values)]
        # A logarithm would make the way up from a floor endless.
        power = max(power, 0.5 * column.measure.low.piled)
        warp = Warp(old.centre, old.spread)
        warp = warp if power == 1 else warp.with_power(power, values)
        other = replace(column, measure=replace(column.measure, warp=warp))
        return scaled(other, self.size(other) / self.size(column))

    def _best_warp(self, column: Column) -> Column:
        values, options = self.steps.values[~np.isnan(self.steps.values)], []
        # Columns that are warped each in its own way no longer move in proportion.
        margin = WARP_MARGIN + (0.0 if self.lone else SHARED_WARP_MARGIN * len(values))
        for power in (1.0, 0.5) if column.measure.low.piled else (1.0, 0.5, 0.0):
            column = self.warped(column, power)
            for _ in range(WARP_PASSES):
                column, found = self.step(column)
            options.append((found.log_likelihoods.sum() - margin * (power != 1), column))
            if options[-1][0] < options[0][0] - margin:
                break
        return max(options, key=lambda option: option[0])[1]

    def _with_lags(self, column: Column, found: Pass, taken: np.ndarray | None = None) -> Column:
        assert column.lags is not None
        if (found.seen & (self.steps.places >= self.order)).sum() <= self.order:
            return column
        fit = LagFit.of(found, self.order, self.direct, self.rng, taken)
        lags = fit.lags(
            column.lags,
            self.memory if column.break_share and self.lone else None,
            taken is not None,
        )
        return replace(column, lags=replace(lags, Q=self.Q or lags.Q))


def _figures(found: Pass) -> dict[str, float]:
    """In the user's units."""
    lags, spread = found.column.lags, found.column.measure.warp.spread
    assert lags is not None
    loss = np.log(spread) - found.log_likelihoods.sum() / max(found.seen.sum(), 1)
    sizes = {"Q": lags.Q * spread**2, "R": lags.R * spread**2, "states": len(found.column.states)}
    return {"loss": float(loss), **sizes}


def _without(column: Column, taken: np.ndarray) -> Column:
    pairs = zip(column.states, taken, strict=True)
    return replace(column, states=tuple(s.scaled(LEFT_SHARE) if gone else s for s, gone in pairs))


def scaled(column: Column, factor: float) -> Column:
    lags = column.lags
    assert lags is not None
    return replace(
        column,
        lags=replace(lags, Q=lags.Q * factor, R=lags.R * factor, spread=lags.spread * factor**0.5),
        states=tuple(state.scaled(factor) for state in column.states),
    )


def with_dispersion_learned(column: Column, found: Pass) -> Column:
    """Move a negative binomial's dispersion to where each count is likeliest, given the others."""
    measure = column.measure
    if measure.family != "negative_binomial":
        return column
    options = map(measure.dispersed, (0.5, 0.8, 1.0, 1.25, 2.0))
    best = max(options, key=lambda option: found.left_out(option.likelihood)[2].sum())
    return replace(column, measure=best)
