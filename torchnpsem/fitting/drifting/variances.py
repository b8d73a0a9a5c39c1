"""MacKay's rule: a variance grows by the ratio of its disturbances' pull to their freedom."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from torchnpsem.columns.column import Column, State
from torchnpsem.columns.passes import Pass
from torchnpsem.fitting.drifting.tuning import (
    BREAK_PRIOR,
    FIRST_BREAK_SHARE,
    LEAST_BREAK_SHARE,
    LEAST_FREEDOM,
    MACKAY_PRIOR,
    SEASON_MARGIN,
)
from torchnpsem.ssm.covariance import FLOOR


class Evidence:
    """For each variance of a pass: the pull on it, its freedom, and how many states share it."""

    def __init__(self, found: Pass, prior: float = MACKAY_PRIOR) -> None:
        self.prior = prior  # the freedom that the present variances count for
        self.found, self.sums = found, defaultdict[str, np.ndarray](lambda: np.zeros(3))
        states, starts, jump = found.column.states, found.steps.starts, found.reading.jump
        both, entering = (found.pulls[0] ** 2, found.precisions[0]), found.filtered.variances
        whole, firsts, breaks = (
            np.array([np.einsum("tb,tb->b", weights, part[rows]) for part in both])
            for weights, rows in (
                (entering, slice(None)),
                (entering[starts], starts),
                (jump[:, None], (slice(None), slice(1))),
            )
        )
        for place, state in enumerate(states):
            first = firsts[:, place]
            if state.fixed:
                first = entering[0, place] * np.array([part[0, place] for part in both])
            noise = whole[:, place] - first - (breaks[:, 0] if place == 0 else 0)
            self.sums[state.name] += [*noise, 0]
            self.sums[_first_name(state)] += [*first, 1]
        later, system = found.steps.places >= found.system.lags.shape[1], found.system
        self.sums["Q"][:2] = [entering[later, -1] @ part[later, -1] for part in both]
        own = found.pulls[1] ** 2, found.precisions[1]
        self.sums["steady R"][:2] = [system.noise * (1 - system.noise_follows) @ x for x in own]
        swelling = system.noise * system.noise_follows * found.reading.scale
        self.sums["swelling R"][:2] = [swelling @ part for part in own]

    def ratio(self, name: str) -> float:
        pull, freedom, _ = self.sums[name].clip(0)
        return min(max((pull + self.prior) / (freedom + self.prior), 0.05), 20.0)

    def freedom(self, name: str) -> float:
        return float(self.sums[name][1])

    def gain(self, name: str) -> float:
        """Return roughly the log-likelihood that some fixed weights add, at their best variance."""
        pull, freedom, count = self.sums[name]
        share = min(max(freedom / count, 1e-9), 1 - 1e-9)
        signal = max(pull / count / (share * (1 - share)), 1.0)
        return float(count * (signal - 1 - math.log(signal)) / 2)


def _first_name(state: State) -> str:
    """A state that reverts begins in its steady law, so one variance sets both."""
    return state.name if state.keep < 1 else f"first {state.fixed or state.name}"


def with_bank_learned(column: Column, evidence: Evidence, firsts: bool) -> Column:
    """Unless `firsts`, the states that do not revert begin as they did."""

    def learned(state: State) -> State:
        begins = state.keep < 1 or (firsts and state.fixed != "constant")
        first = state.first * evidence.ratio(_first_name(state)) if begins else state.first
        noise = state.noise * evidence.ratio(state.name)
        return replace(state, noise=min(noise, state.most), first=min(first, 1e4))

    share = _lasting_share(evidence.found) if column.break_share else 0.0
    return replace(column, states=tuple(map(learned, column.states)), break_share=share)


def _lasting_share(found: Pass) -> float:
    """Return how much of the breaks has stayed in the level."""
    seen, first = found.seen, found.causal
    # A value's break may have been spread over the gap before it.
    jumps, moves = (
        np.diff(part.cumsum()[seen], prepend=0.0)
        for part in (found.reading.jump, found.filtered.variances[:, 0] * found.pulls[0][:, 0])
    )
    squares = (first.square * first.foreseen)[seen].clip(FLOOR)
    chances = (jumps / found.column.break_share / squares).clip(0, 1)
    lasting = chances @ (moves**2 / squares).clip(max=1) + BREAK_PRIOR * FIRST_BREAK_SHARE
    return max(float(lasting / (chances.sum() + BREAK_PRIOR)), LEAST_BREAK_SHARE)


def with_noise_learned(column: Column, evidence: Evidence, Q: bool, R: bool) -> Column:
    lags, share = column.lags, column.volatility.of_R
    assert lags is not None
    if Q:
        lags = replace(lags, Q=max(lags.Q * evidence.ratio("Q"), FLOOR))
    if R:
        swelling = share * evidence.ratio("swelling R")
        total = swelling + (1 - share) * evidence.ratio("steady R")
        lags, share = replace(lags, R=max(lags.R * total, FLOOR)), swelling / total
    return replace(column, lags=lags, volatility=replace(column.volatility, of_R=share))


def pruned(column: Column, evidence: Evidence) -> Column:
    """Drop what explains nothing, and the month days that chance would give."""
    states = column.states

    def stays(state: State) -> bool:
        if state.name.startswith("day"):
            return evidence.gain(_first_name(state)) > SEASON_MARGIN
        freedom = max(evidence.freedom(state.name), evidence.freedom(_first_name(state)))
        return freedom > LEAST_FREEDOM or state.name in ("level", "constant")

    kept = [state for state in states if stays(state)]
    if kept[0].link and all(state.name != "slope" for state in kept):
        kept[0] = replace(kept[0], link=0.0)
    return replace(column, states=tuple(kept))
