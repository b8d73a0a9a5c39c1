"""Fitting many columns: a few scouts learn one prior, and each column then goes on from it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchnpsem.columns.column import Column, Lags
from torchnpsem.columns.passes import Pass
from torchnpsem.core.effort import repeats
from torchnpsem.fitting.drifting.bank import is_of_season
from torchnpsem.fitting.drifting.learning import Learner, scaled
from torchnpsem.fitting.drifting.tuning import (
    EVENT_PRIOR,
    EVENT_SPANS,
    FEWEST_SCOUTS,
    LASTING_SHARE,
    MOST_SCOUTS,
    OWN_PASSES,
    PRIOR_FREEDOM,
    SCOUTED_VALUES,
    SCOUTING_PASSES,
    SEASON_MARGIN,
    SHARED_WARP_MARGIN,
    WARP_MARGIN,
)
from torchnpsem.fitting.drifting.variances import Evidence, pruned, with_bank_learned

Member = tuple[Learner, Column]


def fit_together(members: list[Member]) -> Iterator[Pass]:
    """Yield each column's last pass. All were offered the same states."""
    members = [(replace(one, prior=PRIOR_FREEDOM), one.begun(column)) for one, column in members]
    scouts = _passes(_scouts(members), repeats(SCOUTING_PASSES))[0]
    power, scouts = _usual_warp(scouts)
    if not _breaks_last(scouts):
        members, scouts = (
            [(one, replace(c, break_share=0.0)) for one, c in group] for group in (members, scouts)
        )
    scouts = _without_false_seasons(_passes(scouts, repeats(SCOUTING_PASSES), prunes=True)[0])
    for learner, offered in members:
        column = _like(scouts, learner, learner.warped(offered, power))
        for number in range(OWN_PASSES):
            column, found = learner.step(column)
            if number == 0 and learner.warps:
                column = _own_warp(learner, column, found)
        yield Pass.forward(column, learner.steps)


def _scouts(members: list[Member]) -> list[Member]:
    """Take the better seen columns, from the smoothest to the roughest, whatever their order."""
    values = [one.steps.values[~np.isnan(one.steps.values)] for one, _ in members]
    usable = [j for j, own in enumerate(values) if len(own) > 1 and np.ptp(own)] or [0]
    least = np.median([len(values[j]) for j in usable]) / 2
    usable = [j for j in usable if len(values[j]) >= least]
    if len(usable) > 1:
        usable.sort(key=lambda j: np.diff(values[j]).std() / values[j].std())
    count = np.clip(
        SCOUTED_VALUES // len(members[0][0].steps.values), FEWEST_SCOUTS, repeats(MOST_SCOUTS)
    )
    places = np.unique(((np.arange(count) + 0.5) * len(usable) / count).astype(int))
    return [(replace(members[usable[n]][0], curves=[]), members[usable[n]][1]) for n in places]


def _passes(scouts: list[Member], count: int, prunes: bool = False) -> tuple[list[Member], float]:
    """Move all the banks' variances by the same factors. Also returns the last log-likelihood."""
    for _ in range(count):
        evidence = [
            Evidence(Pass.forward(c, one.steps).sharpened(1), one.prior) for one, c in scouts
        ]
        pooled = Evidence(evidence[0].found)
        pooled.sums = defaultdict(lambda: np.zeros(3))
        for own in evidence:
            for name, sums in own.sums.items():
                pooled.sums[name] += sums / len(scouts)
        following = []
        for (learner, column), own in zip(scouts, evidence, strict=True):
            column = learner.learned(with_bank_learned(column, pooled, firsts=True), own)
            following.append((learner, pruned(column, pooled) if prunes else column))
        scouts = following
    return scouts, sum(own.found.log_likelihoods.sum() for own in evidence)


def _usual_warp(scouts: list[Member]) -> tuple[float, list[Member]]:
    """Columns under one warp still move in proportion, so they choose it together."""
    if not any(learner.warps for learner, _ in scouts):
        return 1.0, scouts
    options = []
    for power in (1.0, 0.5, 0.0):
        scouts, total = _passes([(one, one.warped(column, power)) for one, column in scouts], 2)
        options.append((total - WARP_MARGIN * (power != 1), power, scouts))
    return max(options, key=lambda option: option[0])[1:]


def _breaks_last(scouts: list[Member]) -> bool:
    """Breaks that are undone again are events. In a column's own level, no other would see them."""
    net = whole = float(len(scouts)) * EVENT_PRIOR
    for learner, column in scouts:
        found = Pass.forward(column, learner.steps)
        moves = found.reading.jump * found.pulls[0][:, 0] / learner.size(column) ** 0.5
        sums = np.array([part.sum() for part in np.array_split(moves, EVENT_SPANS)])
        net, whole = net + sums @ sums, whole + moves @ moves
    return bool(net > LASTING_SHARE * whole)


def _own_warp(learner: Learner, column: Column, found: Pass) -> Column:
    margin, power = SHARED_WARP_MARGIN * found.seen.sum() + WARP_MARGIN, column.measure.warp.power

    def worth(option: Column) -> float:
        total = Pass.forward(option, learner.steps).log_likelihoods.sum()
        return total - margin * (option.measure.warp.power != power)

    return max(column, learner.warped(column, float(power != 1)), key=worth)


def _without_false_seasons(scouts: list[Member]) -> list[Member]:
    def total(members: list[Member]) -> float:
        return sum(Pass.forward(c, one.steps).log_likelihoods.sum() for one, c in members)

    for period in reversed(scouts[0][0].doubted):
        others = [
            (one, replace(c, states=tuple(s for s in c.states if not is_of_season(s, period))))
            for one, c in scouts
        ]
        scouts = others if total(others) > total(scouts) - SEASON_MARGIN else scouts
    return scouts


def _like(scouts: list[Member], learner: Learner, offered: Column) -> Column:
    """Return a column's model as the scouts' median, at its own size."""
    size, lags = learner.size(offered), offered.lags
    models = [scaled(column, size / one.size(column)) for one, column in scouts]
    states = tuple(
        replace(
            alike[0],
            noise=float(np.median([state.noise for state in alike])),
            first=float(np.median([state.first for state in alike])),
        )
        for alike in zip(*(model.states for model in models), strict=True)
    )
    assert lags is not None
    ranked: list[Lags] = sorted((m.lags for m in models if m.lags), key=lambda own: own.Q + own.R)
    usual = ranked[len(ranked) // 2]
    lags = replace(usual, direct=[], Q=learner.Q or usual.Q, R=learner.R or usual.R)
    return replace(offered, states=states, lags=lags)
